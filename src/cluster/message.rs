//! What nodes say to each other. Each request notes the type of its answer.
//!
//! A node of the first release skips the fields that have a default here, and hangs up on
//! [`Request::Recall`], [`Request::Doubt`] and [`Request::Tidy`].

use openraft::{
    alias::{LogIdOf, SnapshotMetaOf, VoteOf},
    raft::{AppendEntriesRequest, VoteRequest},
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

use super::{
    Change, NodeId, Profile, Refusal, SlotSet, Topology,
    raft::{Contents, Types},
    topology::Generation,
};
use crate::{
    config::Address,
    cursor::Cursor,
    journal::History,
    scan::{Filter, KeyQuery, Meta},
    slot::Slot,
};

#[derive(Serialize, Deserialize)]
pub struct Envelope {
    /// The cluster and the node that it is meant for. An address may have passed to another.
    pub to: Option<(NodeId, NodeId)>,
    pub request: Request,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<Introduction>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Snapshot(VoteOf<Types>, SnapshotMetaOf<Types>, Topology),
    /// [`Pulse`].
    Beat(Beat),
    /// For the leader: [`Verdict`], or `None` from any other node.
    Propose(Change),
    /// For the leader, as [`Self::Propose`]: depose this replica's primary, whatever it does.
    ForceFailover(NodeId),
    /// For a slot's owner: [`Verdict`].
    Release {
        slot: Slot,
        target: NodeId,
    },
    /// For this replica's primary: [`Verdict`].
    HandOver(NodeId),
    /// For a replica: `bool`, whether it has got this far in time.
    Reach(History),
    /// [`Scanned`], and the names beside it.
    Scan(ScanStep),
    /// [`Swept`]. The names are beside it, in order of position.
    Sweep(SweepStep),
    /// `()`. The messages are beside it.
    Publish,
    /// For anyone: [`Greeting`].
    Hello,
    /// For anyone: `Result<`[`Welcome`]`, Refusal>`.
    Join {
        id: NodeId,
        profile: Profile,
        slots: SlotSet,
    },
    /// For a node that is alone: join the cluster at this host and port. `Result<(), Refusal>`.
    Invite(String, u16),
    /// For anyone: [`Recollection`].
    Recall,
    /// From the leader: this node has confirmed that entry, and seems to have lost it. `()`.
    Doubt(LogIdOf<Types>),
    /// For a node that is about to be given the slot: `Result<(), Refusal>`.
    Tidy(Slot),
}

impl Request {
    pub fn is_for_anyone(&self) -> bool {
        matches!(self, Self::Hello | Self::Join { .. } | Self::Invite(..) | Self::Recall)
    }
}

/// The version of the topology that has the change.
pub type Verdict = Result<u64, Refusal>;

/// What every node tells the leader, several times within its timeout.
#[derive(Clone, Serialize, Deserialize)]
pub struct Beat {
    pub from: NodeId,
    pub profile: Profile,
    /// In the replication stream, if its data is at a known point.
    pub offset: Option<u64>,
    /// The one that the offset is in.
    #[serde(default)]
    pub era: Option<String>,
    /// The primary that it is linked to.
    pub following: Option<NodeId>,
    /// It is linked, and lacks some of what the primary had when it linked up.
    #[serde(default)]
    pub is_behind: bool,
    /// It is loading a full sync, and will have an offset soon.
    pub is_loading: bool,
    pub wants_offsets: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Pulse {
    /// As far as the one who answers knows.
    pub leader: Option<NodeId>,
    pub lease: Option<Lease>,
    pub offsets: Option<BTreeMap<NodeId, u64>>,
    /// A majority has lately confirmed the one who answers.
    #[serde(default)]
    pub is_from_leader: bool,
    #[serde(default)]
    pub is_forgotten: bool,
    /// The replicas that must be heard before this primary gets a lease.
    #[serde(default)]
    pub awaited: Vec<NodeId>,
}

#[derive(Serialize, Deserialize)]
pub struct Lease {
    /// From the sending of the beat.
    pub millis: u64,
    /// It holds only for a node that has applied this much.
    pub version: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub cluster: NodeId,
    /// It is alone and has no keys.
    pub can_join: bool,
    #[serde(default)]
    pub introduction: Option<Introduction>,
}

/// What two nodes tell each other with [`Request::Hello`].
#[derive(Clone, Serialize, Deserialize)]
pub struct Introduction {
    pub id: NodeId,
    pub generation: Generation,
    /// It thinks so, at least.
    pub leads: bool,
    /// Its own cluster port, its leader's, and those of nodes that it has seen away from their record.
    pub addresses: BTreeMap<NodeId, Address>,
}

#[derive(Serialize, Deserialize)]
pub struct Recollection {
    pub contents: Contents,
    /// It leads, and a majority confirmed that after the question came.
    pub is_confirmed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub genesis: Topology,
    pub topology: Topology,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ScanStep {
    pub query: KeyQuery,
    /// It goes no further than this, nor past the slots that the node has to itself.
    pub last_slot: Slot,
    /// The slot's owner has been read, and has named this node as its target.
    pub is_second: bool,
    pub budget_micros: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Scanned {
    /// The node cannot vouch for the cursor's slot.
    NotHere,
    Page {
        /// All before this is done. 0 is the end.
        cursor: Cursor,
        examined: usize,
        /// One for each name, if they were asked for.
        metas: Vec<Meta>,
        /// The slot is on its way to this node, which may have some of its keys.
        also_at: Option<NodeId>,
    },
}

/// Asks a node to delete those of some keys that still pass a filter.
#[derive(Clone, Serialize, Deserialize)]
pub struct SweepStep {
    pub filter: Filter,
    pub asked_as: Holder,
}

/// In which capacity a node deletes.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holder {
    /// For a client that is after this node's keys alone.
    Itself,
    Owner,
    /// The slot's owner has deleted, and has named this node as its target.
    Target,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Swept {
    /// How many names, from the first on, it has dealt with.
    pub done: usize,
    /// The indexes of those that it deleted.
    pub deleted: Vec<usize>,
    /// The slot of the last that is done is on its way to this node, which may have some of its keys.
    pub also_at: Option<NodeId>,
    pub halt: Option<Halt>,
}

/// Why a node did not get to the end of the names.
#[derive(Serialize, Deserialize)]
pub enum Halt {
    /// Writes are paused, or the next key is in flight.
    Held,
    /// The next key's slot is not this node's.
    NotHere,
    /// With the text of the error.
    Refused(String),
}
