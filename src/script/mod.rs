//! Lua scripts and functions. Nothing here knows of commands or keys: a script is handed a [`Host`].
//!
//! A *proved* script has been shown to touch nothing but its `KEYS`, and may run beside others, on its
//! event loop's own Lua state. Any other is *open*, and runs on the one shared state. Functions have a
//! state of their own.

mod cache;
mod failure;
mod from_reply;
mod functions;
mod host;
mod libraries;
mod library;
mod memory;
mod names;
mod native;
mod proof;
mod register;
mod run;
mod sha;
mod shebang;
mod stack;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod text;
mod to_reply;
mod vm;

pub use cache::{Facts, Script, ScriptCache, Seat};
pub use failure::Failure;
pub use functions::{Collision, Functions};
pub use host::Host;
pub use library::{Function, LoadLimits, Program};
pub use proof::Argument;
pub use shebang::ScriptFlags;
pub use vm::STACK_BYTES;
