//! Random entries of a collection.

use std::collections::HashSet;

use fastrand::Rng;

use super::text::Text;

/// Drawing one by one is quicker than shuffling while a sample is at most this share of the whole.
const SMALL_SAMPLE_DIVISOR: usize = 3;

pub trait Sample<'a>: Copy {
    /// What goes with a name.
    type Value;

    fn population(self) -> usize;
    fn entries(self) -> impl Iterator<Item = (Text<'a>, Self::Value)>;
    fn random(self, rng: &mut Rng) -> Option<(Text<'a>, Self::Value)>;

    /// `count` different entries, or all if there are no more.
    fn distinct_sample(self, count: usize, rng: &mut Rng) -> Vec<(Text<'a>, Self::Value)> {
        if count <= self.population() / SMALL_SAMPLE_DIVISOR {
            let mut seen = HashSet::new();
            let draws = std::iter::from_fn(|| self.random(rng));
            return draws.filter(|(name, _)| seen.insert(*name)).take(count).collect();
        }
        let mut entries: Vec<_> = self.entries().collect();
        while entries.len() > count {
            entries.swap_remove(rng.usize(..entries.len()));
        }
        entries
    }
}

/// A random index below `len`.
pub(super) fn index_below(len: usize, rng: &mut Rng) -> Option<usize> {
    (len > 0).then(|| rng.usize(..len))
}
