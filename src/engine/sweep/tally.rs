//! How far a sweep has got.

use crate::{
    cluster::{Halt, Holder, SweepStep, Swept},
    cursor::Cursor,
    engine::hold::Hold,
    keyspace::Keyspace,
    position::Position,
    scan::{Filter, Finished},
    spec::{Error, Result, Spec},
};

/// A page on its way to being deleted.
pub struct Sweep {
    pub command: &'static Spec,
    filter: Filter,
    pub names: Vec<Vec<u8>>,
    pub positions: Vec<Position>,
    is_deleted: Vec<bool>,
    /// The names before this one are dealt with.
    pub done: usize,
}

impl Sweep {
    /// Takes the keys out of `page`.
    pub fn new(command: &'static Spec, filter: Filter, page: &mut Finished) -> Self {
        let is_deleted = vec![false; page.found.len()];
        let (positions, names) = page.found.drain(..).map(|key| (key.position, key.name)).unzip();
        Self { command, filter, names, positions, is_deleted, done: 0 }
    }

    /// Makes `page` tell what was deleted. If a run failed part of the way, the page ends there, and
    /// the error is left for the next call to meet.
    pub fn finish(self, result: Result, page: &mut Finished) -> Result {
        if let (Err(error), Some(&rest)) = (result, self.positions.get(self.done)) {
            self.positions.first().filter(|&&first| first < rest).ok_or(error)?;
            page.cursor = Cursor::at_key(rest);
        }
        page.returned = self.is_deleted.iter().filter(|&&is_deleted| is_deleted).count();
        Ok(())
    }

    /// Why this server has held a batch up.
    pub fn hold(&self, keyspace: &Keyspace) -> Hold {
        Hold::of(self.command.needs.obstacles, keyspace.conditions.get())
    }

    pub fn step(&self, asked_as: Holder) -> SweepStep {
        SweepStep { filter: self.filter.clone(), asked_as }
    }

    /// `swept` is about the names from `first` on.
    pub fn note_deleted(&mut self, first: usize, swept: &Swept) {
        for &index in &swept.deleted {
            if let Some(is_deleted) = self.is_deleted[first..].get_mut(index) {
                *is_deleted = true;
            }
        }
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Refused(error.to_string())
    }
}
