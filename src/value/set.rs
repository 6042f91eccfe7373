//! Sets.

use std::ops::Deref;

use either::Either;
use smallvec::SmallVec;

use super::{MemberTable, Rules, Sample, pack::Pack, sample::index_below};
use crate::{
    boxed::{allocated, edit},
    dict::HeapSize,
    number::parse_integer,
};

#[derive(Clone)]
pub enum Set {
    /// In ascending order.
    Integers(Box<[i64]>),
    /// In order of insertion.
    Compact(Pack),
    Table(Box<MemberTable>),
}

/// A member's bytes, which for an integer are stored nowhere.
pub enum Name<'a> {
    Stored(&'a [u8]),
    Printed(SmallVec<[u8; 20]>),
}

impl Name<'_> {
    pub fn print(integer: &i64) -> Self {
        Self::Printed(itoa::Buffer::new().format(*integer).as_bytes().into())
    }
}

impl Deref for Name<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Printed(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for Name<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Name<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Name<'_> {}

impl std::hash::Hash for Name<'_> {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}

impl Default for Set {
    fn default() -> Self {
        Self::Integers(Box::default())
    }
}

impl HeapSize for Set {
    fn heap_size(&self) -> usize {
        match self {
            Self::Integers(integers) => allocated(size_of_val(&**integers)),
            Self::Compact(pack) => pack.heap_size(),
            Self::Table(table) => table.heap_size(),
        }
    }
}

impl Set {
    pub fn from_members(members: impl IntoIterator<Item: AsRef<[u8]>>, rules: &Rules) -> Self {
        let mut set = Self::default();
        for member in members {
            set.insert(member.as_ref(), rules);
        }
        set
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Integers(integers) => integers.len(),
            Self::Compact(pack) => pack.len(),
            Self::Table(table) => table.len(),
        }
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => index_of(integers, member).is_some(),
            Self::Compact(pack) => pack.iter().any(|item| item == member),
            Self::Table(table) => table.get(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Name<'_>> {
        let stored = match self {
            Self::Integers(integers) => return Either::Left(integers.iter().map(Name::print)),
            Self::Compact(pack) => Either::Left(pack.iter()),
            Self::Table(table) => Either::Right(table.iter().map(|member| member.name)),
        };
        Either::Right(stored.map(Name::Stored))
    }

    /// Prepares for one command that brings `count` members, starting with `first`.
    pub fn expect(&mut self, count: usize, first: &[u8], rules: &Rules) {
        let fits_integers = count <= rules.limits.intset_entries;
        let fits_pack = count <= rules.limits.set.entries;
        match self {
            Self::Integers(none)
                if none.is_empty() && !(fits_integers && parse_integer(first).is_some()) =>
            {
                *self = Self::Compact(Pack::default());
                self.expect(count, first, rules);
            }
            Self::Integers(_) if !fits_integers => self.convert_to_table(rules),
            Self::Compact(_) if !fits_pack => self.convert_to_table(rules),
            _ => {}
        }
    }

    /// Tells whether the member is new.
    pub fn insert(&mut self, member: &[u8], rules: &Rules) -> bool {
        let limit = rules.limits.set;
        let fits_pack = self.len() < limit.entries && member.len() <= limit.item_bytes;
        match self {
            Self::Table(table) => return table.insert(member, &[]),
            Self::Integers(integers) if let Some(integer) = parse_integer(member) => {
                let Err(index) = integers.binary_search(&integer) else { return false };
                edit(integers, integers.len() + 1, |integers| integers.insert(index, integer));
                if integers.len() > rules.limits.intset_entries {
                    self.convert_to_table(rules);
                }
            }
            Self::Compact(pack) if pack.iter().any(|item| item == member) => return false,
            Self::Compact(pack) if fits_pack => pack.push(member),
            Self::Integers(_) | Self::Compact(_) => {
                if fits_pack && self.iter().all(|name| name.len() <= limit.item_bytes) {
                    *self = Self::Compact(self.iter().collect());
                } else {
                    self.convert_to_table(rules);
                }
                return self.insert(member, rules);
            }
        }
        true
    }

    /// Tells whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => index_of(integers, member)
                .map(|index| edit(integers, 0, |all| all.remove(index)))
                .is_some(),
            Self::Compact(pack) => {
                pack.find(|item| item == member).map(|at| pack.remove(at, 1)).is_some()
            }
            Self::Table(table) => table.remove(member),
        }
    }

    fn convert_to_table(&mut self, rules: &Rules) {
        let mut table = MemberTable::new(&rules.seed);
        for member in self.iter() {
            table.insert(&member, &[]);
        }
        *self = Self::Table(Box::new(table));
    }
}

fn index_of(integers: &[i64], member: &[u8]) -> Option<usize> {
    integers.binary_search(&parse_integer(member)?).ok()
}

impl Sample for Set {
    type Entry<'a> = Name<'a>;

    fn population(&self) -> usize {
        self.len()
    }

    fn entries(&self) -> impl Iterator<Item = Name<'_>> {
        self.iter()
    }

    fn name<'e>(entry: &'e Name<'_>) -> &'e [u8] {
        entry
    }

    fn random(&self, rng: &mut fastrand::Rng) -> Option<Name<'_>> {
        match self {
            Self::Integers(integers) => Some(Name::print(&integers[index_below(self.len(), rng)?])),
            Self::Compact(pack) => pack.iter().nth(index_below(self.len(), rng)?).map(Name::Stored),
            Self::Table(table) => table.random(rng).map(|member| Name::Stored(member.name)),
        }
    }
}
