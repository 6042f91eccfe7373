//! Walks a set, a hash or a sorted set.

use std::ops::{
    ControlFlow::{self, Continue},
    RangeInclusive,
};

use super::page::{Page, Stop};
use crate::{
    glob::Glob,
    keyspace::{Access, StripeIndex},
    number::format_double,
    position::Position,
    resp::Reply,
    value::{Hash, MemberTable, Set, Type, Value, ValueRef, WrongType, decode_score},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Columns {
    Names,
    NamesAndValues,
}

pub struct MemberWalk {
    key: Box<[u8]>,
    stripe: StripeIndex,
    expected: Type,
    columns: Columns,
}

impl MemberWalk {
    pub fn new(key: &[u8], expected: Type, columns: Columns) -> Self {
        Self { key: key.into(), stripe: StripeIndex::of_key(key), expected, columns }
    }

    pub fn stripe(&self) -> StripeIndex {
        self.stripe
    }

    pub fn values_per_entry(&self) -> usize {
        if self.columns == Columns::Names { 1 } else { 2 }
    }

    /// `Continue` means that nothing is left in `range`.
    pub fn run_slice(
        &self,
        access: &mut Access<'_>,
        range: RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
    ) -> Result<ControlFlow<Stop>, WrongType> {
        let seed = access.seed();
        let Some(item) = access.entry(&self.key).into_item() else { return Ok(Continue(())) };
        let value = match item.value() {
            ValueRef::Held(value) if item.value().type_of() == self.expected => value,
            _ => return Err(WrongType),
        };
        let mut add_compact = |name: &[u8], value: &[u8]| {
            let is_due = || {
                *range.start() == Position::FIRST
                    || Position::of_member(seed.hash(name)) >= *range.start()
            };
            page.add_regardless(pattern.matches(name) && is_due(), |reply| {
                self.write(reply, name, value)
            });
        };
        match value {
            Value::Set(Set::Table(table)) | Value::Hash(Hash::Table(table)) => {
                return Ok(self.walk_table(table, range, pattern, page));
            }
            Value::SortedSet(set) if let Some(table) = set.table() => {
                return Ok(self.walk_table(table, range, pattern, page));
            }
            Value::Set(set) => set.iter().for_each(|name| add_compact(&name, &[])),
            Value::Hash(hash) => hash.iter().for_each(|(name, value)| add_compact(name, value)),
            Value::SortedSet(set) => {
                set.iter().for_each(|(name, score)| add_compact(name, &score.to_le_bytes()))
            }
            Value::String(_) | Value::List(_) | Value::Stream(_) => return Err(WrongType),
        }
        Ok(Continue(()))
    }

    fn walk_table(
        &self,
        table: &MemberTable,
        range: RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
    ) -> ControlFlow<Stop> {
        for member in table.iter_from(range.start().hash()) {
            let position = Position::of_member(member.hash);
            if position > *range.end() {
                break;
            }
            page.examine(position, member.name)?;
            if pattern.matches(member.name) {
                page.add(|reply| self.write(reply, member.name, member.value))?;
            }
        }
        Continue(())
    }

    #[inline]
    fn write(&self, reply: &mut Reply, name: &[u8], value: &[u8]) {
        reply.bulk(name);
        match (self.columns, self.expected) {
            (Columns::Names, _) => {}
            (_, Type::SortedSet) => reply.bulk(format_double(decode_score(value))),
            _ => reply.bulk(value),
        }
    }
}
