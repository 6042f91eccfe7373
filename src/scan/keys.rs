//! The coordinator: walks the slots of a database in ascending order, across its shards.
//!
//! Finishing one shard and then the next would tie a cursor to the number of shards.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    ops::{
        ControlFlow::{self, Break, Continue},
        RangeInclusive,
    },
};

use super::page::{Page, Stop};
use crate::{
    glob::Glob,
    keyspace::{Access, Layout, ShardIndex},
    position::Position,
    slot::Slot,
    value::Type,
};

/// Deleting a key costs about as much as examining this many.
const DELETE_WORK: usize = 32;

pub struct KeyWalk {
    layout: Layout,
    wanted: Option<Type>,
    slot: Slot,
    /// For each other shard, the first slot after `slot` that may have a key.
    ///
    /// A shard's entry dates from the last time it was locked. A key that came since may be
    /// skipped, as any key added in mid-scan may. The slot of a key that stays is never skipped.
    upcoming: BinaryHeap<Reverse<Slot>>,
}

impl KeyWalk {
    pub fn new(layout: Layout, range: &RangeInclusive<Position>, wanted: Option<Type>) -> Self {
        let slot = range.start().slot();
        let later = (slot.index() + 1..=range.end().slot().index()).filter_map(Slot::new);
        Self {
            layout,
            wanted,
            slot,
            upcoming: later.take(layout.shard_count() - 1).map(Reverse).collect(),
        }
    }

    pub fn shard(&self) -> ShardIndex {
        self.layout.shard_of(self.slot)
    }

    /// Walks at most one slot. `Continue` means that nothing is left in `range`.
    pub fn run_slice(
        &mut self,
        access: &mut Access<'_>,
        range: RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
    ) -> ControlFlow<Stop> {
        let later = access.shard(self.shard()).prepare_slot_after(access.selected(), self.slot);
        let mut expired = Vec::new();
        let flow = self.walk_slot(access, &range, pattern, page, &mut expired);
        for name in expired {
            access.entry(&name);
        }
        flow?;

        self.upcoming.extend(later.map(Reverse));
        match self.upcoming.pop() {
            Some(Reverse(slot)) if slot <= range.end().slot() => {
                self.slot = slot;
                Break(Stop::Slice(Position::new(slot, 0)))
            }
            _ => Continue(()),
        }
    }

    fn walk_slot(
        &self,
        access: &Access<'_>,
        range: &RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        for (position, item) in
            access.shard(self.shard()).items_from(access.selected(), *range.start())
        {
            if position > *range.end() {
                break;
            }
            page.examine(position, item.name())?;
            if !pattern.matches(item.name())
                || self.wanted.is_some_and(|it| it != item.value().type_of())
            {
                continue;
            }
            if item.is_expired(|| access.now()) {
                expired.push(item.name().to_vec());
                page.charge(DELETE_WORK);
            } else {
                page.add(|values| values.bulk(item.name()))?;
            }
        }
        Continue(())
    }
}
