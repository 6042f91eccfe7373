//! The dict behind a large set, hash or sorted set.

use super::MAX_INLINE_BYTES;
use crate::{
    dict::{Dict, Entry, HeapSize, Payload},
    position::Seed,
};

/// Maps names to byte strings: a field's value, a member's score, or nothing.
#[derive(Clone)]
pub struct MemberTable {
    seed: Seed,
    dict: Dict<Box<[u8]>>,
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

impl HeapSize for MemberTable {
    fn heap_size(&self) -> usize {
        size_of::<Self>() + self.dict.heap_size()
    }
}

impl MemberTable {
    pub fn new(seed: &Seed) -> Self {
        Self { seed: *seed, dict: Dict::default() }
    }

    pub fn len(&self) -> usize {
        self.dict.len()
    }

    #[cfg(test)]
    pub fn is_rehashing(&self) -> bool {
        self.dict.is_rehashing()
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let place = self.dict.find(self.seed.hash(name), name).ok()?;
        Some(Member::from(self.dict.entry(place)).value)
    }

    /// Tells whether the name is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let payload = if value.len() <= MAX_INLINE_BYTES {
            Payload { tag: 0, inline: value, handle: None }
        } else {
            Payload { tag: 0, inline: &[], handle: Some(value.into()) }
        };
        let hash = self.seed.hash(name);
        let found = self.dict.find(hash, name);
        match found {
            Ok(place) => drop(self.dict.replace(place, payload)),
            Err(vacancy) => self.dict.insert(vacancy, hash, name, payload),
        }
        found.is_err()
    }

    /// Tells whether the name was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.dict.find(self.seed.hash(name), name).map(|place| self.dict.remove(place)).is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        self.iter_from(0)
    }

    /// The members whose hash is at least `hash`, in ascending order of hash.
    pub fn iter_from(&self, hash: u32) -> impl Iterator<Item = Member<'_>> {
        self.dict.iter_from(hash).map(Member::from)
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Member<'_>> {
        self.dict.random(rng).map(|place| self.dict.entry(place).into())
    }
}
