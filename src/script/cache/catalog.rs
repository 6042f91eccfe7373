//! All the cached scripts, and which of them is the next to go.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use super::{
    front::{LocalScript, Stamp},
    script::Script,
    seats::Seats,
};
use crate::script::sha::Sha;

/// Of the scripts that only EVAL has brought, the least recently used goes to make room.
const MAX_PASSING_SCRIPTS: usize = 500;

pub struct Catalog {
    pub seats: Arc<Seats>,
    entries: HashMap<Sha, Entry>,
    /// Each under a stamp that is no later than its last use. Uses do not come here to say so.
    passing: BTreeSet<(Stamp, Sha)>,
    /// The sum over all the scripts.
    code_bytes: usize,
}

pub struct Entry {
    pub script: Arc<Script>,
    /// The loops whose fronts have it.
    pub holders: Vec<(usize, Arc<LocalScript>)>,
    /// Its place among the passing scripts. `None` if it stays until a flush.
    filed_under: Option<Stamp>,
}

impl Catalog {
    pub fn new(seats: Arc<Seats>) -> Self {
        Self { seats, entries: HashMap::new(), passing: BTreeSet::new(), code_bytes: 0 }
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn code_bytes(&self) -> usize {
        self.code_bytes
    }

    pub fn get(&mut self, sha: &Sha) -> Option<&mut Entry> {
        self.entries.get_mut(sha)
    }

    /// It must be new. With a stamp it is a passing script.
    pub fn add(&mut self, script: Script, filed_under: Option<Stamp>) -> &mut Entry {
        let sha = script.sha;
        self.code_bytes += script.code_bytes;
        self.passing.extend(filed_under.map(|stamp| (stamp, sha)));
        let entry = Entry { script: Arc::new(script), holders: Vec::new(), filed_under };
        self.entries.entry(sha).or_insert(entry)
    }

    /// Keeps a script until a flush, if it is there.
    pub fn keep(&mut self, sha: &Sha) -> Option<Arc<Script>> {
        let entry = self.entries.get_mut(sha)?;
        if let Some(stamp) = entry.filed_under.take() {
            self.passing.remove(&(stamp, *sha));
        }
        Some(entry.script.clone())
    }

    /// Takes out the least recently used of the passing scripts, if there is no room for another.
    pub fn make_room(&mut self) -> Option<Entry> {
        if self.passing.len() < MAX_PASSING_SCRIPTS {
            return None;
        }
        // The loops go on using scripts meanwhile, so the search needs a bound.
        for _ in 0..MAX_PASSING_SCRIPTS {
            let &(filed_under, sha) = self.passing.first()?;
            let entry = self.entries.get_mut(&sha)?;
            let last_use = entry.holders.iter().map(|(_, local)| local.last_use()).max();
            let Some(later) = last_use.filter(|&stamp| stamp > filed_under) else { break };
            entry.filed_under = Some(later);
            self.passing.pop_first();
            self.passing.insert((later, sha));
        }
        let entry = self.entries.remove(&self.passing.pop_first()?.1)?;
        self.code_bytes -= entry.script.code_bytes;
        Some(entry)
    }
}
