//! Noticing a follower that has lost entries which it had confirmed.
//!
//! Its ledger cannot show that, if its whole disk was rolled back. openraft must not hear of it
//! either: it takes that for a bug, unless told to let such a node go on voting.

use std::{collections::BTreeMap, mem};

use openraft::alias::{LogIdOf, VoteOf};
use parking_lot::Mutex;

use super::Types;
use crate::cluster::NodeId;

#[derive(Default)]
pub struct Followers(Mutex<State>);

#[derive(Default)]
struct State {
    /// The last entry that each has confirmed, and to which leader.
    confirmed: BTreeMap<NodeId, (VoteOf<Types>, LogIdOf<Types>)>,
    /// An entry that each has lost.
    forgetful: BTreeMap<NodeId, LogIdOf<Types>>,
}

impl Followers {
    pub(super) fn confirmed(&self, id: NodeId, leader: VoteOf<Types>) -> Option<LogIdOf<Types>> {
        self.0.lock().confirmed.get(&id).filter(|it| it.0 == leader).map(|it| it.1)
    }

    pub(super) fn note_confirmed(
        &self,
        id: NodeId,
        leader: VoteOf<Types>,
        last: Option<LogIdOf<Types>>,
    ) {
        let last = last.max(self.confirmed(id, leader));
        self.0.lock().confirmed.extend(last.map(|last| (id, (leader, last))));
    }

    pub(super) fn note_lost(&self, id: NodeId, entry: LogIdOf<Types>) {
        self.0.lock().forgetful.insert(id, entry);
    }

    pub fn take_forgetful(&self) -> BTreeMap<NodeId, LogIdOf<Types>> {
        mem::take(&mut self.0.lock().forgetful)
    }

    /// Lets openraft hear of this node's loss after all.
    pub fn excuse(&self, id: NodeId) {
        self.0.lock().confirmed.remove(&id);
    }
}
