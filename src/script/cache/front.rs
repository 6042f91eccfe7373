//! The scripts that one event loop has looked up.

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crossbeam::utils::CachePadded;
use foldhash::HashMap;

use super::{examiner::Examined, script::Script, seats::Seats};
use crate::script::sha::Sha;

/// When a script was used. The uses on one loop are in their true order. Those on different loops are
/// too, if a script was added between them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// How many scripts had been added.
    pub clock: u64,
    /// How many uses its loop had seen since the last of those.
    pub uses: u64,
}

/// One loop's hold on a script. It has cache lines of its own, as has the count of its `Arc`.
pub struct LocalScript {
    script: Arc<Script>,
    /// The two parts of the stamp of its last use.
    used: CachePadded<[AtomicU64; 2]>,
}

impl LocalScript {
    pub(super) fn last_use(&self) -> Stamp {
        Stamp { clock: self.used[0].load(Relaxed), uses: self.used[1].load(Relaxed) }
    }
}

impl Deref for LocalScript {
    type Target = Script;

    fn deref(&self) -> &Script {
        &self.script
    }
}

/// How a client names a script.
#[derive(Clone, Copy)]
pub enum Name<'a> {
    Sha(&'a Sha),
    Source(&'a [u8]),
}

pub struct Front {
    pub seats: Arc<Seats>,
    /// The last script that was examined but not added. It is mostly added next.
    pub examined: Option<(Arc<[u8]>, Examined)>,
    /// The two hold the same scripts.
    by_sha: HashMap<Sha, Arc<LocalScript>>,
    by_source: HashMap<Arc<[u8]>, Arc<LocalScript>>,
    last_use: Stamp,
}

impl Front {
    pub fn new(seats: Arc<Seats>) -> Self {
        let (by_sha, by_source) = Default::default();
        Self { seats, examined: None, by_sha, by_source, last_use: Stamp { clock: 0, uses: 0 } }
    }

    pub fn peek(&self, name: Name<'_>) -> Option<&Arc<LocalScript>> {
        match name {
            Name::Sha(sha) => self.by_sha.get(sha),
            Name::Source(source) => self.by_source.get(source),
        }
    }

    /// It counts as a use.
    pub fn get(&mut self, name: Name<'_>, clock: u64) -> Option<Arc<LocalScript>> {
        let script = self.peek(name)?.clone();
        self.note_use(&script, clock);
        Some(script)
    }

    pub fn note_use(&mut self, script: &LocalScript, clock: u64) {
        self.last_use = self.last_use.max(Stamp { clock, uses: 0 });
        self.last_use.uses += 1;
        script.used[0].store(self.last_use.clock, Relaxed);
        script.used[1].store(self.last_use.uses, Relaxed);
    }

    pub fn add(&mut self, script: Arc<Script>) -> Arc<LocalScript> {
        let local = Arc::new(LocalScript { script, used: CachePadded::default() });
        self.by_sha.insert(local.sha, local.clone());
        self.by_source.insert(local.source.clone(), local.clone());
        local
    }

    pub fn remove(&mut self, script: &Script) {
        self.by_sha.remove(&script.sha);
        self.by_source.remove(&script.source);
    }
}
