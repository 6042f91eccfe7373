//! The dict behind a large set, hash or sorted set.
//!
//! A snapshot takes a table's dict in constant time, by sharing it, and reads it with no lock. While
//! it does, writes go to an *overlay*: a second dict of the members that have changed, with a
//! tombstone for each that was removed. Afterwards the overlay is folded back, a little at a time.

use std::{iter::Peekable, sync::Arc};

use either::Either;

use crate::{
    allocator::Pages,
    boxed::allocated,
    dict::{self, Entry, HeapSize, MAX_INLINE_BYTES, Payload},
    position::Seed,
};

type Dict = dict::Dict<Box<[u8]>>;

const TOMBSTONE: u8 = 1;
/// A write folds this many entries back, so the overlay shrinks even if nothing else folds it.
const FOLDED_PER_WRITE: usize = 2;

/// Maps names to byte strings: a field's value, a member's score, or nothing.
pub struct MemberTable {
    seed: Seed,
    len: usize,
    base: Arc<Dict>,
    overlay: Dict,
}

pub struct Member<'a> {
    pub hash: u32,
    pub name: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> From<Entry<'a, Box<[u8]>>> for Member<'a> {
    #[inline]
    fn from(entry: Entry<'a, Box<[u8]>>) -> Self {
        Self {
            hash: entry.hash,
            name: entry.key,
            value: entry.handle.map_or(entry.inline, |long| long),
        }
    }
}

#[inline]
fn unless_tombstone(entry: Entry<'_, Box<[u8]>>) -> Option<Member<'_>> {
    (entry.tag != TOMBSTONE).then(|| entry.into())
}

impl HeapSize for MemberTable {
    fn heap_size(&self) -> usize {
        allocated(size_of::<Self>())
            + allocated(size_of::<Dict>() + 2 * size_of::<usize>())
            + self.base.heap_size()
            + self.overlay.heap_size()
    }
}

/// A copy lasts, so it shares nothing.
impl Clone for MemberTable {
    fn clone(&self) -> Self {
        Self { base: Arc::new(Dict::clone(&self.base)), ..self.share() }
    }
}

impl MemberTable {
    pub fn new(seed: &Seed) -> Self {
        Self { seed: *seed, len: 0, base: Arc::default(), overlay: Dict::EMPTY }
    }

    /// No name may repeat.
    pub fn of(
        members: impl Iterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        seed: &Seed,
    ) -> Self {
        let mut table = Self::new(seed);
        members.for_each(|(name, value)| _ = table.insert(name.as_ref(), value.as_ref()));
        table
    }

    /// The table as it is now, for a reader that will soon drop it.
    pub fn share(&self) -> Self {
        Self { base: self.base.clone(), overlay: self.overlay.clone(), ..*self }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[cfg(test)]
    pub fn is_rehashing(&self) -> bool {
        self.base.is_rehashing()
    }

    pub fn hash_of(&self, name: &[u8]) -> u32 {
        self.seed.hash(name)
    }

    /// There is nearly always one at most.
    #[inline]
    pub fn with_hash(&self, hash: u32) -> impl Iterator<Item = Member<'_>> {
        self.base.fetch_bucket(hash);
        let has_hash = move |entry: &Entry<'_, _>| entry.hash == hash;
        let is_unchanged = |it: &Entry<'_, _>| {
            self.overlay.is_empty() || self.overlay.find(it.hash, it.key).is_err()
        };
        let unchanged = self.base.iter_from(hash).take_while(has_hash).filter(is_unchanged);
        unchanged
            .chain(self.overlay.iter_from(hash).take_while(has_hash))
            .filter_map(unless_tombstone)
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.find(self.seed.hash(name), name).map(|member| member.value)
    }

    /// Tells whether the name is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        !self.change(self.hash_of(name), name, Some(value))
    }

    /// Tells whether the name was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.change(self.hash_of(name), name, None)
    }

    /// Starts to fetch a member into the cache, and returns its hash.
    pub fn prepare(&self, name: &[u8]) -> u32 {
        let hash = self.hash_of(name);
        self.base.fetch_bucket(hash);
        hash
    }

    pub fn remove_prepared(&mut self, hash: u32, name: &[u8]) {
        self.change(hash, name, None);
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        self.iter_from(0)
    }

    /// The members whose hash is at least `hash`, in ascending order of hash.
    pub fn iter_from(&self, hash: u32) -> impl Iterator<Item = Member<'_>> {
        let base = self.base.iter_from(hash);
        if self.overlay.is_empty() {
            return Either::Left(base.map(Member::from));
        }
        let unchanged = base.filter(|entry| self.overlay.find(entry.hash, entry.key).is_err());
        let changed = self.overlay.iter_from(hash).filter_map(unless_tombstone);
        Either::Right(merge(unchanged.map(Member::from).peekable(), changed.peekable()))
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Member<'_>> {
        let draw = || {
            if rng.usize(..self.base.len() + self.overlay.len()) < self.overlay.len() {
                return unless_tombstone(self.overlay.entry(self.overlay.random(rng)?));
            }
            let entry = self.base.entry(self.base.random(rng)?);
            self.overlay.find(entry.hash, entry.key).is_err().then(|| entry.into())
        };
        std::iter::repeat_with(draw).take_while(|_| self.len > 0).flatten().next()
    }

    /// Folds up to `count` entries of the overlay back, and tells whether more can be folded.
    pub fn fold(&mut self, count: usize) -> bool {
        let Some(base) = Arc::get_mut(&mut self.base) else { return false };
        // Taking them in order would leave the overlay's buckets lopsided and slow to search.
        let mut rng = fastrand::Rng::with_seed(self.overlay.len() as u64);
        for _ in 0..count {
            let Some(place) = self.overlay.random(&mut rng) else { break };
            let entry = self.overlay.entry(place);
            put(base, entry.hash, entry.key, unless_tombstone(entry).map(|member| member.value));
            self.overlay.remove(place);
        }
        !self.overlay.is_empty()
    }

    /// `from` and the result are hashes. It passes over a table that a snapshot shares.
    pub fn defragment(&mut self, from: u64, pages: &mut Pages) -> Option<u64> {
        let base = Arc::get_mut(&mut self.base)?;
        base.defragment(u32::try_from(from).ok()?, pages).map(u64::from)
    }

    #[inline]
    fn find(&self, hash: u32, name: &[u8]) -> Option<Member<'_>> {
        if !self.overlay.is_empty()
            && let Ok(place) = self.overlay.find(hash, name)
        {
            return unless_tombstone(self.overlay.entry(place));
        }
        Some(self.base.entry(self.base.find_cold(hash, name).ok()?).into())
    }

    /// Tells whether the name was there.
    fn change(&mut self, hash: u32, name: &[u8], value: Option<&[u8]>) -> bool {
        let existed = match Arc::get_mut(&mut self.base) {
            Some(base) if self.overlay.is_empty() => put(base, hash, name, value),
            _ => self.change_in_overlay(hash, name, value),
        };
        self.len = self.len + usize::from(value.is_some()) - usize::from(existed);
        existed
    }

    #[cold]
    fn change_in_overlay(&mut self, hash: u32, name: &[u8], value: Option<&[u8]>) -> bool {
        let former = self.find(hash, name).map(|member| member.value);
        let existed = former.is_some();
        if former != value {
            let tombstone = Payload { tag: TOMBSTONE, inline: [&[]; 2], handle: None };
            store(&mut self.overlay, hash, name, value.map_or(tombstone, payload));
        }
        self.fold(FOLDED_PER_WRITE);
        existed
    }
}

fn payload(value: &[u8]) -> Payload<'_, Box<[u8]>> {
    if value.len() <= MAX_INLINE_BYTES {
        Payload { tag: 0, inline: [value, &[]], handle: None }
    } else {
        Payload { tag: 0, inline: [&[]; 2], handle: Some(value.into()) }
    }
}

/// Sets or removes a member, and tells whether it was there.
fn put(dict: &mut Dict, hash: u32, name: &[u8], value: Option<&[u8]>) -> bool {
    match value {
        Some(value) => store(dict, hash, name, payload(value)),
        None => dict.find_cold(hash, name).map(|place| dict.remove(place)).is_ok(),
    }
}

fn store(dict: &mut Dict, hash: u32, name: &[u8], payload: Payload<'_, Box<[u8]>>) -> bool {
    let found = dict.find_cold(hash, name);
    match found {
        Ok(place) if dict.overwrite(place, &payload) => {}
        Ok(place) => drop(dict.replace(place, payload)),
        Err(vacancy) => dict.insert(vacancy, hash, name, payload),
    }
    found.is_ok()
}

fn merge<'a>(
    mut left: Peekable<impl Iterator<Item = Member<'a>>>,
    mut right: Peekable<impl Iterator<Item = Member<'a>>>,
) -> impl Iterator<Item = Member<'a>> {
    std::iter::from_fn(move || {
        let bound = right.peek().map_or(u32::MAX, |member| member.hash);
        left.next_if(|member| member.hash <= bound).or_else(|| right.next())
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    type Model = BTreeMap<Vec<u8>, Vec<u8>>;

    fn check(table: &MemberTable, model: &Model) {
        assert!(table.iter().is_sorted_by_key(|member| member.hash));
        assert_eq!((table.len(), table.iter().count()), (model.len(), model.len()));
        assert!(table.iter().all(|member| model[member.name] == member.value));
    }

    #[test]
    fn a_share_stays_as_it_was_while_the_table_changes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut table = MemberTable::new(&Seed::from_phrase(b"test").masked(0xFF80_0000));
        let mut model = Model::new();
        for round in 0..60 {
            let share = (round % 3 != 0).then(|| (table.share(), model.clone()));
            for _ in 0..rng.usize(..600) {
                let (name, value) = (rng.u32(..900).to_be_bytes(), vec![7; rng.usize(..300)]);
                if rng.u32(..10) > round % 10 {
                    let is_new = model.insert(name.into(), value.clone()).is_none();
                    assert_eq!(table.insert(&name, &value), is_new);
                } else {
                    assert_eq!(table.remove(&name), model.remove(&name[..]).is_some());
                }
                assert_eq!(table.get(&name), model.get(&name[..]).map(|value| &value[..]));
                assert!(
                    table.random(&mut rng).is_some_and(|it| model[it.name] == it.value)
                        || model.is_empty()
                );
            }
            check(&table, &model);
            share.inspect(|(share, then)| check(share, then));
        }
        assert!(!table.overlay.is_empty());
        while table.fold(10) {}
        assert_eq!((table.overlay.len(), table.base.len()), (0, model.len()));
        check(&table, &model);
    }
}
