//! How a command runs. Clients, EXEC, scripts, the log and a primary's stream all come this way.
//!
//! From the top down, a request passes `dispatch`, `attempt`, `admit`, `scope` and `call`, and reaches
//! its handler with a [`Context`]. The handlers are handed in, as a [`Table`].

mod admit;
mod answer;
mod attempt;
mod blocked;
mod blocking;
mod call;
mod client;
mod confirm;
mod context;
mod dispatch;
pub mod effects;
mod health;
mod held;
mod hold;
mod pace;
mod paging;
mod ready;
mod replay;
pub mod route;
mod row;
mod scope;
pub mod scripting;
mod sequel;
mod slices;
mod state;
mod steps;
mod sweep;
mod wait;
mod walk;

pub use admit::{authorize, make_room};
pub use answer::Answer;
pub use blocking::{Block, leave_queues};
pub use call::run_nested;
pub use client::{Client, Replies, Routing, Transaction};
pub use confirm::Confirmations;
pub use context::{Context, Run, Runner};
pub use dispatch::{execute, release, resume};
pub use health::why_ping_fails;
pub use hold::Lane;
pub use ready::lock_and_serve;
pub use replay::Replay;
pub use row::{Command, Table, in_category};
pub use sequel::{Sequel, Wait};
pub use state::Engine;
pub use steps::{Step, Steps};
pub use sweep::across::sweeper;
pub use wait::{Ending, Next, Pending};
pub use walk::{ScanReply, Source, Walk};
