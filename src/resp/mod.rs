//! The wire format. Nothing here knows of sockets or commands.

mod args;
mod batch;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod words;

pub use args::{Args, OwnedArgs, Spelling};
pub use batch::Batch;
pub use reply::{Buffers, Meter, Protocol, Reply};
pub use request::{Limits, Parser, ProtocolError, write_request};
pub use words::{split_words, write_quoted};
