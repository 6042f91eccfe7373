//! Single situations, among nodes that name no eras, as those of the first release do.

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
                    era: None,
                    following,
                    is_behind: false,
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
    simulation.nodes[1..].copy_from_slice(&[Some((0, Some(70), false)), Some((1, None, false))]);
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
