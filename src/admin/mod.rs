//! Operations on the whole server. Each has a type that holds what it needs, and none knows how a
//! command runs.

mod failover;
mod parts;
mod pause;
mod shutdown;
mod supervisor;
mod trace;
mod transfer;

pub use failover::{Failover, Handover, Stage};
pub use parts::Parts;
pub use pause::{Pause, Paused};
pub use shutdown::{Shutdown, ShutdownOptions};
pub use supervisor::{ScriptKind, SlowScript, Supervisor};
pub use trace::{Caller, Spikes, Traces};
pub use transfer::{Transfer, Transfers};
