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
    value::{Text, Type, ValueRef, WrongType, decode_score},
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
        let value =
            Some(item.value()).filter(|it| it.type_of() == self.expected).ok_or(WrongType)?;
        if let Some(table) = value.table() {
            let members =
                table.iter_from(range.start().hash()).map(|it| (it.hash, it.name, it.value));
            let write = |reply: &mut Reply, name: &[u8], value: &[u8]| match self.expected {
                Type::SortedSet => self.write(reply, name, || Column::Score(decode_score(value))),
                _ => self.write(reply, name, || Column::Text(Text::Stored(value))),
            };
            return Ok(walk(members, &range, pattern, page, write));
        }
        let members: Vec<_> = match value {
            ValueRef::Set(set) => {
                set.iter().map(|it| (it, Column::Text(Text::Stored(&[])))).collect()
            }
            ValueRef::Hash(hash) => {
                hash.iter().map(|(name, it)| (name, Column::Text(it))).collect()
            }
            ValueRef::SortedSet(set) => {
                set.iter().map(|(name, it)| (name, Column::Score(it))).collect()
            }
            ValueRef::String(..) | ValueRef::List(_) | ValueRef::Stream(_) => {
                return Err(WrongType);
            }
        };
        let is_due = |hash| Position::of_member(hash) >= *range.start();
        if value.is_compact() {
            for (name, column) in &members {
                let is_wanted = pattern.matches(name)
                    && (*range.start() == Position::FIRST || is_due(seed.hash(name)));
                page.add_regardless(is_wanted, |reply| self.write(reply, name, || *column));
            }
            return Ok(Continue(()));
        }
        // To a client this is a table, although it is still small enough to be packed.
        let hashed = members.iter().map(|(name, column)| (seed.hash(name), &name[..], *column));
        let mut due: Vec<_> = hashed.filter(|it| is_due(it.0)).collect();
        due.sort_unstable_by_key(|it| it.0);
        let write = |reply: &mut Reply, name: &[u8], column| self.write(reply, name, || column);
        Ok(walk(due.into_iter(), &range, pattern, page, write))
    }

    #[inline]
    fn write<'a>(&self, reply: &mut Reply, name: &[u8], column: impl FnOnce() -> Column<'a>) {
        reply.bulk(name);
        match (self.columns == Columns::NamesAndValues).then(column) {
            None => {}
            Some(Column::Text(text)) => reply.bulk(text),
            Some(Column::Score(score)) => reply.bulk(format_double(score)),
        }
    }
}

/// What goes with a name.
#[derive(Clone, Copy)]
enum Column<'a> {
    Text(Text<'a>),
    Score(f64),
}

/// The members come in order of hash, from the start of `range` on.
#[inline]
fn walk<'a, V>(
    members: impl Iterator<Item = (u32, &'a [u8], V)>,
    range: &RangeInclusive<Position>,
    pattern: &Glob,
    page: &mut Page,
    write: impl Fn(&mut Reply, &[u8], V),
) -> ControlFlow<Stop> {
    for (hash, name, value) in members {
        let position = Position::of_member(hash);
        if position > *range.end() {
            break;
        }
        page.examine(position, name)?;
        if pattern.matches(name) {
            page.add(|reply| write(reply, name, value))?;
        }
    }
    Continue(())
}
