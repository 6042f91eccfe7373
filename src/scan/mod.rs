//! One call of SCAN, SSCAN, HSCAN, ZSCAN or KEYS, cut into short slices.
//!
//! A [`Scan`] takes no lock and reads no clock. Its driver asks which stripe it needs, locks that,
//! runs one slice, and tells it when its time is up. The keyspace may change freely between slices:
//! a scan remembers only a position, just as a client's cursor does between calls.

mod filter;
mod found;
mod keys;
mod members;
#[cfg(test)]
mod model_test;
mod page;
mod shortlist;

use std::ops::{ControlFlow, RangeInclusive};

use serde::{Deserialize, Serialize};

pub use filter::{Filter, Lifetime, Part, Permitted};
pub use found::{Detail, Found, Meta, write_key};
use keys::KeyWalk;
pub use members::Columns;
use members::MemberWalk;
use page::{Page, Stop};

use crate::{
    cursor::Cursor,
    glob::Glob,
    keyspace::{Access, StripeIndex},
    position::Position,
    resp::Reply,
    slot::Slot,
    value::{Type, WrongType},
};

/// What a client asked for, of the keys.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeyQuery {
    pub cursor: Cursor,
    pub filter: Filter,
    /// At least 1.
    pub count: usize,
    pub detail: Detail,
}

/// The same of a collection.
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
    Keys(Box<KeyWalk>),
    Members(MemberWalk),
}

/// A complete page.
#[derive(Default)]
pub struct Finished {
    pub cursor: Cursor,
    /// Encoded.
    pub values: Reply,
    /// In place of the values, from a scan that [collects](Scan::collecting).
    pub found: Vec<Found>,
    pub value_count: usize,
    pub examined: usize,
    pub returned: usize,
}

impl Scan {
    /// A scan of the selected database. It needs no stripe locked yet.
    pub fn of_keys(access: &Access<'_>, query: KeyQuery) -> Self {
        Self::of_keys_up_to(access, query, Position::LAST.slot())
    }

    /// The same, but it ends with the slot `last`.
    pub fn of_keys_up_to(access: &Access<'_>, query: KeyQuery, last: Slot) -> Self {
        let KeyQuery { cursor, filter, count, detail } = query;
        let pattern = Glob::new(&filter.pattern);
        let possible = match (pattern.literal(), Slot::of_prefix(pattern.prefix())) {
            (Some(name), _) => only(access.seed().position(name)),
            (None, Some(slot)) => Position::new(slot, 0)..=Position::new(slot, u32::MAX),
            (None, None) => Position::FIRST..=Position::LAST,
        };
        let possible = *possible.start()..=Position::new(last, u32::MAX).min(*possible.end());
        let range = clip(possible, cursor.key_position());
        let mut walk = KeyWalk::new(&range, filter, detail);
        if access.has_prefix_index() && !pattern.prefix().is_empty() && range.start() < range.end()
        {
            walk.ask_index(access.layout(), &range, count);
        }
        Self::new(Walk::Keys(walk.into()), range, Query { cursor, pattern, count })
    }

    /// Makes a scan of keys give them as [`Finished::found`].
    pub fn collecting(mut self) -> Self {
        if let Walk::Keys(walk) = &mut self.walk {
            walk.collect();
        }
        self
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
        Self::new(Walk::Members(MemberWalk::new(key, expected, columns)), range, query)
    }

    /// A scan that is complete and empty.
    pub fn of_nothing(access: &Access<'_>) -> Self {
        let filter = Filter::matching(b"");
        let query = KeyQuery { cursor: Cursor::ZERO, filter, count: 1, detail: Detail::Name };
        Self { next_cursor: Some(Cursor::ZERO), ..Self::of_keys(access, query) }
    }

    fn new(walk: Walk, range: RangeInclusive<Position>, query: Query) -> Self {
        let next_cursor = range.is_empty().then_some(Cursor::ZERO);
        Self { walk, pattern: query.pattern, page: Page::new(query.count), range, next_cursor }
    }

    /// The stripe that the next slice needs, or `None` once the page is complete.
    #[inline]
    pub fn next_stripe(&self) -> Option<StripeIndex> {
        self.next_cursor.is_none().then(|| match &self.walk {
            Walk::Keys(walk) => walk.stripe(),
            Walk::Members(walk) => walk.stripe(),
        })
    }

    /// If not, the last slice has ended early with its stripe, and the next gets the rest of its
    /// work. So a driver need not look at the clock for each of many small stripes.
    pub fn has_used_its_slice(&self) -> bool {
        self.page.is_slice_over()
    }

    /// Ends the page as soon as COUNT entries have been examined.
    pub fn time_is_up(&mut self) {
        self.page.time_is_up();
    }

    /// Does tens of microseconds of work, with [`Self::next_stripe`] locked.
    pub fn run_slice(&mut self, access: &mut Access<'_>) -> Result<(), WrongType> {
        if self.has_used_its_slice() {
            self.page.start_slice();
        }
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
        let (values_per_entry, found) = match self.walk {
            Walk::Keys(walk) => (1, walk.into_found()),
            Walk::Members(walk) => (walk.values_per_entry(), Vec::new()),
        };
        let (examined, returned) = (self.page.examined(), self.page.returned());
        Finished {
            cursor: self.next_cursor.expect("the page is complete"),
            values: self.page.into_values(),
            found,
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
