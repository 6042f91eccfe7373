//! What is to be done about one node.

use std::time::Instant;

use super::observed::{Observations, timeout_of};
use crate::cluster::{Change, Mandate, Node, NodeId, Standing, Topology, message::Beat};

/// A replica lapses once it has been unlinked for this many timeouts while its primary served.
const TIMEOUTS_TO_LAPSE: u32 = 10;

pub struct Case<'a> {
    pub seen: &'a Observations,
    pub topology: &'a Topology,
    pub id: NodeId,
    pub node: &'a Node,
    pub now: Instant,
}

pub enum Decision {
    Nothing,
    Make(Change),
    /// Nothing, until these replicas are heard or forgotten.
    Await(Vec<NodeId>),
}

/// How good a copy of a shard is. See [`crate::cluster::lineage`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// Its era's place in the lineage.
    era: usize,
    offset: u64,
}

/// What a primary's replicas have.
enum Poll {
    /// One that is alive has yet to say.
    Pending,
    /// The one with the best copy, if any has one of this shard.
    Best(Option<(Rank, NodeId)>),
}

impl Case<'_> {
    pub fn decide(&self) -> Decision {
        let (id, node, observed) = (self.id, self.node, &self.seen.nodes[&self.id]);
        if let Some(successor) =
            observed.successor.filter(|&it| self.topology.replicas_of(id).any(|(id, _)| id == it))
        {
            return self.promote(successor);
        }
        if let Some(primary) = node.primary.filter(|&primary| self.has_lapsed(primary)) {
            return self.set_standing(primary, Standing::Lapsed);
        }
        if self.seen.is_silent(id, node, self.now) {
            return self.decide_on_silence();
        }
        let Some((_, beat)) = &observed.last_beat else { return Decision::Nothing };
        if let Some(restarted) = observed.restarted.filter(|_| beat.profile.run != node.profile.run)
            && let Some(decision) = self.compare_after_restart(beat, restarted)
        {
            return decision;
        }
        if beat.profile != node.profile {
            return Decision::Make(Change::Describe(id, beat.profile.clone()));
        }
        if node.is_failed {
            return Decision::Make(Change::SetFailed(id, false));
        }
        match beat.following.filter(|_| beat.following == node.primary && !beat.is_behind) {
            Some(primary) if node.standing != Standing::Current => {
                self.set_standing(primary, Standing::Current)
            }
            _ => Decision::Nothing,
        }
    }

    fn lease_end(&self) -> Instant {
        self.seen.nodes[&self.id].last_lease.unwrap_or(self.seen.since) + timeout_of(self.node)
    }

    fn promote(&self, replica: NodeId) -> Decision {
        if self.now <= self.lease_end() {
            return Decision::Nothing;
        }
        let primary = Mandate(self.id, self.node.epoch);
        Decision::Make(Change::Failover { primary, replica, is_agreed: false })
    }

    fn set_standing(&self, primary: NodeId, standing: Standing) -> Decision {
        Decision::Make(Change::SetStanding { replica: self.id, primary, standing })
    }

    fn has_lapsed(&self, primary: NodeId) -> bool {
        let (nodes, patience) = (&self.seen.nodes, timeout_of(self.node) * TIMEOUTS_TO_LAPSE);
        let limit = nodes[&self.id].last_linked.unwrap_or(self.seen.since) + patience;
        let primary = &nodes[&primary];
        // The time in which the primary was down does not count.
        self.node.standing == Standing::Current
            && primary.last_lease > Some(limit)
            && primary.leased_since.is_some_and(|began| self.now > began + patience)
    }

    fn decide_on_silence(&self) -> Decision {
        let is_current = |replica: &Node| replica.standing == Standing::Current;
        match self.poll(is_current, |heard, _| heard > self.lease_end()) {
            Poll::Best(Some((_, replica))) => self.promote(replica),
            Poll::Best(None) if !self.node.is_failed => {
                Decision::Make(Change::SetFailed(self.id, true))
            }
            _ => Decision::Nothing,
        }
    }

    /// A primary that has restarted may have come back with less than its replicas hold. `None` if
    /// it keeps its place.
    fn compare_after_restart(&self, beat: &Beat, restarted: Instant) -> Option<Decision> {
        if beat.profile.is_restored {
            return None;
        }
        // A replica that is still linked may have more of the old run's stream to apply.
        let has_reported = |heard: Instant, replica: &Beat| {
            heard > restarted
                && (replica.following.is_none() || heard > restarted + timeout_of(self.node))
        };
        let Poll::Best(best) = self.poll(|_| true, has_reported) else {
            return Some(Decision::Nothing);
        };
        let own = self.rank(self.node, beat);
        match self.awaited(own, best.map(|(rank, _)| rank)) {
            awaited if !awaited.is_empty() => Some(Decision::Await(awaited)),
            _ => best.filter(|&(rank, _)| Some(rank) > own).map(|(_, it)| self.promote(it)),
        }
    }

    /// The silent replicas that may have more than the primary's `own` copy and the `best` of the rest.
    fn awaited(&self, own: Option<Rank>, best: Option<Rank>) -> Vec<NodeId> {
        let is_silent =
            |&(id, replica): &(NodeId, &Node)| self.seen.is_silent(id, replica, self.now);
        let (silent, heard): (Vec<_>, Vec<_>) =
            self.topology.replicas_of(self.id).partition(is_silent);
        let is_current = |replica: &Node| replica.standing == Standing::Current;
        let has_present_data = match self.knows_eras() {
            true => {
                own.is_some_and(|own| own.era == self.node.lineage.last_place())
                    || (best.is_some() && heard.iter().any(|(_, replica)| is_current(replica)))
            }
            false => own.or(best).is_some(),
        };
        // Even one that is unsynced may have a copy: as a deposed primary, or from before a move.
        let matters = |replica: &Node| is_current(replica) || !has_present_data;
        silent.into_iter().filter(|(_, replica)| matters(replica)).map(|(id, _)| id).collect()
    }

    fn poll(
        &self,
        is_asked: impl Fn(&Node) -> bool,
        has_reported: impl Fn(Instant, &Beat) -> bool,
    ) -> Poll {
        let mut best = None;
        for (id, replica) in self.topology.replicas_of(self.id) {
            if !is_asked(replica) || self.seen.is_silent(id, replica, self.now) {
                continue;
            }
            match self.seen.last_beat(id) {
                Some((heard, beat))
                    if has_reported(*heard, beat)
                        && !beat.is_loading
                        && beat.profile == replica.profile =>
                {
                    best = best.max(self.rank(replica, beat).map(|rank| (rank, id)))
                }
                _ => return Poll::Pending,
            }
        }
        Poll::Best(best)
    }

    /// Otherwise the shard has a node of the first release, and only bare offsets can be compared.
    fn knows_eras(&self) -> bool {
        self.node.lineage.last_place() > 0
            && self.topology.replicas_of(self.id).all(|(_, it)| it.profile.era.is_some())
    }

    /// Of the copy that `holder`, this primary or a replica of it, has told of in `beat`.
    fn rank(&self, holder: &Node, beat: &Beat) -> Option<Rank> {
        let (offset, is_primary) = (beat.offset?, holder.primary.is_none());
        let era = match self.knows_eras() {
            // One that is current has linked up in its present run, so what it has is this shard's.
            true => (beat.era.as_deref().and_then(|era| self.node.lineage.place_of(era)))
                .or((!is_primary && holder.standing == Standing::Current).then_some(0))?,
            false => (is_primary || holder.standing != Standing::Unsynced).then_some(0)?,
        };
        Some(Rank { era, offset })
    }
}
