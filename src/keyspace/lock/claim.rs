//! Getting locks that could not be had at once. It never waits: its owner does, between attempts.

use super::{
    guards::{Guards, Mutexes},
    primitives::Primitives,
    queues::Ticket,
    set::{LockId, LockSet},
};

/// A lock that is still held after this many looks belongs to something slow, such as a script.
pub const MANY_LOOKS: u32 = 8;

pub struct Claim<'a, T: 'static, P: Primitives> {
    mutexes: &'a Mutexes<T, P>,
    wanted: LockSet,
    /// The queues that it has yet to stand back for, each once.
    ahead: Vec<LockId>,
    /// The lock that it last failed to get.
    slow: Option<LockId>,
    /// How often in a row it has found the same thing in its way.
    looks: u32,
    /// For each lock that has been slow. They are kept to the end, so that those stay free.
    tickets: Vec<Ticket<'a>>,
    /// For all the others, once a second lock has been slow. Otherwise whoever needs many locks would
    /// win them one at a time. They are given up while it waits for something slow.
    blanket: Vec<Ticket<'a>>,
}

impl<'a, T, P: Primitives> Claim<'a, T, P> {
    /// `slow` is the lock that a first try has failed on.
    pub fn new(mutexes: &'a Mutexes<T, P>, wanted: LockSet, slow: Option<LockId>) -> Self {
        let (ahead, tickets, blanket) = Default::default();
        let mut claim = Self { mutexes, wanted, ahead, slow: None, looks: 0, tickets, blanket };
        match slow {
            Some(slow) => claim.queue_for(slow),
            None => claim.ahead = queues_ahead(mutexes, wanted).collect(),
        }
        claim
    }

    /// An error names the lock to wait on. Nothing is held then.
    pub fn attempt(&mut self) -> Result<Guards<'a, T, P>, LockId> {
        if let Some(id) = self.obstacle() {
            self.looks += 1;
            if self.looks == MANY_LOOKS {
                self.blanket.clear();
            }
            return Err(id);
        }
        let mut guards = self.mutexes.none();
        guards.take_all(self.wanted).inspect_err(|&slow| self.queue_for(slow))?;
        Ok(guards)
    }

    pub fn obstacle(&mut self) -> Option<LockId> {
        while self.ahead.pop_if(|id| !goes_first(self.mutexes, self.wanted, *id)).is_some() {}
        self.ahead.last().copied().or(self.slow.filter(|&id| self.mutexes.is_locked(id)))
    }

    pub fn looks(&self) -> u32 {
        self.looks
    }

    pub fn stop_standing_back(&mut self) {
        self.ahead.clear();
    }

    fn queue_for(&mut self, slow: LockId) {
        let queues = &self.mutexes.queues;
        let former = self.slow.replace(slow);
        self.looks = 0;
        if former != Some(slow) {
            self.tickets.push(queues.join(slow));
            if former.is_some() && self.blanket.is_empty() {
                self.blanket = self.wanted.iter().map(|id| queues.join(id)).collect();
            }
        }
    }
}

/// The queues that a newcomer stands back for.
pub fn queues_ahead<T, P: Primitives>(
    mutexes: &Mutexes<T, P>,
    wanted: LockSet,
) -> impl Iterator<Item = LockId> {
    let within_reach = if wanted.has_token() { LockSet::ALL } else { wanted };
    within_reach.iter().filter(move |&id| goes_first(mutexes, wanted, id))
}

/// The token's holder may add any stripe, and cannot stand back then. So it does that beforehand, for
/// all whose turn has come.
fn goes_first<T, P: Primitives>(mutexes: &Mutexes<T, P>, wanted: LockSet, id: LockId) -> bool {
    !mutexes.queues.is_empty(id) && (wanted.contains(id) || !mutexes.is_locked(id))
}
