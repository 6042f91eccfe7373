//! The refusals that ACL LOG shows.

use std::{collections::VecDeque, time::UNIX_EPOCH};

use super::selector::Reason;
use crate::spec::Nesting;

/// A refusal counts as a repeat of one of the last few, if that was within this long.
const REPEAT_MILLIS: u64 = 60_000;
const REPEAT_DEPTH: usize = 10;
const MAX_NAME_BYTES: usize = 1024;

#[derive(PartialEq)]
pub struct Attempt {
    pub reason: Reason,
    pub nesting: Nesting,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

impl Attempt {
    pub fn new(reason: Reason, nesting: Nesting, object: &[u8], user: &[u8]) -> Self {
        let start = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        Self { reason, nesting, object: start(object), user: start(user) }
    }
}

pub struct Entry {
    pub id: u64,
    pub attempt: Attempt,
    pub count: usize,
    /// The latest client, as CLIENT LIST shows it.
    pub client: String,
    /// In Unix milliseconds.
    pub first: u64,
    pub last: u64,
}

#[derive(Default)]
pub struct Log {
    /// The newest is first.
    pub entries: VecDeque<Entry>,
    /// By reason.
    pub totals: [u64; Reason::ALL.len()],
    next_id: u64,
}

impl Log {
    /// `client` is as CLIENT LIST shows it.
    pub fn add(&mut self, attempt: Attempt, client: String, max_len: usize) {
        self.totals[attempt.reason as usize] += 1;
        let now = Self::now();
        let is_same = |it: &Entry| it.attempt == attempt && now.abs_diff(it.last) <= REPEAT_MILLIS;
        let earlier = self.entries.iter().take(REPEAT_DEPTH).position(is_same);
        let (id, count, first) = match earlier.and_then(|at| self.entries.remove(at)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.first),
            None => (self.next_id, 1, now),
        };
        self.next_id += u64::from(count == 1);
        self.entries.push_front(Entry { id, attempt, count, client, first, last: now });
        self.entries.truncate(max_len);
    }

    pub fn now() -> u64 {
        UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
    }
}
