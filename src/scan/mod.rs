//! One call of SCAN, SSCAN, HSCAN, ZSCAN or KEYS, cut into short slices.
//!
//! A [`Scan`] takes no lock and reads no clock. Its driver asks which shard it needs, locks that,
//! runs one slice, and tells it when its time is up. The keyspace may change freely between slices:
//! a scan remembers only a position, just as a client's cursor does between calls.

mod keys;
mod members;
#[cfg(test)]
mod model_test;
mod page;

use std::ops::{ControlFlow, RangeInclusive};

use keys::KeyWalk;
pub use members::Columns;
use members::MemberWalk;
use page::{Page, Stop};

use crate::{
    cursor::Cursor,
    glob::Glob,
    keyspace::{Access, ShardIndex},
    position::Position,
    resp::{Limits, Parser, Reply},
    slot::Slot,
    value::{Type, WrongType},
};

/// What a client asked for.
pub struct Query {
    pub cursor: Cursor,
    pub pattern: Glob,
    /// At least 1.
    pub count: usize,
}

pub struct Scan {
    walk: Walk,
    pattern: Glob,
    page: Page,
    /// The positions that are still to do.
    range: RangeInclusive<Position>,
    /// Set once the page is complete.
    next_cursor: Option<Cursor>,
}

enum Walk {
    Keys(KeyWalk),
    Members(MemberWalk),
}

/// A complete page.
pub struct Finished {
    pub cursor: Cursor,
    /// Encoded bulk strings.
    pub values: Reply,
    pub value_count: usize,
    pub examined: usize,
    pub returned: usize,
}

impl Finished {
    /// The values, decoded again.
    pub fn names(&self) -> Vec<Vec<u8>> {
        let mut array = format!("*{}\r\n", self.value_count).into_bytes();
        self.values.slices().for_each(|slice| array.extend_from_slice(&slice));
        let mut parser = Parser::default();
        let values =
            parser.parse(&array, Limits::NONE).ok().flatten().expect("a page is bulk strings");
        values.args.iter().map(Vec::from).collect()
    }
}

impl Scan {
    /// A scan of the selected database. It needs no shard locked yet.
    pub fn of_keys(access: &Access<'_>, query: Query, wanted: Option<Type>) -> Self {
        Self::of_keys_up_to(access, query, wanted, Position::LAST.slot())
    }

    /// The same, but it ends with the slot `last`.
    pub fn of_keys_up_to(
        access: &Access<'_>,
        query: Query,
        wanted: Option<Type>,
        last: Slot,
    ) -> Self {
        let possible = match (query.pattern.literal(), Slot::of_prefix(query.pattern.prefix())) {
            (Some(name), _) => only(access.seed().position(name)),
            (None, Some(slot)) => Position::new(slot, 0)..=Position::new(slot, u32::MAX),
            (None, None) => Position::FIRST..=Position::LAST,
        };
        let possible = *possible.start()..=Position::new(last, u32::MAX).min(*possible.end());
        let range = clip(possible, query.cursor.key_position());
        Self::new(Walk::Keys(KeyWalk::new(access.layout(), &range, wanted)), range, query)
    }

    /// A scan of the collection at `key`, which must have the type `expected`.
    pub fn of_members(
        access: &Access<'_>,
        query: Query,
        key: &[u8],
        expected: Type,
        columns: Columns,
    ) -> Self {
        let possible = match query.pattern.literal() {
            Some(name) => only(Position::of_member(access.seed().hash(name))),
            None => Position::FIRST..=Position::LAST,
        };
        let range = clip(possible, query.cursor.member_position());
        Self::new(
            Walk::Members(MemberWalk::new(access.layout(), key, expected, columns)),
            range,
            query,
        )
    }

    /// A scan that is complete and empty.
    pub fn of_nothing(access: &Access<'_>) -> Self {
        let query = Query { cursor: Cursor::ZERO, pattern: Glob::new(b""), count: 1 };
        Self { next_cursor: Some(Cursor::ZERO), ..Self::of_keys(access, query, None) }
    }

    fn new(walk: Walk, range: RangeInclusive<Position>, query: Query) -> Self {
        let next_cursor = range.is_empty().then_some(Cursor::ZERO);
        Self { walk, pattern: query.pattern, page: Page::new(query.count), range, next_cursor }
    }

    /// The shard that the next slice needs, or `None` once the page is complete.
    pub fn next_shard(&self) -> Option<ShardIndex> {
        self.next_cursor.is_none().then(|| match &self.walk {
            Walk::Keys(walk) => walk.shard(),
            Walk::Members(walk) => walk.shard(),
        })
    }

    /// Ends the page as soon as COUNT entries have been examined.
    pub fn time_is_up(&mut self) {
        self.page.time_is_up();
    }

    /// Does tens of microseconds of work, with [`Self::next_shard`] locked.
    pub fn run_slice(&mut self, access: &mut Access<'_>) -> Result<(), WrongType> {
        self.page.start_slice();
        let (range, pattern, page) = (self.range.clone(), &self.pattern, &mut self.page);
        let flow = match &mut self.walk {
            Walk::Keys(walk) => walk.run_slice(access, range, pattern, page),
            Walk::Members(walk) => walk.run_slice(access, range, pattern, page)?,
        };
        match flow {
            ControlFlow::Continue(()) => self.next_cursor = Some(Cursor::ZERO),
            ControlFlow::Break(Stop::Slice(next)) => self.range = next..=*self.range.end(),
            ControlFlow::Break(Stop::Page(next)) => {
                self.next_cursor = Some(match self.walk {
                    Walk::Keys(_) => Cursor::at_key(next),
                    Walk::Members(_) => Cursor::at_member(next),
                });
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Finished {
        let values_per_entry = match &self.walk {
            Walk::Keys(_) => 1,
            Walk::Members(walk) => walk.values_per_entry(),
        };
        let (examined, returned) = (self.page.examined(), self.page.returned());
        Finished {
            cursor: self.next_cursor.expect("the page is complete"),
            values: self.page.into_values(),
            value_count: returned * values_per_entry,
            examined,
            returned,
        }
    }
}

fn only(position: Position) -> RangeInclusive<Position> {
    position..=position
}

fn clip(range: RangeInclusive<Position>, from: Position) -> RangeInclusive<Position> {
    from.max(*range.start())..=*range.end()
}
