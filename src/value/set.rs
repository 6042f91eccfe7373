//! Sets.

use either::Either;

use super::{
    element::Element,
    integers::{Integers, IntegersRef},
    member_table::MemberTable,
    pack::{Pack, PackRef},
    rules::{Rules, Standing, stays_packed},
    sample::{Sample, index_below},
    text::Text,
};
use crate::{dict::HeapSize, number::parse_integer};

#[derive(Clone)]
pub enum Set {
    Integers(Integers),
    /// In order of insertion.
    Packed(Pack, Standing),
    Table(Box<MemberTable>),
}

#[derive(Clone, Copy)]
pub enum SetRef<'a> {
    Integers(IntegersRef<'a>),
    Packed(PackRef<'a>, Standing),
    Table(&'a MemberTable),
}

impl Default for Set {
    fn default() -> Self {
        Self::Integers(Integers::default())
    }
}

impl Default for SetRef<'_> {
    fn default() -> Self {
        Self::Integers(IntegersRef::default())
    }
}

impl HeapSize for Set {
    fn heap_size(&self) -> usize {
        match self {
            Self::Integers(integers) => integers.heap_size(),
            Self::Packed(pack, _) => pack.heap_size(),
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

    #[inline]
    pub fn view(&self) -> SetRef<'_> {
        match self {
            Self::Integers(integers) => SetRef::Integers(integers.view()),
            Self::Packed(pack, standing) => SetRef::Packed(pack.view(), *standing),
            Self::Table(table) => SetRef::Table(table),
        }
    }

    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Prepares for one command that brings `count` members, starting with `first`.
    pub fn expect(&mut self, count: usize, first: &[u8], rules: &Rules) {
        let fits_integers = count <= rules.limits.intset_entries;
        match self {
            Self::Integers(none)
                if none.view().len() == 0 && !(fits_integers && parse_integer(first).is_some()) =>
            {
                *self = Self::Packed(Pack::default(), Standing::Compact);
                self.expect(count, first, rules);
            }
            Self::Integers(_) if !fits_integers => self.outgrow(0, rules),
            Self::Packed(..) if count > rules.limits.set.entries => self.outgrow(0, rules),
            _ => {}
        }
    }

    /// Tells whether the member is new.
    pub fn insert(&mut self, member: &[u8], rules: &Rules) -> bool {
        let limit = rules.limits.set;
        let is_compact = self.len() < limit.entries && member.len() <= limit.item_bytes;
        match (&mut *self, Element::of(member)) {
            (Self::Table(table), _) => return table.insert(member, &[]),
            (Self::Integers(integers), Element::Integer(integer)) => {
                let is_new = integers.insert(integer);
                if is_new && self.len() > rules.limits.intset_entries {
                    self.outgrow(0, rules);
                }
                return is_new;
            }
            (Self::Integers(integers), _) => {
                let is_short = |it| Text::print(it).len() <= limit.item_bytes;
                if is_compact && integers.view().iter().all(is_short) {
                    let pack = integers.view().iter().map(Element::Integer).collect();
                    *self = Self::Packed(pack, Standing::Compact);
                } else {
                    self.outgrow(member.len(), rules);
                }
            }
            (Self::Packed(pack, _), element) if pack.iter().any(|it| it == element) => {
                return false;
            }
            (Self::Packed(_, Standing::Compact), _) if is_compact => {}
            (Self::Packed(..), _) => self.outgrow(member.len(), rules),
        }
        match self {
            Self::Packed(pack, _) => pack.push(Element::of(member)),
            _ => return self.insert(member, rules),
        }
        true
    }

    /// Tells whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => parse_integer(member).is_some_and(|it| integers.remove(it)),
            Self::Packed(pack, _) => {
                let element = Element::of(member);
                pack.view().find(|it| it == element).map(|at| pack.remove(at, 1)).is_some()
            }
            Self::Table(table) => table.remove(member),
        }
    }

    /// It is no longer compact, and has room for a member of `more_bytes`.
    fn outgrow(&mut self, more_bytes: usize, rules: &Rules) {
        if let Self::Integers(integers) = self {
            let pack = integers.view().iter().map(Element::Integer).collect();
            *self = Self::Packed(pack, Standing::Outgrown);
        }
        if let Self::Packed(pack, standing) = self {
            *standing = Standing::Outgrown;
            if !stays_packed(pack.len() + 1, pack.end() + more_bytes) {
                let members = pack.iter().map(|it| (it.text(), []));
                *self = Self::Table(Box::new(MemberTable::of(members, &rules.seed)));
            }
        }
    }
}

impl<'a> SetRef<'a> {
    pub fn to_set(self) -> Set {
        match self {
            Self::Integers(integers) => Set::Integers(integers.to_integers()),
            Self::Packed(pack, standing) => Set::Packed(pack.to_pack(), standing),
            Self::Table(table) => Set::Table(Box::new(table.clone())),
        }
    }

    pub fn len(self) -> usize {
        match self {
            Self::Integers(integers) => integers.len(),
            Self::Packed(pack, _) => pack.len(),
            Self::Table(table) => table.len(),
        }
    }

    pub fn contains(self, member: &[u8]) -> bool {
        match self {
            Self::Integers(all) => parse_integer(member).is_some_and(|it| all.search(it).is_ok()),
            Self::Packed(pack, _) => {
                let element = Element::of(member);
                pack.iter().any(|it| it == element)
            }
            Self::Table(table) => table.get(member).is_some(),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Text<'a>> {
        let stored = match self {
            Self::Integers(integers) => return Either::Left(integers.iter().map(Text::print)),
            Self::Packed(pack, _) => Either::Left(pack.iter().map(Element::text)),
            Self::Table(table) => Either::Right(table.iter().map(|it| Text::Stored(it.name))),
        };
        Either::Right(stored)
    }
}

impl<'a> Sample<'a> for SetRef<'a> {
    type Value = ();

    fn population(self) -> usize {
        self.len()
    }

    fn entries(self) -> impl Iterator<Item = (Text<'a>, ())> {
        self.iter().map(|member| (member, ()))
    }

    fn random(self, rng: &mut fastrand::Rng) -> Option<(Text<'a>, ())> {
        let member = match self {
            Self::Integers(integers) => Text::print(integers.get(index_below(self.len(), rng)?)),
            Self::Packed(pack, _) => pack.skip(index_below(self.len(), rng)?).at(0).text(),
            Self::Table(table) => Text::Stored(table.random(rng)?.name),
        };
        Some((member, ()))
    }
}
