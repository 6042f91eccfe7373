//! Reporting on every stripe, with one lock at a time and no long wait.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    Keyspace,
    access::Access,
    layout::{DbIndex, StripeIndex},
    report::Report,
    stripe::Stripe,
    table::TableReport,
};

/// A survey waits this long in all. A stripe that it still cannot have counts as it was when last seen.
const PATIENCE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Survey {
    pub total: Report,
    pub shards: Vec<Report>,
    /// Those that have keys.
    pub databases: BTreeMap<DbIndex, TableReport>,
}

impl Survey {
    pub fn of(keyspace: &Keyspace) -> Self {
        Self::beside(&keyspace.lock_nothing())
    }

    /// For a thread that may hold some stripes itself. It is exact if that is all of them.
    pub fn beside(access: &Access<'_>) -> Self {
        let (keyspace, layout) = (access.keyspace, access.layout());
        let (mut last_seen, deadline) = (keyspace.last_seen.lock(), Instant::now() + PATIENCE);
        let mut survey =
            Self { shards: vec![Report::default(); layout.shard_count()], ..Self::default() };
        for (index, report) in StripeIndex::all().zip(&mut *last_seen) {
            let glance = |patience| keyspace.locks.glance(index, patience, Stripe::report);
            let seen = access.stripes.find(index).map(Stripe::report);
            let seen = seen.or_else(|| glance(Duration::ZERO));
            if let Some(seen) =
                seen.or_else(|| glance(deadline.saturating_duration_since(Instant::now())))
            {
                *report = seen;
            }
            survey.total += report;
            survey.shards[layout.shard_of(index).0] += report;
            for &(db, table) in report.tables.iter().filter(|(_, table)| table.keys > 0) {
                *survey.databases.entry(db).or_default() += table;
            }
        }
        survey.total.tables.bytes += keyspace.common.indexes.bytes();
        survey
    }
}
