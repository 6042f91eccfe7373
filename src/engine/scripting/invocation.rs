//! What a client has asked to run.

use crate::{
    admin::ScriptKind,
    resp::Args,
    script::{Program, Script, ScriptFlags},
};

/// A call of EVAL, FCALL or their like.
pub struct Invocation<'a> {
    pub name: &'a str,
    /// `None` for a script with no shebang.
    pub flags: Option<ScriptFlags>,
    pub code: Code<'a>,
    /// The whole request.
    pub args: Args<'a>,
    pub key_count: usize,
}
#[derive(Clone, Copy)]
pub enum Code<'a> {
    Script(&'a Script),
    Function(&'a Program),
}

impl Invocation<'_> {
    pub fn kind(&self) -> ScriptKind {
        match self.code {
            Code::Script(_) => ScriptKind::Script,
            Code::Function(_) => ScriptKind::Function,
        }
    }

    /// Whether the stripes of its keys are all that it needs.
    pub fn is_proved(&self) -> bool {
        self.key_count > 0 && matches!(self.code, Code::Script(script) if script.facts.is_proved)
    }
}
