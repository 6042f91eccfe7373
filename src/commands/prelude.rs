//! What nearly every family needs.

pub use crate::{
    acl::Rights,
    config::Events,
    engine::{Block, Command, Context, effects, in_category},
    keyspace::{Event, Interest, Outcome},
    resp::{Args, Reply},
    spec::{
        Categories, Declare, Error, Flags, Nesting, Result, Scope, Search, Spec, Usage, echo,
        options::{self, Keyword, Options},
        shorthand::*,
        usage::*,
    },
};

pub const UNORDERED: &[&str] = &["nondeterministic_output_order"];
pub const UNPREDICTABLE: &[&str] = &["nondeterministic_output"];
