//! A walk over a dict's entries in order of hash.

use super::{
    Entry, PREFETCH_BUCKETS, Spill, TOUCHED_BUCKETS, buckets::Buckets, entries::Entries,
    head::Offset,
};

pub struct Iter<'a, T> {
    pub(super) buckets: &'a Buckets<T>,
    pub(super) index: usize,
    pub(super) entries: Option<Entries<'a, T>>,
}

impl<T: Spill> Iter<'_, T> {
    /// A quicker way past entries that are of no interest: see [`Entries::pass_while`].
    #[inline(always)]
    pub fn pass_while(&mut self, mut passes: impl FnMut(u32, &[u8]) -> bool) -> usize {
        let mut count = 0;
        while let Some(entries) = &mut self.entries {
            count += entries.pass_while(&mut passes);
            if !entries.is_spent() {
                break;
            }
            self.next_bucket();
        }
        count
    }

    #[inline(always)]
    fn next_bucket(&mut self) {
        self.buckets.get(self.index + TOUCHED_BUCKETS).inspect(|ahead| ahead.touch());
        self.index += 1;
        self.buckets.get(self.index + PREFETCH_BUCKETS).inspect(|ahead| ahead.prefetch());
        self.entries = self.buckets.get(self.index).map(|it| it.entries_from(Offset::START));
    }
}

impl<'a, T: Spill> Iterator for Iter<'a, T> {
    type Item = Entry<'a, T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.entries.as_mut()?.next() {
                return Some(entry);
            }
            self.next_bucket();
        }
    }
}
