//! What the stripes hold and have done.

use std::ops::AddAssign;

use smallvec::SmallVec;

use super::{layout::DbIndex, table::TableReport};

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    pub rehashes: u64,
}

#[derive(Default)]
pub(super) struct StripeReport {
    pub tables: SmallVec<[(DbIndex, TableReport); 1]>,
    pub counters: Counters,
    pub awaited_keys: (usize, usize),
}

/// Sums over all databases. They include keys that have expired but are not deleted yet.
#[derive(Clone, Copy, Default)]
pub struct Report {
    pub tables: TableReport,
    pub counters: Counters,
    /// Those for which a client is blocked.
    pub awaited_keys: usize,
    /// Those of them whose deletion would concern it too.
    pub eagerly_awaited_keys: usize,
}

impl AddAssign<&StripeReport> for Report {
    fn add_assign(&mut self, stripe: &StripeReport) {
        stripe.tables.iter().for_each(|(_, table)| self.tables += *table);
        self.counters.hits += stripe.counters.hits;
        self.counters.misses += stripe.counters.misses;
        self.counters.expired_keys += stripe.counters.expired_keys;
        self.counters.evicted_keys += stripe.counters.evicted_keys;
        self.counters.rehashes += stripe.counters.rehashes;
        self.awaited_keys += stripe.awaited_keys.0;
        self.eagerly_awaited_keys += stripe.awaited_keys.1;
    }
}
