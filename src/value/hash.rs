//! Hashes.

use either::Either;

use super::{
    element::Element,
    member_table::MemberTable,
    pack::{Pack, PackRef},
    rules::{Rules, Standing, stays_packed},
    sample::{Sample, index_below},
    text::Text,
};
use crate::dict::HeapSize;

#[derive(Clone)]
pub enum Hash {
    /// Fields and values in turn, in order of insertion.
    Packed(Pack, Standing),
    Table(Box<MemberTable>),
}

#[derive(Clone, Copy)]
pub enum HashRef<'a> {
    Packed(PackRef<'a>, Standing),
    Table(&'a MemberTable),
}

impl Default for Hash {
    fn default() -> Self {
        Self::Packed(Pack::default(), Standing::Compact)
    }
}

impl Default for HashRef<'_> {
    fn default() -> Self {
        Self::Packed(PackRef::default(), Standing::Compact)
    }
}

impl HeapSize for Hash {
    fn heap_size(&self) -> usize {
        match self {
            Self::Packed(pack, _) => pack.heap_size(),
            Self::Table(table) => table.heap_size(),
        }
    }
}

impl Hash {
    #[inline]
    pub fn view(&self) -> HashRef<'_> {
        match self {
            Self::Packed(pack, standing) => HashRef::Packed(pack.view(), *standing),
            Self::Table(table) => HashRef::Table(table),
        }
    }

    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Prepares for one command that brings `count` fields.
    pub fn expect(&mut self, count: usize, rules: &Rules) {
        if let Self::Packed(_, standing) = self
            && count > rules.limits.hash.entries
        {
            *standing = Standing::Outgrown;
        }
    }

    /// Tells whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], rules: &Rules) -> bool {
        let (pack, standing) = match self {
            Self::Packed(pack, standing) => (pack, standing),
            Self::Table(table) => return table.insert(field, value),
        };
        let (name, limit) = (Element::of(field), rules.limits.hash);
        let found = locate(pack.view(), name);
        let entries = pack.len() / 2 + usize::from(found.is_none());
        if entries > limit.entries || field.len().max(value.len()) > limit.item_bytes {
            *standing = Standing::Outgrown;
        }
        if *standing == Standing::Outgrown
            && !stays_packed(entries, pack.end() + field.len() + value.len())
        {
            let table = MemberTable::of(self.view().iter(), &rules.seed);
            *self = Self::Table(Box::new(table));
            return self.insert(field, value, rules);
        }
        match found {
            Some((_, former)) => pack.replace(former, Element::of(value)),
            None => pack.insert_pair(pack.end(), name, Element::of(value)),
        }
        found.is_none()
    }

    /// Tells whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Self::Packed(pack, _) => {
                locate(pack.view(), Element::of(field)).map(|(at, _)| pack.remove(at, 2)).is_some()
            }
            Self::Table(table) => table.remove(field),
        }
    }
}

impl<'a> HashRef<'a> {
    pub fn to_hash(self) -> Hash {
        match self {
            Self::Packed(pack, standing) => Hash::Packed(pack.to_pack(), standing),
            Self::Table(table) => Hash::Table(Box::new(table.clone())),
        }
    }

    pub fn len(self) -> usize {
        match self {
            Self::Packed(pack, _) => pack.len() / 2,
            Self::Table(table) => table.len(),
        }
    }

    pub fn get(self, field: &[u8]) -> Option<Text<'a>> {
        match self {
            Self::Packed(pack, _) => {
                locate(pack, Element::of(field)).map(|(_, value)| pack.at(value).text())
            }
            Self::Table(table) => table.get(field).map(Text::Stored),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        match self {
            Self::Packed(pack, _) => {
                Either::Left(pack.pairs().map(|(field, value)| (field.text(), value.text())))
            }
            Self::Table(table) => Either::Right(
                table.iter().map(|field| (Text::Stored(field.name), Text::Stored(field.value))),
            ),
        }
    }
}

/// The offsets of a field and of its value.
fn locate(pack: PackRef<'_>, field: Element<'_>) -> Option<(usize, usize)> {
    let mut elements = pack.with_offsets();
    loop {
        let ((field_at, name), (value_at, _)) = elements.next().zip(elements.next())?;
        if name == field {
            return Some((field_at, value_at));
        }
    }
}

impl<'a> Sample<'a> for HashRef<'a> {
    type Value = Text<'a>;

    fn population(self) -> usize {
        self.len()
    }

    fn entries(self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        self.iter()
    }

    fn random(self, rng: &mut fastrand::Rng) -> Option<(Text<'a>, Text<'a>)> {
        match self {
            Self::Packed(pack, standing) => {
                Self::Packed(pack.skip(2 * index_below(self.len(), rng)?), standing).iter().next()
            }
            Self::Table(table) => {
                table.random(rng).map(|field| (Text::Stored(field.name), Text::Stored(field.value)))
            }
        }
    }
}
