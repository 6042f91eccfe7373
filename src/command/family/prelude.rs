//! What nearly every family needs.

pub(in crate::command) use crate::command::{effects, options};
pub use crate::{
    command::{
        acl::Rights,
        blocking::Block,
        context::{Context, Nesting},
        error::{Error, Result, echo},
        key_spec::{Search, Usage, usage::*},
        options::{Keyword, Options},
        row::{Categories, Command, Flags, Scope, flags::*, in_category},
    },
    config::Events,
    keyspace::{Event, Interest, Outcome},
    resp::{Args, Reply},
};

pub const UNORDERED: &[&str] = &["nondeterministic_output_order"];
pub const UNPREDICTABLE: &[&str] = &["nondeterministic_output"];
