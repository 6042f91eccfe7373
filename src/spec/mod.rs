//! What a command is: its flags, keys, options and errors. Nothing here knows a handler.

mod catalog;
mod command;
mod confined;
mod declare;
mod error;
mod flags;
mod key_spec;
mod needs;
mod nesting;
pub mod options;

pub use catalog::Catalog;
pub use command::{Scope, Spec};
pub use confined::is_confined;
pub use declare::Declare;
pub use error::{Error, Result, echo};
pub use flags::{Categories, Flags, shorthand};
pub use key_spec::{Extent, KeySpec, Search, Usage, usage};
pub use needs::{Memory, Needs, Scripts};
pub use nesting::Nesting;
