//! The scripts that EVALSHA can name.
//!
//! One catalog has them all. Each event loop has a front, with those that it has looked up. A script
//! that is found there is found and run without a write to anything that another loop uses. A front
//! only has what the catalog has: whoever evicts or flushes takes the script out of the fronts as well.
//!
//! The catalog's lock comes before a front's. Neither is held while Lua compiles or runs, so nothing
//! here but [`Script::run`] ever waits for a script.

mod catalog;
mod examiner;
mod front;
mod script;
mod seats;
#[cfg(test)]
mod tests;

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use catalog::{Catalog, Entry};
use crossbeam::utils::CachePadded;
pub use examiner::Facts;
use examiner::{Examined, Examiner, MAX_PROVED_SOURCE_BYTES, compile_error};
pub use front::LocalScript;
use front::{Front, Name, Stamp};
use parking_lot::Mutex;
pub use script::Script;
pub use seats::Seat;
use seats::Seats;

use super::{
    proof::Judge,
    sha::{Sha, parse_sha, sha_of},
};

/// Its methods take the index of the caller's event loop as `at`. A `memory_limit` of 0 is none.
pub struct ScriptCache {
    fronts: Box<[CachePadded<Mutex<Front>>]>,
    /// How many passing scripts have been added. It moves under the catalog's lock.
    clock: AtomicU64,
    evicted: AtomicU64,
    catalog: CachePadded<Mutex<Catalog>>,
    examiner: CachePadded<Examiner>,
}

pub struct Report {
    pub scripts: usize,
    pub evicted: u64,
    /// Of all the states, each as of the end of its last script.
    pub lua_bytes: usize,
}

impl ScriptCache {
    pub fn new(loops: usize, judge: Judge) -> Self {
        let seats = Arc::new(Seats::new(loops));
        Self {
            fronts: (0..loops).map(|_| Mutex::new(Front::new(seats.clone())).into()).collect(),
            clock: AtomicU64::new(0),
            evicted: AtomicU64::new(0),
            catalog: Mutex::new(Catalog::new(seats)).into(),
            examiner: Examiner::new(judge).into(),
        }
    }

    /// It neither caches the script nor counts as a use. One that does not compile is not proved.
    pub fn facts_of_source(&self, at: usize, source: &[u8]) -> Facts {
        if let Some(script) = self.fronts[at].lock().peek(Name::Source(source)) {
            return script.facts;
        }
        if source.len() > MAX_PROVED_SOURCE_BYTES {
            return Facts::unproved(source);
        }
        let Ok(examined) = self.examine(at, source, 0) else { return Facts::unproved(source) };
        let facts = examined.1.facts;
        self.fronts[at].lock().examined = Some(examined);
        facts
    }

    /// It does not count as a use. By the time of [`Self::get`], the script may have come or gone.
    pub fn facts_of_sha(&self, at: usize, sha: &[u8]) -> Option<Facts> {
        let sha = parse_sha(sha)?;
        let known = self.fronts[at].lock().peek(Name::Sha(&sha)).map(|script| script.facts);
        known.or_else(|| Some(self.hold(at, self.catalog.lock().get(&sha)?).facts))
    }

    /// It does not count as a use.
    pub fn peek(&self, sha: &[u8]) -> Option<Arc<Script>> {
        Some(self.catalog.lock().get(&parse_sha(sha)?)?.script.clone())
    }

    pub fn get(&self, at: usize, sha: &[u8]) -> Option<Arc<LocalScript>> {
        let sha = parse_sha(sha)?;
        self.get_from_front(at, Name::Sha(&sha)).or_else(|| self.get_from_catalog(at, &sha))
    }

    /// The script may be evicted later.
    pub fn get_or_compile(
        &self,
        at: usize,
        source: &[u8],
        memory_limit: usize,
    ) -> Result<Arc<LocalScript>, String> {
        if let Some(script) = self.get_from_front(at, Name::Source(source)) {
            return Ok(script);
        }
        let sha = sha_of(source);
        if let Some(script) = self.get_from_catalog(at, &sha) {
            return Ok(script);
        }
        let (source, examined) = self.examine(at, source, memory_limit)?;
        let catalog = &mut *self.catalog.lock();
        if let Some(entry) = catalog.get(&sha) {
            return Ok(self.use_entry(at, entry));
        }
        let script = admit(catalog, sha, (source, examined), memory_limit)?;
        if let Some(Entry { script, holders, .. }) = catalog.make_room() {
            holders.iter().for_each(|(holder, _)| self.fronts[*holder].lock().remove(&script));
            self.evicted.fetch_add(1, Relaxed);
        }
        let now = Stamp { clock: self.clock.fetch_add(1, Relaxed) + 1, uses: 0 };
        Ok(self.use_entry(at, catalog.add(script, Some(now))))
    }

    /// The script stays until a flush.
    pub fn keep(&self, source: &[u8], memory_limit: usize) -> Result<Arc<Script>, String> {
        let sha = sha_of(source);
        if let Some(script) = self.catalog.lock().keep(&sha) {
            return Ok(script);
        }
        let examined = (source.into(), self.examiner.examine(source, memory_limit)?);
        let catalog = &mut *self.catalog.lock();
        if let Some(script) = catalog.keep(&sha) {
            return Ok(script);
        }
        let script = admit(catalog, sha, examined, memory_limit)?;
        Ok(catalog.add(script, None).script.clone())
    }

    /// The loop's own state, or another loop's while a slow script runs on that from another thread.
    /// `None` if a script is running on each.
    pub fn free_seat(&self, at: usize) -> Option<Seat> {
        self.fronts[at].lock().seats.free(at)
    }

    /// Forgets the scripts, the states and `cjson`'s settings. A script that is running runs to its end.
    pub fn flush(&self) {
        let seats = Arc::new(Seats::new(self.fronts.len()));
        let mut catalog = self.catalog.lock();
        let fronts = self.fronts.iter();
        let fronts =
            fronts.map(|front| mem::replace(&mut *front.lock(), Front::new(seats.clone())));
        let forgotten =
            (fronts.collect::<Vec<_>>(), mem::replace(&mut *catalog, Catalog::new(seats)));
        // Closing a large state takes long.
        drop(catalog);
        drop(forgotten);
    }

    pub fn report(&self) -> Report {
        let catalog = self.catalog.lock();
        let evicted = self.evicted.load(Relaxed);
        Report { scripts: catalog.count(), evicted, lua_bytes: catalog.seats.used_bytes() }
    }

    fn examine(
        &self,
        at: usize,
        source: &[u8],
        memory_limit: usize,
    ) -> Result<(Arc<[u8]>, Examined), String> {
        let last = self.fronts[at].lock().examined.take_if(|(last, _)| **last == *source);
        last.map_or_else(|| Ok((source.into(), self.examiner.examine(source, memory_limit)?)), Ok)
    }

    fn get_from_front(&self, at: usize, name: Name<'_>) -> Option<Arc<LocalScript>> {
        self.fronts[at].lock().get(name, self.clock.load(Relaxed))
    }

    fn get_from_catalog(&self, at: usize, sha: &Sha) -> Option<Arc<LocalScript>> {
        self.catalog.lock().get(sha).map(|entry| self.use_entry(at, entry))
    }

    fn use_entry(&self, at: usize, entry: &mut Entry) -> Arc<LocalScript> {
        let script = self.hold(at, entry);
        self.fronts[at].lock().note_use(&script, self.clock.load(Relaxed));
        script
    }

    /// Puts a script in a loop's front, unless it is there.
    fn hold(&self, at: usize, entry: &mut Entry) -> Arc<LocalScript> {
        if let Some((_, script)) = entry.holders.iter().find(|(holder, _)| *holder == at) {
            return script.clone();
        }
        let script = self.fronts[at].lock().add(entry.script.clone());
        entry.holders.push((at, script.clone()));
        script
    }
}

/// A state may come to hold the code of all the scripts, so together they must fit its limit.
fn admit(
    catalog: &Catalog,
    sha: Sha,
    (source, examined): (Arc<[u8]>, Examined),
    memory_limit: usize,
) -> Result<Script, String> {
    if memory_limit != 0 && catalog.code_bytes() + examined.code_bytes > memory_limit {
        return Err(compile_error("not enough memory"));
    }
    Ok(Script::new(sha, source, examined, catalog.seats.clone()))
}
