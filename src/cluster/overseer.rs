//! The leader's judgement: who gets a lease, who has failed, and who takes over. It does no I/O.
//!
//! # Why a slot never has two primaries
//!
//! A primary takes writes only under a lease. A lease ends less than the node's timeout after the
//! beat that earned it was sent, and after a quorum last confirmed the leader who gave it. A replica
//! is promoted only once that timeout has passed since the last lease that this leader gave and since
//! this leader began, and no lease is given while the promotion is undecided.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use super::{Change, Mandate, Node, NodeId, Standing, Topology, message::Beat};

/// A replica lapses once it has been unlinked for this many timeouts while its primary served.
const TIMEOUTS_TO_LAPSE: u32 = 10;

/// It lasts for one term.
pub struct Overseer {
    since: Instant,
    nodes: HashMap<NodeId, Observed>,
}

#[derive(Default)]
struct Observed {
    /// When it first came under review.
    listed: Option<Instant>,
    last_beat: Option<(Instant, Beat)>,
    last_lease: Option<Instant>,
    /// Since when it has had one lease after another.
    leased_since: Option<Instant>,
    last_linked: Option<Instant>,
    /// When it was first heard with another run than the topology has.
    restarted: Option<Instant>,
    /// It is being deposed in favour of this replica, and gets no lease.
    successor: Option<NodeId>,
}

fn timeout_of(node: &Node) -> Duration {
    Duration::from_millis(node.profile.timeout_millis)
}

impl Overseer {
    pub fn new(now: Instant) -> Self {
        Self { since: now, nodes: HashMap::new() }
    }

    /// Tells whether the node gets a lease.
    pub fn hear(&mut self, beat: Beat, topology: &Topology, now: Instant) -> bool {
        let Some(node) = topology.nodes.get(&beat.from) else { return false };
        let observed = self.nodes.entry(beat.from).or_default();
        let has_restarted = beat.profile.run != node.profile.run;
        observed.restarted = has_restarted.then(|| observed.restarted.unwrap_or(now));
        observed.successor.take_if(|successor| {
            topology.nodes.get(successor).is_none_or(|it| it.primary != Some(beat.from))
        });
        if beat.following.is_some() && beat.following == node.primary {
            observed.last_linked = Some(now);
        }
        observed.last_beat = Some((now, beat));
        let is_granted = !has_restarted && observed.successor.is_none() && !node.is_failed;
        if is_granted
            && observed.last_lease.replace(now).is_none_or(|last| now > last + timeout_of(node))
        {
            observed.leased_since = Some(now);
        }
        is_granted
    }

    /// Gives every node a whole timeout from now.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.since = now;
    }

    pub fn depose(&mut self, primary: NodeId, successor: NodeId) {
        self.nodes.entry(primary).or_default().successor = Some(successor);
    }

    pub fn offsets(&self) -> BTreeMap<NodeId, u64> {
        self.nodes
            .iter()
            .filter_map(|(&id, it)| Some((id, it.last_beat.as_ref()?.1.offset?)))
            .collect()
    }

    /// The changes that are due.
    pub fn review(&mut self, topology: &Topology, now: Instant) -> Vec<Change> {
        self.nodes.retain(|id, _| topology.nodes.contains_key(id));
        topology
            .nodes
            .keys()
            .for_each(|&id| _ = self.nodes.entry(id).or_default().listed.get_or_insert(now));
        let case = |(&id, node)| Case { overseer: self, topology, id, node, now }.decide();
        let changes: Vec<Change> = topology.nodes.iter().filter_map(case).collect();
        for change in &changes {
            if let &Change::Failover { primary: Mandate(primary, _), replica, .. } = change {
                self.depose(primary, replica);
            }
        }
        changes
    }

    fn last_beat(&self, id: NodeId) -> Option<&(Instant, Beat)> {
        self.nodes[&id].last_beat.as_ref()
    }

    fn is_silent(&self, id: NodeId, node: &Node, now: Instant) -> bool {
        let last_sign = self.last_beat(id).map(|(heard, _)| *heard).or(self.nodes[&id].listed);
        now > last_sign.map_or(self.since, |sign| sign.max(self.since)) + timeout_of(node)
    }
}

/// One node under review.
struct Case<'a> {
    overseer: &'a Overseer,
    topology: &'a Topology,
    id: NodeId,
    node: &'a Node,
    now: Instant,
}

/// What a primary's replicas have.
enum Poll {
    /// One that is alive has yet to say.
    Pending,
    /// The one with the highest offset, if any has one.
    Best(Option<(u64, NodeId)>),
}

impl Case<'_> {
    fn decide(&self) -> Option<Change> {
        let (id, node, observed) = (self.id, self.node, &self.overseer.nodes[&self.id]);
        let is_silent = self.overseer.is_silent(id, node, self.now);
        let lease_end = observed.last_lease.unwrap_or(self.overseer.since) + timeout_of(node);
        let promote = |replica| {
            let change =
                Change::Failover { primary: Mandate(id, node.epoch), replica, is_agreed: false };
            (self.now > lease_end).then_some(change)
        };
        if let Some(successor) =
            observed.successor.filter(|&it| self.topology.replicas_of(id).any(|(id, _)| id == it))
        {
            return promote(successor);
        }
        if let Some(primary) = node.primary.filter(|&primary| self.has_lapsed(primary)) {
            return Some(Change::SetStanding { replica: id, primary, standing: Standing::Lapsed });
        }
        if is_silent {
            let has_reported = |heard: Instant, _: &Beat| heard > lease_end;
            return match self.poll(&[Standing::Current], has_reported) {
                Poll::Pending => None,
                Poll::Best(Some((_, replica))) => promote(replica),
                Poll::Best(None) => (!node.is_failed).then_some(Change::SetFailed(id, true)),
            };
        }
        let (_, beat) = observed.last_beat.as_ref()?;
        if let Some(restarted) = observed.restarted
            && let Some(replica) = self.better_than_restarted(beat, restarted)?
        {
            return promote(replica);
        }
        if beat.profile != node.profile {
            return Some(Change::Describe(id, beat.profile.clone()));
        }
        if node.is_failed {
            return Some(Change::SetFailed(id, false));
        }
        let primary = beat
            .following
            .filter(|_| beat.following == node.primary && node.standing != Standing::Current)?;
        Some(Change::SetStanding { replica: id, primary, standing: Standing::Current })
    }

    fn has_lapsed(&self, primary: NodeId) -> bool {
        let (nodes, since) = (&self.overseer.nodes, self.overseer.since);
        let limit = nodes[&self.id].last_linked.unwrap_or(since)
            + timeout_of(self.node) * TIMEOUTS_TO_LAPSE;
        let primary = &nodes[&primary];
        // The time in which the primary was down does not count.
        let is_serving_long =
            |began: Instant| self.now > began + timeout_of(self.node) * TIMEOUTS_TO_LAPSE;
        self.node.standing == Standing::Current
            && primary.last_lease > Some(limit)
            && primary.leased_since.is_some_and(is_serving_long)
    }

    /// A primary that has restarted may have come back with less than its replicas hold. `None` if
    /// that cannot be told yet.
    fn better_than_restarted(&self, beat: &Beat, restarted: Instant) -> Option<Option<NodeId>> {
        // A replica that is still linked may have more of the old run's stream to apply.
        let has_reported = |heard: Instant, replica: &Beat| {
            heard > restarted
                && (replica.following.is_none() || heard > restarted + timeout_of(self.node))
        };
        let Poll::Best(best) = self.poll(&[Standing::Current, Standing::Lapsed], has_reported)
        else {
            return None;
        };
        let is_all_lost = beat.offset.is_none() && best.is_none();
        let is_awaited = |(id, replica): (NodeId, &Node)| {
            (replica.standing == Standing::Current
                || (replica.standing == Standing::Lapsed && is_all_lost))
                && self.overseer.is_silent(id, replica, self.now)
        };
        if self.topology.replicas_of(self.id).any(is_awaited) {
            return None;
        }
        Some(best.filter(|&(offset, _)| Some(offset) > beat.offset).map(|(_, replica)| replica))
    }

    fn poll(&self, standings: &[Standing], has_reported: impl Fn(Instant, &Beat) -> bool) -> Poll {
        let mut best = None;
        for (id, replica) in self.topology.replicas_of(self.id) {
            if !standings.contains(&replica.standing)
                || self.overseer.is_silent(id, replica, self.now)
            {
                continue;
            }
            match self.overseer.last_beat(id) {
                Some((heard, beat))
                    if has_reported(*heard, beat)
                        && !beat.is_loading
                        && beat.profile.run == replica.profile.run =>
                {
                    best = best.max(beat.offset.map(|it| (it, id)))
                }
                _ => return Poll::Pending,
            }
        }
        Poll::Best(best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{cluster::Profile, slot::Slot};

    const TIMEOUT: u64 = 1000;
    /// In place of an offset.
    const LOADING: Option<u64> = Some(u64::MAX);

    /// Node 0 is a primary with the replicas 1 and 2.
    struct Simulation {
        topology: Topology,
        overseer: Overseer,
        start: Instant,
        millis: u64,
        /// By node: its run, its offset and whether it is linked, or `None` while it is silent.
        nodes: [Option<(u64, Option<u64>, bool)>; 3],
        last_lease_of_primary: u64,
    }

    impl Simulation {
        fn new() -> Self {
            let mut topology = Topology::default();
            for id in (0..3).map(NodeId::from) {
                let slots = Slot::new(0).filter(|_| id == 0.into()).into_iter().collect();
                topology.apply(Change::Join { id, profile: profile(0), slots }).unwrap();
                let _ = topology.apply(Change::Replicate { replica: id, primary: 0.into() });
            }
            let (start, nodes) =
                (Instant::now(), [90, 70, 80].map(|offset| Some((0, Some(offset), true))));
            let mut simulation = Self {
                topology,
                overseer: Overseer::new(start),
                start,
                millis: 0,
                nodes,
                last_lease_of_primary: 0,
            };
            simulation.run(TIMEOUT);
            simulation
        }

        /// Returns the node that has the slot afterwards.
        fn run(&mut self, millis: u64) -> NodeId {
            let owner = |topology: &Topology| topology.owner(Slot::FIRST).unwrap();
            for _ in 0..millis / 100 {
                self.millis += 100;
                let now = self.start + Duration::from_millis(self.millis);
                for (id, (run, offset, is_linked)) in
                    (0..).zip(self.nodes).filter_map(|(id, it)| Some((id, it?)))
                {
                    let following = (is_linked && id > 0).then_some(0.into());
                    let beat = Beat {
                        from: id.into(),
                        profile: profile(run),
                        offset,
                        following,
                        is_loading: offset == LOADING,
                        wants_offsets: false,
                    };
                    if self.overseer.hear(beat, &self.topology, now)
                        && id == 0
                        && owner(&self.topology) == 0.into()
                    {
                        self.last_lease_of_primary = self.millis;
                    }
                }
                for change in self.overseer.review(&self.topology, now) {
                    self.topology.apply(change).unwrap();
                }
                assert!(
                    owner(&self.topology) == 0.into()
                        || self.millis > self.last_lease_of_primary + TIMEOUT
                );
            }
            owner(&self.topology)
        }

        fn is_primary_leased(&self) -> bool {
            self.last_lease_of_primary == self.millis
        }
    }

    fn profile(run: u64) -> Profile {
        Profile { run, timeout_millis: TIMEOUT, ..Profile::default() }
    }

    #[test]
    fn the_most_current_replica_takes_over_from_a_silent_primary() {
        let mut simulation = Simulation::new();
        simulation.nodes[0] = None;
        assert_eq!([simulation.run(TIMEOUT), simulation.run(100)], [0.into(), 2.into()]);
    }

    #[test]
    fn a_replica_that_has_lapsed_or_has_no_data_does_not() {
        let mut simulation = Simulation::new();
        simulation.nodes[1..].copy_from_slice(&[Some((0, None, true)), Some((0, Some(80), false))]);
        simulation.run(12 * TIMEOUT);
        simulation.nodes[0] = None;
        assert_eq!(simulation.run(3 * TIMEOUT), 0.into());
        assert!(simulation.topology.nodes[&0.into()].is_failed);
    }

    #[test]
    fn a_restarted_primary_keeps_its_slots_only_if_no_replica_has_more() {
        for (loaded, owner) in [(Some(80), 0), (Some(79), 2), (None, 2)] {
            let mut simulation = Simulation::new();
            simulation.nodes = [Some((1, loaded, false)), None, None];
            assert_eq!(simulation.run(20 * TIMEOUT), 0.into());
            assert!(!simulation.is_primary_leased(), "no replica has been heard");
            simulation.nodes[1..]
                .copy_from_slice(&[70, 80].map(|offset| Some((1, Some(offset), false))));
            assert_eq!(simulation.run(TIMEOUT), owner.into());
            assert_eq!(simulation.is_primary_leased(), owner == 0);
        }
    }

    #[test]
    fn a_restarted_primary_waits_for_a_replica_that_is_down_or_loading() {
        for unheard in [None, Some((0, LOADING, false))] {
            let mut simulation = Simulation::new();
            simulation.nodes = [Some((1, None, false)), Some((0, Some(70), false)), unheard];
            assert_eq!(simulation.run(5 * TIMEOUT), 0.into());
            assert!(!simulation.is_primary_leased());
            simulation.nodes[2] = Some((0, Some(80), false));
            assert_eq!(simulation.run(TIMEOUT), 2.into());
        }
    }

    #[test]
    fn a_restarted_replica_does_not_take_over_from_a_primary_that_is_still_loading() {
        let mut simulation = Simulation::new();
        simulation.nodes = [None, Some((1, Some(10), false)), Some((1, Some(20), false))];
        assert_eq!(simulation.run(5 * TIMEOUT), 0.into());
        simulation.nodes[0] = Some((1, Some(90), false));
        assert_eq!(simulation.run(TIMEOUT), 0.into());
        assert!(simulation.is_primary_leased());
    }

    #[test]
    fn a_new_primary_that_restarts_empty_gives_way_to_its_former_sibling() {
        let mut simulation = Simulation::new();
        simulation.nodes[0] = None;
        assert_eq!(simulation.run(2 * TIMEOUT), 2.into());
        simulation.nodes[1..]
            .copy_from_slice(&[Some((0, Some(70), false)), Some((1, None, false))]);
        assert_eq!(simulation.run(2 * TIMEOUT), 1.into());
    }

    #[test]
    fn a_node_that_joins_has_a_whole_timeout_to_be_heard() {
        let mut simulation = Simulation::new();
        simulation.run(5 * TIMEOUT);
        let join = Change::Join { id: 3.into(), profile: profile(0), slots: Default::default() };
        simulation.topology.apply(join).unwrap();
        let has_failed = [TIMEOUT, 200].map(|millis| {
            simulation.run(millis);
            simulation.topology.nodes[&3.into()].is_failed
        });
        assert_eq!(has_failed, [false, true]);
    }

    #[test]
    fn a_forced_failover_waits_out_the_lease() {
        let mut simulation = Simulation::new();
        simulation.overseer.depose(0.into(), 1.into());
        assert_eq!([simulation.run(TIMEOUT), simulation.run(100)], [0.into(), 1.into()]);
    }
}
