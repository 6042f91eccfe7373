//! A rate limit for warnings that others can provoke at will.

use std::{
    collections::BTreeMap,
    fmt::Display,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// A cause is logged at most once in this time.
const INTERVAL: Duration = Duration::from_secs(10);
/// With more causes than this in one interval, the further ones are not logged.
const MAX_CAUSES: usize = 32;

/// It limits each cause by itself, so that a frequent one does not hide a rare one.
pub struct Throttle(Mutex<BTreeMap<String, Record>>);

struct Record {
    logged: Instant,
    /// How often it has come since then.
    held_back: u64,
}

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    /// Logs `event: cause`, unless that cause has been logged lately.
    pub fn warn(&self, event: impl Display, cause: &str) {
        match self.admit(cause, Instant::now()) {
            None => {}
            Some(0) => tracing::warn!("{event}: {cause}"),
            Some(more) => tracing::warn!("{event}: {cause} ({more} like it were not logged)"),
        }
    }

    /// If it is to be logged, tells how many were held back before it.
    fn admit(&self, cause: &str, now: Instant) -> Option<u64> {
        let (mut records, is_recent) = (self.0.lock(), |it: &Record| now < it.logged + INTERVAL);
        if records.len() == MAX_CAUSES && !records.contains_key(cause) {
            records.retain(|_, record| is_recent(record));
        }
        let is_full = records.len() == MAX_CAUSES;
        match records.get_mut(cause) {
            Some(record) if is_recent(record) => {
                record.held_back += 1;
                None
            }
            None if is_full => None,
            _ => {
                let former = records.insert(cause.to_owned(), Record { logged: now, held_back: 0 });
                Some(former.map_or(0, |it| it.held_back))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_is_limited_by_itself_and_so_is_their_number() {
        let (throttle, start) = (Throttle::new(), Instant::now());
        let admitted = ["a", "a", "b", "a"].map(|cause| throttle.admit(cause, start));
        assert_eq!(admitted, [Some(0), None, Some(0), None]);
        assert_eq!(throttle.admit("a", start + INTERVAL), Some(2));

        let flood = |now| (0..1000).filter_map(|it| throttle.admit(&it.to_string(), now)).count();
        assert_eq!(flood(start + 2 * INTERVAL), MAX_CAUSES);
        assert_eq!(throttle.admit("a", start + 3 * INTERVAL), Some(0));
    }
}
