//! Random entries of a collection.

use std::collections::HashSet;

use fastrand::Rng;

/// Drawing one by one is quicker than shuffling while a sample is at most this share of the whole.
const SMALL_SAMPLE_DIVISOR: usize = 3;

pub trait Sample {
    type Entry<'a>
    where
        Self: 'a;

    fn population(&self) -> usize;
    fn entries(&self) -> impl Iterator<Item = Self::Entry<'_>>;
    fn name<'e>(entry: &'e Self::Entry<'_>) -> &'e [u8];
    fn random(&self, rng: &mut Rng) -> Option<Self::Entry<'_>>;

    /// `count` different entries, or all if there are no more.
    fn distinct_sample(&self, count: usize, rng: &mut Rng) -> Vec<Self::Entry<'_>> {
        if count <= self.population() / SMALL_SAMPLE_DIVISOR {
            let mut seen = HashSet::new();
            let draws = std::iter::from_fn(|| self.random(rng));
            return draws
                .filter(|entry| seen.insert(Self::name(entry).to_vec()))
                .take(count)
                .collect();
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
