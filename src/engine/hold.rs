//! What holds a request up, and the line in which such requests wait.
//!
//! They leave the line one at a time, in the order in which they came, whatever loops their
//! connections are on. A newcomer that nothing holds up does not join it: under load, a line that
//! everyone had to pass through would never empty.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::keyspace::{Conditions, Keyspace};

/// How often a write tries again while a MIGRATE holds it up.
pub const IN_FLIGHT_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// How often another node is asked again while its writes are held.
pub const OTHER_NODE_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Why a request cannot run yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    /// By CLIENT PAUSE, a failover, a shutdown or a reload.
    Pause(Lane),
    /// MIGRATE is moving one of its keys.
    KeyInFlight,
    /// It deletes keys on another node, which holds its writes.
    OtherNode,
}

impl Hold {
    /// Of a request with these `obstacles` that was neither run nor refused under `conditions`.
    #[cold]
    pub fn of(obstacles: Conditions, conditions: Conditions) -> Self {
        let lane =
            if obstacles.contains(Conditions::HOLDING_WRITES) { Lane::Writes } else { Lane::Reads };
        if lane.is_open(conditions) { Self::KeyInFlight } else { Self::Pause(lane) }
    }
}

/// The requests that the same conditions hold up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Writes,
    Reads,
    /// It waits only for those ahead of it.
    Free,
}

impl Lane {
    const ALL: [Self; 3] = [Self::Writes, Self::Reads, Self::Free];

    pub fn is_open(self, conditions: Conditions) -> bool {
        match self {
            Self::Writes => !conditions.intersects(Conditions::HOLDING_WRITES),
            Self::Reads => !conditions.intersects(Conditions::HOLDING_ALL),
            Self::Free => true,
        }
    }
}

/// The lower goes first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u64);

#[derive(Default)]
pub struct Line(Mutex<Lanes>);

#[derive(Default)]
struct Lanes {
    last_rank: Rank,
    places: [BTreeMap<Rank, Arc<Notify>>; Lane::ALL.len()],
}

impl Line {
    pub fn is_empty(&self) -> bool {
        self.0.lock().places.iter().all(BTreeMap::is_empty)
    }

    /// At the back, unless it comes back with the `rank` of a place that it has given up.
    pub fn join(self: &Arc<Self>, lane: Lane, rank: Option<Rank>) -> Place {
        let (lanes, moved_up) = (&mut *self.0.lock(), Arc::<Notify>::default());
        lanes.last_rank.0 += 1;
        let rank = rank.unwrap_or(lanes.last_rank);
        lanes.places[lane as usize].insert(rank, moved_up.clone());
        Place { line: self.clone(), lane, rank, moved_up }
    }

    /// The first in any lane that is open.
    fn next(&self, conditions: Conditions) -> Option<Rank> {
        let lanes = self.0.lock();
        let open = Lane::ALL.into_iter().filter(|lane| lane.is_open(conditions));
        open.filter_map(|lane| lanes.places[lane as usize].keys().next().copied()).min()
    }
}

/// While its lane is open, those behind it wait until this is dropped.
pub struct Place {
    line: Arc<Line>,
    lane: Lane,
    rank: Rank,
    moved_up: Arc<Notify>,
}

impl Place {
    pub fn rank(&self) -> Rank {
        self.rank
    }

    pub async fn wait_for_turn(&self, keyspace: &Keyspace) {
        loop {
            let conditions_changed = keyspace.conditions.changed();
            if self.line.next(keyspace.conditions.get()) == Some(self.rank) {
                return;
            }
            tokio::select! {
                () = conditions_changed => {}
                () = self.moved_up.notified() => {}
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let places = &mut self.line.0.lock().places;
        places[self.lane as usize].remove(&self.rank);
        places.iter().filter_map(|lane| lane.values().next()).for_each(|first| first.notify_one());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_earliest_in_an_open_lane_is_next_and_a_rank_can_be_taken_back() {
        let line = Arc::<Line>::default();
        let [write, read, free] = Lane::ALL.map(|lane| line.join(lane, None));
        let is_next = |place: &Place, conditions| line.next(conditions) == Some(place.rank());
        assert!(is_next(&write, Conditions::empty()));
        assert!(is_next(&read, Conditions::STOPPING));
        assert!(is_next(&free, Conditions::RELOADING));

        let rank = write.rank();
        drop(write);
        assert!(is_next(&read, Conditions::empty()));
        assert!(is_next(&line.join(Lane::Reads, Some(rank)), Conditions::empty()));
        drop((read, free));
        assert!(line.is_empty());
    }
}
