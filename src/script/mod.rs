//! Lua scripts and functions. Nothing here knows of commands or keys: a script is handed a [`Host`].

mod cache;
mod failure;
mod from_reply;
mod functions;
mod libraries;
mod native;
mod register;
mod run;
mod shebang;
#[cfg(test)]
mod tests;
mod to_reply;
mod vm;

pub use cache::{Script, ScriptCache};
pub use failure::Failure;
pub use functions::{Collision, Function, Functions, LoadLimits};
pub use shebang::{ScriptFlags, flags_of_script};
pub use vm::{Program, STACK_BYTES};

use crate::{
    journal::Targets,
    resp::{Args, Reply},
};

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command, and writes one reply. If that is an error, it has been counted.
    fn call(&mut self, args: Args<'_>, reply: &mut Reply);
    /// Whether the user has the right to run a command. `None` if there is no such command.
    fn may_call(&self, args: Args<'_>) -> Option<bool>;
    fn send_writes_to(&mut self, targets: Targets);
    /// It is called before each command, and every few dozen microseconds. An error ends the script
    /// with that message.
    fn poll(&mut self) -> Result<(), &'static str>;
    /// Where the script's result goes.
    fn reply(&mut self) -> &mut Reply;
}

fn lossy(text: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(text)
}
