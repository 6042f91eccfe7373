//! Fetching into the cache what a lookup or a walk is about to read.

use std::{ptr, slice};

use super::{
    Dict, PREFETCH_BUCKETS, Place, Spill, TOUCHED_BUCKETS, Vacancy,
    bucket::Bucket,
    prefetch::{prefetch, prefetch_address},
};

/// What to fetch for a lookup. Each needs the one before it.
#[derive(Clone, Copy)]
pub enum Stage {
    Dict,
    Bucket,
    /// All of a small bucket, or else its heads.
    Entries,
    Record,
}

impl Stage {
    pub const ALL: [Self; 4] = [Self::Dict, Self::Bucket, Self::Entries, Self::Record];
}

/// Where a dict's buckets lay at some time: their address, and in the top byte the bits that choose one.
#[derive(Clone, Copy)]
pub struct Trail(pub u64);

impl Trail {
    const BITS_SHIFT: u32 = u64::BITS - u8::BITS;

    /// The first two stages at once, for the dict at that address. Neither need be there any more.
    #[inline]
    pub fn follow<T>(self, dict: usize, hash: u32) {
        let index = u64::from(hash) << (self.0 >> Self::BITS_SHIFT) >> u32::BITS;
        let table = self.0 & ((1 << Self::BITS_SHIFT) - 1);
        let bucket = (table + index * size_of::<Bucket<T>>() as u64) as usize;
        for address in [dict, dict + size_of::<Dict<T>>() - 1, bucket] {
            prefetch_address(ptr::without_provenance::<u8>(address));
        }
    }
}

impl<T: Spill> Dict<T> {
    #[inline]
    pub fn trail(&self) -> Trail {
        Trail(self.buckets.address() as u64 | u64::from(self.buckets.bits()) << Trail::BITS_SHIFT)
    }

    /// Tells whether a later stage has more to fetch.
    #[inline(always)]
    pub fn warm(&self, hash: u32, stage: Stage) -> bool {
        let bucket = || self.buckets.get(self.buckets.index_of(hash));
        match stage {
            Stage::Dict => prefetch(slice::from_ref(self)),
            Stage::Bucket => bucket().into_iter().for_each(|it| prefetch(slice::from_ref(it))),
            Stage::Entries => return bucket().is_some_and(Bucket::prefetch_for_lookup),
            Stage::Record => bucket().into_iter().for_each(|it| it.prefetch_record(hash)),
        }
        !matches!(stage, Stage::Record)
    }

    /// For an entry that has not been [warmed](Self::warm): its head and its record are fetched together.
    #[inline]
    pub fn find_cold(&self, hash: u32, key: &[u8]) -> Result<Place, Vacancy> {
        self.fetch_bucket(hash);
        self.find(hash, key)
    }

    #[inline]
    pub fn fetch_bucket(&self, hash: u32) {
        self.buckets.get(self.buckets.index_of(hash)).inspect(|bucket| bucket.prefetch());
    }

    /// The first stage in warming the cache for a walk from the start.
    #[inline]
    pub fn prefetch_table(&self) {
        self.buckets.prefetch();
    }

    /// The second stage, to follow once the first has had time. The walk is to begin at `hash`.
    #[inline]
    pub fn prefetch_buckets_from(&self, hash: u32) {
        let first = self.buckets.index_of(hash);
        let all = (first..first + TOUCHED_BUCKETS).map_while(|index| self.buckets.get(index));
        all.for_each(Bucket::touch);
        for index in first..first + PREFETCH_BUCKETS + 1 {
            let Some(bucket) = self.buckets.get(index) else { break };
            bucket.prefetch();
        }
    }
}
