//! What the clients saw, and what the schedule did that excuses a loss.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

/// Since the run began.
pub type Time = Duration;

/// From before a request was sent until after its reply came.
#[derive(Clone, Copy)]
pub struct Span {
    pub began: Time,
    pub ended: Time,
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.3}-{:.3} s", self.began.as_secs_f64(), self.ended.as_secs_f64())
    }
}

#[derive(Default)]
pub struct History {
    pub keys: BTreeMap<String, KeyHistory>,
    pub probes: Vec<Probe>,
    pub listings: Vec<Listing>,
    pub scans: Vec<Scan>,
}

impl History {
    pub fn key(&mut self, name: &str) -> &mut KeyHistory {
        self.keys.entry(name.to_owned()).or_default()
    }
}

#[derive(Default)]
pub struct KeyHistory {
    /// In order, since a key has one writer. Those that were refused are left out.
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
    pub rollbacks: Vec<Rollback>,
    /// Since when a second copy may lie on the other side of a migration. As in Redis, a MIGRATE
    /// that fails can leave one, and that older value can come back.
    pub doubled: Option<Time>,
}

pub struct Write {
    /// No two writes have the same. `None` is a deletion.
    pub value: Option<String>,
    pub node: usize,
    pub span: Span,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// No reply came, so it may take effect at any later time.
    Unknown,
    Acknowledged,
    /// By this time, WAITAOF had confirmed it on every node of its shard.
    Confirmed(Time),
}

pub struct Read {
    pub value: Option<String>,
    pub node: usize,
    pub span: Span,
}

/// At `at`, the schedule put back a backup that has only what had been confirmed by `to`.
#[derive(Clone, Copy)]
pub struct Rollback {
    pub at: Time,
    pub to: Time,
}

/// A write that a node acknowledged, with no redirect.
pub struct Probe {
    pub tag: usize,
    pub node: usize,
    /// The node's own, which was the same before and after. It rises when a node gains slots.
    pub epoch: u64,
    pub span: Span,
}

/// The keys that a node listed while it took writes.
pub struct Listing {
    pub node: usize,
    pub span: Span,
    pub tags: BTreeSet<usize>,
    /// Those that the node's shard owns or imports.
    pub own_tags: BTreeSet<usize>,
}

/// A whole `SCAN … CLUSTER`.
pub struct Scan {
    pub span: Span,
    pub keys: Vec<String>,
}
