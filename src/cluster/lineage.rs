//! Which histories are a shard's own.
//!
//! An *era* is one primary's time in office, from a start or a promotion to its end. Each has a
//! replication id of its own, and offsets compare only within one. An era begins from the best copy
//! that could be found, so any copy from it outranks every copy from before it.

use serde::{Deserialize, Serialize};

/// A copy that is older than this many restarts and failovers is as good as another shard's.
const MAX_ERAS: usize = 32;

/// A shard's eras, oldest first. It is empty if a node that names no eras has had a hand in it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lineage(Vec<String>);

impl Lineage {
    pub fn starting_with(era: Option<&str>) -> Self {
        Self(era.into_iter().map(str::to_owned).collect())
    }

    pub fn begin(&mut self, era: Option<&str>) {
        let Some(era) = era else { return self.0.clear() };
        if self.place_of(era).is_none() {
            self.0.push(era.to_owned());
            self.0.drain(..self.0.len().saturating_sub(MAX_ERAS));
        }
    }

    /// Counted from 1.
    pub fn place_of(&self, era: &str) -> Option<usize> {
        self.0.iter().position(|own| own == era).map(|index| index + 1)
    }

    /// That of the present era, or 0.
    pub fn last_place(&self) -> usize {
        self.0.len()
    }
}
