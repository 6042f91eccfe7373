//! What a client has asked to run.

use crate::{
    admin::ScriptKind,
    resp::Args,
    script::{Program, ScriptFlags},
};

/// A call of EVAL, FCALL or their like.
pub struct Invocation<'a> {
    pub kind: ScriptKind,
    pub name: &'a str,
    /// `None` for a script with no shebang.
    pub flags: Option<ScriptFlags>,
    pub program: &'a Program,
    /// The whole request.
    pub args: Args<'a>,
    pub key_count: usize,
}
