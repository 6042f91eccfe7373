//! A member of a cluster.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Lineage, SlotSet};
use crate::config::Address;

/// It lasts as long as the node's cluster file does.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct NodeId([u8; 20]);

impl NodeId {
    pub fn random() -> Self {
        Self(std::array::from_fn(|_| fastrand::u8(..)))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let digit = |digit: u8| char::from(digit).to_digit(16);
        let bytes =
            text.chunks(2).map(|pair| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8));
        bytes.collect::<Option<Vec<u8>>>()?.try_into().ok().map(Self)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.8}", self.to_string())
    }
}

impl From<NodeId> for String {
    fn from(id: NodeId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for NodeId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(text.as_bytes()).ok_or("not a node's id")
    }
}

#[cfg(test)]
impl From<u64> for NodeId {
    fn from(number: u64) -> Self {
        let mut id = Self::default();
        id.0[12..].copy_from_slice(&number.to_be_bytes());
        id
    }
}

/// Where a node is, for clients and for other nodes. Behind published ports the two differ.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoints {
    /// Each is empty if it is not known.
    pub ip: String,
    pub hostname: String,
    pub port: u16,
    pub bus_port: u16,
    pub peer_host: String,
    pub peer_port: u16,
    pub peer_bus_port: u16,
}

impl Endpoints {
    pub fn for_data(&self) -> Address {
        Address { host: self.peer_host.clone(), port: self.peer_port }
    }

    pub fn for_bus(&self) -> Address {
        Address { host: self.peer_host.clone(), port: self.peer_bus_port }
    }
}

/// What a node says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub endpoints: Endpoints,
    /// It differs with each start of the process.
    pub run: u64,
    /// Its `cluster-node-timeout`, which both its lease and its failover go by.
    pub timeout_millis: u64,
    /// The era that it leads, or would begin. A node of the first release names none.
    #[serde(default)]
    pub era: Option<String>,
    /// It has started from files that an operator put there, and has had no lease yet.
    #[serde(default)]
    pub is_restored: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Node {
    pub profile: Profile,
    /// `None` for a primary.
    pub primary: Option<NodeId>,
    pub standing: Standing,
    pub slots: SlotSet,
    /// It rises whenever the node gains slots, and voids a proposal that names an older one.
    pub epoch: u64,
    /// How often it has lost its slots to a failover that it did not agree to.
    pub depositions: u64,
    pub is_failed: bool,
    /// That of its shard, if it is a primary.
    #[serde(default)]
    pub lineage: Lineage,
}

impl Node {
    /// A primary.
    pub(super) fn new(profile: Profile) -> Self {
        Self { lineage: Lineage::starting_with(profile.era.as_deref()), profile, ..Self::default() }
    }
}

/// How far a replica can be trusted with its primary's slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It has not synced with this primary.
    #[default]
    Unsynced,
    Current,
    /// It has synced, but may be far behind: it was out of touch for long, or has not caught up
    /// since it restarted or since a failover.
    Lapsed,
}

impl Standing {
    pub(super) fn lapsed(self) -> Self {
        if self == Self::Unsynced { self } else { Self::Lapsed }
    }
}
