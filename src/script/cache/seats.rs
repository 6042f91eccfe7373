//! The Lua states that scripts run on, from one flush to the next.

use std::sync::{Arc, OnceLock};

use crate::script::{
    libraries::SharedSettings,
    vm::{Purpose, Vm},
};

/// Which state a script runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seat {
    /// That of the event loop with this index.
    Loop(usize),
    Shared,
}

impl Seat {
    pub(super) fn index(self) -> usize {
        match self {
            Self::Shared => 0,
            Self::Loop(index) => index + 1,
        }
    }
}

pub struct Seats {
    /// Each is made when it is first needed.
    states: Box<[OnceLock<Box<Vm>>]>,
    json_settings: Arc<SharedSettings>,
}

impl Seats {
    pub fn new(loops: usize) -> Self {
        Self {
            states: (0..=loops).map(|_| OnceLock::new()).collect(),
            json_settings: Arc::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.states.len()
    }

    pub fn vm(&self, seat: Seat) -> Result<&Vm, String> {
        let state = &self.states[seat.index()];
        if let Some(vm) = state.get() {
            return Ok(vm);
        }
        let vm = Box::new(Vm::new(Purpose::Scripts, self.json_settings.clone())?);
        Ok(state.get_or_init(|| vm))
    }

    /// The first of the loops' seats, from `at` on, where no script is running.
    pub fn free(&self, at: usize) -> Option<Seat> {
        let is_free =
            |seat: &Seat| !self.states[seat.index()].get().is_some_and(|vm| vm.is_taken());
        (at..self.count() - 1).chain(0..at).map(Seat::Loop).find(is_free)
    }

    pub fn used_bytes(&self) -> usize {
        self.states.iter().filter_map(OnceLock::get).map(|vm| vm.used_bytes()).sum()
    }
}
