//! A keyspace beside a plain model of it, and the writes that churn both.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastrand::Rng;

use crate::{
    clock::{Clock, Timestamp},
    config::Config,
    keyspace::{Access, DbIndex, Keyspace, Outcome, Survey},
    position::Seed,
    testing::{ManualClock, keyspace, lock_all},
    value::{Hash, MemberTable, Rules, Set, SortedSet, Type, Value},
};

/// The key of the collection, when one is scanned.
pub const COLLECTION: &[u8] = b"collection";

pub type Name = Vec<u8>;

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub shards: usize,
    /// The type of the collection that is scanned, or `None` for the keys.
    pub collection: Option<Type>,
    pub prefix: &'static str,
    /// The bits of the hash that are kept. With few, entries tie.
    pub hash_mask: u32,
}

#[derive(Clone, Copy)]
pub struct Facts {
    /// A key's type. Members have that of their collection.
    pub kind: Type,
    /// A field's value or a member's score.
    pub number: u32,
    pub deadline: Option<i64>,
}

pub struct World {
    pub scenario: Scenario,
    pub rng: Rng,
    pub rules: Rules,
    pub keyspace: Keyspace,
    clock: Arc<ManualClock>,
    /// The entries that are alive.
    pub model: BTreeMap<Name, Facts>,
    /// The entries that have been absent, or of another type, at some time since this was cleared.
    pub interrupted: BTreeSet<Name>,
    /// The size toward which the writes drive the model.
    target_len: usize,
}

impl World {
    pub fn new(scenario: Scenario) -> Self {
        let seed = Seed::from_phrase(&scenario.seed.to_le_bytes()).masked(scenario.hash_mask);
        let clock = Arc::default();
        Self {
            scenario,
            rng: Rng::with_seed(scenario.seed),
            rules: Rules { seed, limits: Config::default().compact },
            keyspace: keyspace(scenario.shards, seed, &clock),
            clock,
            model: BTreeMap::new(),
            interrupted: BTreeSet::new(),
            target_len: 0,
        }
    }

    pub fn random_name(&mut self) -> Name {
        let id = self.rng.u32(..6000);
        // Long names fill a slice sooner, and the longest lie outside their bucket.
        let padding = "-".repeat([100, 3000].get(id as usize % 64).map_or(0, |&len| len));
        format!("{}{id}{padding}", self.scenario.prefix).into_bytes()
    }

    pub fn resize_to(&mut self, len: usize) {
        self.target_len = len;
        while self.model.len() != len {
            self.write();
        }
    }

    /// Leaves what would fit a compact collection.
    pub fn keep_a_few_short_names(&mut self) {
        self.resize_to(self.model.len().min(60));
        let long: Vec<Name> = self.model.keys().filter(|name| name.len() > 64).cloned().collect();
        long.into_iter().for_each(|name| self.remove(name));
    }

    /// Makes some changes of every kind.
    pub fn churn(&mut self) {
        match self.rng.u32(..200) {
            0..4 => self.target_len = [0, 30, 100, 700, 2500][self.rng.usize(..5)],
            4..12 => self.advance_clock(),
            12..16 => self.run_some_upkeep(),
            17..20 => self.switch_index(),
            16 => self.move_to(self.keyspace.layout().shard_count()),
            _ => {}
        }
        let burst = if self.rng.u32(..30) == 0 { 400 } else { 3 };
        (0..self.rng.u32(..burst)).for_each(|_| self.write());
    }

    pub fn is_compact(&self) -> bool {
        let mut access = lock_all(&self.keyspace);
        let encoding = access.get(COLLECTION).map(|item| item.value().encoding(&self.rules.limits));
        matches!(encoding, Some("listpack" | "intset"))
    }

    pub fn is_rehashing(&self) -> bool {
        let mut access = lock_all(&self.keyspace);
        let table = access.get(COLLECTION).and_then(|item| item.value().table());
        table
            .map(MemberTable::is_rehashing)
            .unwrap_or_else(|| access.report(DbIndex::default()).rehashing_dicts > 0)
    }

    fn write(&mut self) {
        let name = self.random_name();
        let shrinks = (self.model.len() > self.target_len) != (self.rng.u32(..8) == 0);
        let victim = self
            .model
            .range(name.clone()..)
            .chain(&self.model)
            .next()
            .map(|(name, _)| name.clone());
        match victim.filter(|_| shrinks) {
            Some(victim) => self.remove(victim),
            None => {
                let kind = self
                    .scenario
                    .collection
                    .unwrap_or([Type::String, Type::String, Type::Set][self.rng.usize(..3)]);
                let expires = self.scenario.collection.is_none() && self.rng.u32(..4) == 0;
                let deadline = expires.then(|| self.clock.unix_millis() + self.rng.i64(0..20));
                let facts = Facts { kind, number: self.rng.u32(..100), deadline };
                self.store(&mut lock_all(&self.keyspace), &name, facts);
                if self.model.insert(name.clone(), facts).is_some_and(|former| former.kind != kind)
                {
                    self.interrupted.insert(name);
                }
            }
        }
    }

    fn store(&self, access: &mut Access<'_>, name: &[u8], facts: Facts) {
        let (rules, deadline) = (&self.rules, facts.deadline.map(Timestamp));
        let Some(collection) = self.scenario.collection else {
            return match facts.kind {
                Type::Set => access
                    .entry(name)
                    .set(Value::Set(Set::from_members([b"member"], rules)), deadline),
                _ => access.entry(name).set_string(&vec![0; facts.number as usize * 2], deadline),
            };
        };
        let (entry, value) = (access.entry(COLLECTION), facts.number.to_string());
        match collection {
            Type::Set => entry.upsert(|set: &mut Set| Outcome::changed(set.insert(name, rules))),
            Type::Hash => entry.upsert(|hash: &mut Hash| {
                Outcome::changed(hash.insert(name, value.as_bytes(), rules))
            }),
            _ => entry.upsert(|set: &mut SortedSet| {
                set.put(name, set.view().score(name), facts.number.into(), rules);
                Outcome::changed(true)
            }),
        }
        .unwrap();
    }

    fn remove(&mut self, name: Name) {
        let mut access = lock_all(&self.keyspace);
        let removed = match self.scenario.collection {
            None => Ok(access.entry(&name).remove()),
            Some(Type::Set) => {
                access.entry(COLLECTION).upsert(|set: &mut Set| Outcome::changed(set.remove(&name)))
            }
            Some(Type::Hash) => access
                .entry(COLLECTION)
                .upsert(|hash: &mut Hash| Outcome::changed(hash.remove(&name))),
            Some(_) => access
                .entry(COLLECTION)
                .upsert(|set: &mut SortedSet| Outcome::changed(set.remove(&name))),
        };
        assert!(removed.unwrap());
        self.model.remove(&name);
        self.interrupted.insert(name);
    }

    fn advance_clock(&mut self) {
        self.clock.advance(1);
        let now = self.clock.unix_millis();
        let expired = self
            .model
            .extract_if(.., |_, facts| facts.deadline.is_some_and(|deadline| deadline < now));
        self.interrupted.extend(expired.map(|(name, _)| name));
    }

    /// Mostly on, and half of those times left for upkeep to build.
    pub fn switch_index(&mut self) {
        let config =
            Config::from_args(["--prefix-index", if self.rng.u32(..4) > 0 { "yes" } else { "no" }])
                .unwrap();
        lock_all(&self.keyspace).configure(&config);
        if self.rng.bool() {
            while Survey::of(&self.keyspace).total.tables.unbuilt_indexes > 0 {
                self.run_some_upkeep();
            }
        }
    }

    pub fn is_indexed(&self) -> bool {
        self.keyspace.lock_nothing().has_prefix_index()
            && Survey::of(&self.keyspace).total.tables.unbuilt_indexes == 0
    }

    fn run_some_upkeep(&mut self) {
        let mut access = lock_all(&self.keyspace);
        for shard in self.keyspace.layout().shards() {
            self.keyspace.stripes_to_keep_up(shard).for_each(|stripe| _ = access.upkeep(stripe));
        }
    }

    /// Loads the same entries afresh, as a restart would. A small collection becomes compact.
    pub fn move_to(&mut self, shards: usize) {
        self.keyspace = keyspace(shards, self.rules.seed, &self.clock);
        let mut access = lock_all(&self.keyspace);
        self.model.iter().for_each(|(name, facts)| self.store(&mut access, name, *facts));
    }
}
