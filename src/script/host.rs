//! What a running script may ask of the server.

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
