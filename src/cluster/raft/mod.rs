//! What openraft needs from us: its types, its storage and its network.

mod contents;
mod file;
mod followers;
mod network;
mod storage;

use openraft::EmptyNode;

pub use contents::{Contents, Membership};
pub use followers::Followers;
pub use network::Network;
pub use storage::{Machine, Store};

use super::{Change, NodeId, Refusal};

openraft::declare_raft_types!(
    // Addresses are in the topology, where they can change.
    pub Types: D = Change, R = Result<u64, Refusal>, NodeId = NodeId, Node = EmptyNode,
);

pub type Raft = openraft::Raft<Types, Machine>;
