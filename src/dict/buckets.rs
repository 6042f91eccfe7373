//! The array of buckets, and its incremental rehash.
//!
//! A hash's top bits choose its bucket, so buckets in index order hold ascending ranges of hashes.
//! A rehash takes buckets off the front of the old table and pushes them, split or merged, onto the
//! back of the new one. Here two buckets grow to four, and one has moved:
//!
//! ```text
//!            new table        old table
//! hashes:  | 00… | 01… |    |    1…    |
//! index:      0     1            2
//! ```
//!
//! So the new table followed by the rest of the old one is always a single sequence that covers
//! every hash once, in order. Lookups and walks use indexes into that sequence and need not know of
//! the rehash. The new table is never initialised ahead of use, and the old one is empty when it is
//! freed, so no step takes time in proportion to the table.

use std::{collections::VecDeque, mem};

use super::{Spill, bucket::Bucket, prefetch::prefetch};
use crate::allocator::Pages;

#[derive(Clone, Copy)]
pub enum Resize {
    Double,
    Halve,
}

#[derive(Clone)]
pub struct Buckets<T> {
    table: Vec<Bucket<T>>,
    /// When whole, `table` has `1 << bits` buckets.
    bits: u32,
    max_load: u8,
    old: Option<Box<OldTable<T>>>,
}

#[derive(Clone)]
struct OldTable<T> {
    unmoved: VecDeque<Bucket<T>>,
    bits: u32,
}

impl<T> Buckets<T> {
    /// The most buckets that 32-bit hashes can tell apart.
    pub const MAX_LEN: u64 = 1 << u32::BITS;

    pub const fn none() -> Self {
        Self { table: Vec::new(), bits: 0, max_load: 0, old: None }
    }

    pub fn single(max_load: u8) -> Self {
        Self { table: vec![Bucket::default()], max_load, ..Self::none() }
    }

    pub fn len(&self) -> usize {
        self.table.len() + self.old.as_ref().map_or(0, |old| old.unmoved.len())
    }

    /// The entries that it is meant to hold at most.
    pub fn capacity(&self) -> usize {
        self.len() * usize::from(self.max_load)
    }

    pub fn bits(&self) -> u32 {
        self.bits
    }

    pub fn is_rehashing(&self) -> bool {
        self.old.is_some()
    }

    /// The size of the tables, without what the buckets point to.
    pub fn own_size(&self) -> usize {
        let old = self.old.as_ref().map_or(0, |old| old.unmoved.capacity());
        (self.table.capacity() + old) * size_of::<Bucket<T>>()
    }

    /// Of the new table, during a rehash.
    #[inline]
    pub fn address(&self) -> usize {
        self.table.as_ptr().addr()
    }

    pub fn prefetch(&self) {
        prefetch(&self.table);
    }

    #[inline]
    pub fn index_of(&self, hash: u32) -> usize {
        let top = |bits: u32| (u64::from(hash) >> (u32::BITS - bits)) as usize;
        match &self.old {
            Some(old) if top(self.bits) >= self.table.len() => {
                let moved = (1 << old.bits) - old.unmoved.len();
                self.table.len() + top(old.bits) - moved
            }
            _ => top(self.bits),
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&Bucket<T>> {
        match index.checked_sub(self.table.len()) {
            None => self.table.get(index),
            Some(index) => self.old.as_ref()?.unmoved.get(index),
        }
    }

    /// If there is just one.
    #[inline]
    pub fn only(&self) -> Option<&Bucket<T>> {
        if let ([only], None) = (&self.table[..], &self.old) { Some(only) } else { None }
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut Bucket<T>> {
        match index.checked_sub(self.table.len()) {
            None => self.table.get_mut(index),
            Some(index) => self.old.as_mut()?.unmoved.get_mut(index),
        }
    }

    pub fn defragment_table(&mut self, pages: &mut Pages) {
        pages.visit_vec(&mut self.table);
    }

    pub fn start_rehash(&mut self, resize: Resize) {
        debug_assert!(!self.is_rehashing());
        let bits = match resize {
            Resize::Double => self.bits + 1,
            Resize::Halve => self.bits - 1,
        };
        let unmoved = mem::replace(&mut self.table, Vec::with_capacity(1 << bits)).into();
        self.old = Some(Box::new(OldTable { unmoved, bits: mem::replace(&mut self.bits, bits) }));
    }

    /// Splits the next bucket or merges the next two, and returns the number of entries moved.
    /// `observe` is shown each bucket that goes and each that comes.
    pub fn rehash_next(&mut self, mut observe: impl FnMut(Change, &Bucket<T>)) -> usize
    where
        T: Spill,
    {
        let Some(old) = &mut self.old else { return 0 };
        let growing = self.bits > old.bits;
        let mut take = || {
            let bucket = old.unmoved.pop_front().expect("a rehash ends with its last bucket");
            observe(Change::Gone, &bucket);
            bucket
        };
        let first_new = self.table.len();
        if growing {
            let boundary = ((first_new + 1) as u32) << (u32::BITS - self.bits);
            self.table.extend(take().split(boundary));
        } else {
            self.table.push(take().merge(take()));
        }
        if old.unmoved.is_empty() {
            self.old = None;
        }
        let new = self.table[first_new..].iter();
        new.inspect(|bucket| observe(Change::Come, bucket)).map(Bucket::len).sum()
    }
}

#[derive(Clone, Copy)]
pub enum Change {
    Gone,
    Come,
}
