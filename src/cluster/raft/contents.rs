//! What a cluster file holds: who this node is, and its part of the Raft group.

use std::collections::{BTreeMap, BTreeSet};

use openraft::{
    EntryPayload, StoredMembership,
    alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf},
};
use serde::{Deserialize, Serialize};

use super::Types;
use crate::cluster::{NodeId, Refusal, Topology};

/// How a node came to be in its cluster.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Membership {
    pub id: NodeId,
    /// What the group's log starts from.
    pub genesis: Topology,
    /// How things stood when it joined. It serves until the log has come that far.
    pub at_joining: Topology,
    /// It began this generation of the cluster.
    #[serde(default)]
    pub has_founded: bool,
    /// It may have given votes or confirmed entries that the file does not have.
    #[serde(default)]
    pub is_unsure: bool,
    /// Its files have ledgers, so a missing ledger means something.
    #[serde(default)]
    pub has_ledgers: bool,
}

impl Membership {
    pub fn founding(id: NodeId, genesis: Topology) -> Self {
        let joined = Self::joining(id, genesis.clone(), genesis);
        Self { has_founded: true, is_unsure: false, ..joined }
    }

    pub fn joining(id: NodeId, genesis: Topology, at_joining: Topology) -> Self {
        Self { id, genesis, at_joining, has_founded: false, is_unsure: true, has_ledgers: true }
    }

    /// Whether it is for this node to begin the log.
    pub fn is_founder(&self) -> bool {
        self.has_founded
            || (self.genesis.nodes.contains_key(&self.id) && self.at_joining.version == 0)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Record {
    Member(Box<Membership>),
    Vote(VoteOf<Types>),
    Entry(EntryOf<Types>),
    TruncateFrom(u64),
    Purge(LogIdOf<Types>),
    Commit(Option<LogIdOf<Types>>),
    Snapshot(SnapshotMetaOf<Types>, Box<Topology>),
}

/// What the records add up to.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Contents {
    pub membership: Membership,
    pub vote: Option<VoteOf<Types>>,
    pub entries: BTreeMap<u64, EntryOf<Types>>,
    pub purged: Option<LogIdOf<Types>>,
    pub committed: Option<LogIdOf<Types>>,
    pub snapshot: Option<(SnapshotMetaOf<Types>, Topology)>,
}

impl Contents {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Member(membership) => self.membership = *membership,
            Record::Vote(vote) => self.vote = Some(vote),
            Record::Entry(entry) => _ = self.entries.insert(entry.log_id.index, entry),
            Record::TruncateFrom(index) => _ = self.entries.split_off(&index),
            Record::Purge(last) => {
                self.entries = self.entries.split_off(&(last.index + 1));
                self.purged = Some(last);
            }
            Record::Commit(committed) => self.committed = committed,
            Record::Snapshot(meta, topology) => self.snapshot = Some((meta, *topology)),
        }
    }

    pub fn into_records(self) -> Vec<Record> {
        let head = [
            Some(Record::Member(self.membership.into())),
            self.vote.map(Record::Vote),
            self.snapshot.map(|(meta, topology)| Record::Snapshot(meta, topology.into())),
            self.purged.map(Record::Purge),
            Some(Record::Commit(self.committed)),
        ];
        head.into_iter().flatten().chain(self.entries.into_values().map(Record::Entry)).collect()
    }

    pub fn last_log_id(&self) -> Option<LogIdOf<Types>> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }

    /// The one with the later log, and the higher of their votes.
    pub fn or_better(self, other: Self) -> Self {
        let vote = if other.vote > self.vote { other.vote } else { self.vote };
        Self { vote, ..if other.last_log_id() > self.last_log_id() { other } else { self } }
    }

    /// The newest that is known to be committed.
    pub fn committed_topology(&self) -> Topology {
        let (applied, joined) =
            (self.applied_up_to(self.committed).topology, &self.membership.at_joining);
        if applied.version >= joined.version { applied } else { joined.clone() }
    }

    /// Whether the log has come as far as this node's joining.
    pub fn has_caught_up(&self) -> bool {
        self.applied_up_to(self.committed).topology.version >= self.membership.at_joining.version
    }

    /// The topology and the voters.
    pub fn if_all_were_committed(&self) -> (Topology, BTreeSet<NodeId>) {
        let Applied { meta, topology } = self.applied_up_to(self.last_log_id());
        let topology = if self.has_caught_up() { topology } else { self.committed_topology() };
        (topology, meta.last_membership.voter_ids().collect())
    }

    /// The last snapshot, and the entries after it up to `last`.
    pub fn applied_up_to(&self, last: Option<LogIdOf<Types>>) -> Applied {
        let genesis = || (Default::default(), self.membership.genesis.clone());
        let (meta, topology) = self.snapshot.clone().unwrap_or_else(genesis);
        let mut applied = Applied { meta, topology };
        for entry in self.entries.values().filter(|entry| Some(entry.log_id) <= last) {
            if Some(entry.log_id) > applied.meta.last_log_id {
                let _ = applied.apply(entry.clone());
            }
        }
        applied
    }
}

impl From<Membership> for Contents {
    fn from(membership: Membership) -> Self {
        Self { membership, ..Self::default() }
    }
}

/// What the entries so far lead to.
#[derive(Clone)]
pub struct Applied {
    pub meta: SnapshotMetaOf<Types>,
    pub topology: Topology,
}

impl Applied {
    /// Returns the version that it leads to.
    pub fn apply(&mut self, entry: EntryOf<Types>) -> Result<u64, Refusal> {
        self.meta.last_log_id = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(change) => self.topology.apply(change)?,
            EntryPayload::Membership(members) => {
                self.meta.last_membership = StoredMembership::new(Some(entry.log_id), members);
            }
        }
        Ok(self.topology.version)
    }
}
