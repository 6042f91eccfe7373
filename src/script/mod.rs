//! Lua scripts and functions. Nothing here knows of commands or keys: a script is handed a [`Host`].

mod cache;
mod failure;
mod from_reply;
mod functions;
mod host;
mod libraries;
mod library;
mod native;
mod register;
mod run;
mod sha;
mod shebang;
#[cfg(test)]
mod tests;
mod to_reply;
mod vm;

pub use cache::{Script, ScriptCache};
pub use failure::Failure;
pub use functions::{Collision, Functions};
pub use host::Host;
pub use library::{Function, LoadLimits};
pub use shebang::{ScriptFlags, flags_of_script};
pub use vm::{Program, STACK_BYTES};

fn lossy(text: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(text)
}
