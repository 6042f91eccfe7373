//! Asking other nodes directly who is there, which needs no leader.
//!
//! This is how nodes that have all moved find each other, and how a node hears that the cluster
//! has gone on without it, in a later [generation](super::topology::Generation).

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use futures_util::future::join_all;

use super::{
    Cluster, NodeId,
    message::{Greeting, Introduction},
    topology::Generation,
};

/// What roll calls have shown.
#[derive(Default)]
pub struct Attendance {
    /// Since when each has not answered.
    absent: BTreeMap<NodeId, Instant>,
    /// The latest generation that has been heard of, and a node that is in it.
    latest: Option<(Generation, NodeId)>,
}

/// Those who answered, and are in this node's generation.
#[derive(Default)]
pub struct Roll {
    pub present: BTreeSet<NodeId>,
    /// Those who think that they lead.
    pub leaders: Vec<NodeId>,
    /// One of them runs a release that knows no introductions.
    pub has_old_node: bool,
}

impl Cluster {
    pub(super) fn introduction(&self) -> Introduction {
        let (id, leader) = (self.id(), self.raft_report().leader);
        let mut addresses = self.bus.news_of_moves();
        addresses.extend(leader.and_then(|leader| Some((leader, self.bus.address_of(leader)?))));
        addresses.insert(id, self.profile().endpoints.for_bus());
        let generation = self.latest.borrow().generation();
        Introduction { id, generation, leads: leader == Some(id), addresses }
    }

    /// One from another cluster is ignored.
    pub(super) fn note_introduction(&self, other: &Introduction) {
        let (own_id, own) = (self.id(), self.latest.borrow().generation());
        if other.generation.origin != own.origin || other.id == own_id {
            return;
        }
        for (&id, address) in other.addresses.iter().filter(|(id, _)| **id != own_id) {
            match id == other.id {
                true => self.bus.directory().note_sighting(id, address.clone()),
                false => self.bus.directory().note_hearsay(id, address.clone()),
            }
        }
        let mut attendance = self.attendance.lock();
        attendance.absent.remove(&other.id);
        let known = attendance.latest.map(|it| it.0).filter(|it| it.origin == own.origin);
        if other.generation > own && Some(other.generation) >= known {
            attendance.latest = Some((other.generation, other.id));
            self.lease.end();
        }
    }

    /// A later generation than this node's, if it has heard of one, and a node that is in it.
    pub(super) fn later_generation(&self) -> Option<(Generation, NodeId)> {
        let (own, latest) = (self.latest.borrow().generation(), self.attendance.lock().latest);
        latest.filter(|(it, _)| it.origin == own.origin && *it > own)
    }

    /// Asks every node that this one has heard of.
    pub(super) async fn call_roll(&self, patience: Duration) -> Roll {
        let mut ids: BTreeSet<NodeId> = self.latest.borrow().nodes.keys().copied().collect();
        ids.extend(self.bus.directory().ids());
        self.call_on(ids, patience).await
    }

    pub(super) async fn call_on(&self, mut ids: BTreeSet<NodeId>, patience: Duration) -> Roll {
        let (own, started, mut roll) = (self.introduction(), Instant::now(), Roll::default());
        ids.remove(&own.id);
        let greet = async |id| (id, self.bus.greet(id, &own, patience).await.ok());
        for (id, greeting) in join_all(ids.into_iter().map(greet)).await {
            let is_present = match greeting {
                Some(Greeting { introduction: Some(other), .. }) => {
                    self.note_introduction(&other);
                    let is_present = (other.id, other.generation) == (id, own.generation);
                    roll.leaders.extend((is_present && other.leads).then_some(id));
                    is_present
                }
                Some(Greeting { cluster, .. }) if cluster == own.generation.id => {
                    roll.has_old_node = true;
                    true
                }
                _ => false,
            };
            let absent = &mut self.attendance.lock().absent;
            if is_present {
                roll.present.insert(id);
                absent.remove(&id);
            } else {
                absent.entry(id).or_insert(started);
            }
        }
        roll
    }

    pub(super) fn forget_absences(&self) {
        self.attendance.lock().absent.clear();
    }

    /// The nodes that do not answer this one, while it has no lease and so no word on who has failed.
    pub fn suspects(&self) -> BTreeSet<NodeId> {
        if self.has_lease(Instant::now()) {
            return BTreeSet::new();
        }
        let (limit, attendance) = (self.timeout() / 2, self.attendance.lock());
        let absent = attendance.absent.iter().filter(|(_, since)| since.elapsed() > limit);
        absent.map(|(&id, _)| id).collect()
    }
}
