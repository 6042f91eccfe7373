//! Hashes.

use either::Either;

use super::{MemberTable, Rules, Sample, pack::Pack, sample::index_below};
use crate::dict::HeapSize;

#[derive(Clone)]
pub enum Hash {
    /// Fields and values in turn, in order of insertion.
    Compact(Pack),
    Table(Box<MemberTable>),
}

impl Default for Hash {
    fn default() -> Self {
        Self::Compact(Pack::default())
    }
}

impl HeapSize for Hash {
    fn heap_size(&self) -> usize {
        match self {
            Self::Compact(pack) => pack.heap_size(),
            Self::Table(table) => table.heap_size(),
        }
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match self {
            Self::Compact(pack) => pack.len() / 2,
            Self::Table(table) => table.len(),
        }
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match self {
            Self::Compact(pack) => locate(pack, field).map(|(_, value)| pack.item_at(value)),
            Self::Table(table) => table.get(field),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        match self {
            Self::Compact(pack) => {
                let mut items = pack.iter();
                Either::Left(std::iter::from_fn(move || items.next().zip(items.next())))
            }
            Self::Table(table) => {
                Either::Right(table.iter().map(|field| (field.name, field.value)))
            }
        }
    }

    /// Prepares for one command that brings `count` fields.
    pub fn expect(&mut self, count: usize, rules: &Rules) {
        if count > rules.limits.hash.entries {
            self.convert(rules);
        }
    }

    /// Tells whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], rules: &Rules) -> bool {
        if field.len().max(value.len()) > rules.limits.hash.item_bytes {
            self.convert(rules);
        }
        let pack = match self {
            Self::Compact(pack) => pack,
            Self::Table(table) => return table.insert(field, value),
        };
        let found = locate(pack, field);
        match found {
            Some((_, former)) => pack.replace(former, value),
            None => [field, value].iter().for_each(|item| pack.push(item)),
        }
        self.expect(self.len(), rules);
        found.is_none()
    }

    /// Tells whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Self::Compact(pack) => locate(pack, field).map(|(at, _)| pack.remove(at, 2)).is_some(),
            Self::Table(table) => table.remove(field),
        }
    }

    fn convert(&mut self, rules: &Rules) {
        if let Self::Compact(_) = self {
            let mut table = MemberTable::new(&rules.seed);
            for (field, value) in self.iter() {
                table.insert(field, value);
            }
            *self = Self::Table(Box::new(table));
        }
    }
}

/// The offsets of a field and of its value.
fn locate(pack: &Pack, field: &[u8]) -> Option<(usize, usize)> {
    let mut items = pack.with_offsets();
    loop {
        let ((field_at, name), (value_at, _)) = items.next().zip(items.next())?;
        if name == field {
            return Some((field_at, value_at));
        }
    }
}

impl Sample for Hash {
    type Entry<'a> = (&'a [u8], &'a [u8]);

    fn population(&self) -> usize {
        self.len()
    }

    fn entries(&self) -> impl Iterator<Item = Self::Entry<'_>> {
        self.iter()
    }

    fn name<'e>(entry: &'e Self::Entry<'_>) -> &'e [u8] {
        entry.0
    }

    fn random(&self, rng: &mut fastrand::Rng) -> Option<Self::Entry<'_>> {
        match self {
            Self::Compact(_) => self.iter().nth(index_below(self.len(), rng)?),
            Self::Table(table) => table.random(rng).map(|field| (field.name, field.value)),
        }
    }
}
