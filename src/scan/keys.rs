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

use super::{
    Detail, Filter, Found, Meta,
    page::{Page, Stop},
    write_key,
};
use crate::{
    glob::Glob,
    keyspace::{Access, Item, Layout, ShardIndex},
    position::Position,
    slot::Slot,
};

/// Deleting a key costs about as much as examining this many.
const DELETE_WORK: usize = 32;
const COLLECT_WORK: usize = 2;

pub struct KeyWalk {
    layout: Layout,
    filter: Filter,
    detail: Detail,
    /// The page's keys, if they are to be kept and not encoded.
    found: Option<Vec<Found>>,
    slot: Slot,
    /// For each other shard, the first slot after `slot` that may have a key.
    ///
    /// A shard's entry dates from the last time it was locked. A key that came since may be
    /// skipped, as any key added in mid-scan may. The slot of a key that stays is never skipped.
    upcoming: BinaryHeap<Reverse<Slot>>,
}

impl KeyWalk {
    pub fn new(
        layout: Layout,
        range: &RangeInclusive<Position>,
        filter: Filter,
        detail: Detail,
    ) -> Self {
        let slot = range.start().slot();
        let later = (slot.index() + 1..=range.end().slot().index()).filter_map(Slot::new);
        Self {
            layout,
            filter,
            detail,
            found: None,
            slot,
            upcoming: later.take(layout.shard_count() - 1).map(Reverse).collect(),
        }
    }

    pub fn collect(&mut self) {
        self.found = Some(Vec::new());
    }

    pub fn into_found(self) -> Vec<Found> {
        self.found.unwrap_or_default()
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
        // The page may have given back a tie that did not fit.
        self.found.iter_mut().for_each(|found| found.truncate(page.returned()));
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
        &mut self,
        access: &Access<'_>,
        range: &RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        let (shard, hashes) = (access.shard(self.shard()), self.filter.part.hashes());
        let first = Position::new(self.slot, *hashes.start()).max(*range.start());
        let last = Position::new(self.slot, *hashes.end()).min(*range.end());
        for (position, item) in shard.items_from(access.selected(), first) {
            if position > last {
                break;
            }
            page.examine(position, item.name())?;
            if !pattern.matches(item.name())
                || !self.filter.admits(&item, || shard.idle_seconds(&item))
            {
                continue;
            }
            if item.is_expired(|| access.now()) {
                expired.push(item.name().to_vec());
                page.charge(DELETE_WORK);
            } else {
                self.add(access, position, &item, page)?;
            }
        }
        Continue(())
    }

    #[inline]
    fn add(
        &mut self,
        access: &Access<'_>,
        position: Position,
        item: &Item<'_>,
        page: &mut Page,
    ) -> ControlFlow<Stop> {
        let meta = (self.detail == Detail::Meta).then(|| Meta::of(item, || access.now()));
        match &mut self.found {
            None => page.add(|values| write_key(values, item.name(), meta)),
            Some(found) => {
                page.charge(COLLECT_WORK);
                page.add(|_| found.push(Found { position, name: item.name().into(), meta }))
            }
        }
    }
}
