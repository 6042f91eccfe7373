//! The second half of SCANDEL: deleting the keys of a page that a scan has found.
//!
//! It goes in batches, each a write of its own under one stripe's lock, and each admitted as UNLINK
//! would be. A key may have changed since the scan saw it, so it is tested again under that lock.

pub mod across;
pub mod batch;
pub mod local;
pub mod tally;
