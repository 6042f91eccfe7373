//! Fitting `maxclients` to the limit on open files.

use super::Config;
use crate::net::descriptors;

/// Always open: the standard streams, the server's own event loops, locks and logs.
const OWN_FILES: usize = 28;
const FILES_PER_SHARD: usize = 4;
/// One for each port.
const FILES_PER_ADDRESS: usize = 4;
/// Connections between nodes get an eighth of the limit, up to this.
const MAX_FILES_FOR_NODES: usize = 512;

impl Config {
    /// The greatest `maxclients` that the limit holds, once it has been raised as far as it goes.
    pub(crate) fn make_room_for_clients(&self) -> usize {
        descriptors::raise_limit();
        let nodes = (descriptors::limit() / 8).min(MAX_FILES_FOR_NODES);
        let standing = OWN_FILES
            + FILES_PER_SHARD * self.shards
            + FILES_PER_ADDRESS * self.bind.len()
            + if self.cluster.is_on { nodes } else { 0 };
        descriptors::unreserved().saturating_sub(standing)
    }

    /// Fails if the limit cannot hold `maxclients`.
    pub(crate) fn check_max_clients(&self) -> Result<(), String> {
        match self.make_room_for_clients() {
            room if self.max_clients <= room => Ok(()),
            room => Err(format!(
                "the limit of {} open files holds at most {room} clients; raise it with ulimit -n or LimitNOFILE",
                descriptors::limit()
            )),
        }
    }
}
