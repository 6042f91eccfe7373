//! What nearly every family needs.

pub(in crate::command) use crate::command::{effects, options};
pub use crate::{
    command::{
        context::Context,
        error::{Error, Result, echo},
        key_spec::usage::*,
        options::{Keyword, Options},
        row::{Categories, Command, Flags, Scope, flags::*, in_category},
    },
    keyspace::Outcome,
    resp::{Args, Reply},
};

pub const UNORDERED: &[&str] = &["nondeterministic_output_order"];
pub const UNPREDICTABLE: &[&str] = &["nondeterministic_output"];
