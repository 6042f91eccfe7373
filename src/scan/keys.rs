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
    Detail, Filter, Found, Meta, Permitted,
    page::{Page, Stop},
    shortlist::Shortlist,
    write_key,
};
use crate::{
    glob::Glob,
    keyspace::{Access, Item, Items, Layout, ShardIndex},
    position::Position,
    slot::Slot,
};

/// Deleting a key costs about as much as examining this many.
const DELETE_WORK: usize = 32;
const COLLECT_WORK: usize = 2;
/// Seeking a position that is not next to the last.
const SEEK_WORK: usize = 8;

pub struct KeyWalk {
    layout: Layout,
    filter: Filter,
    permitted: Permitted,
    detail: Detail,
    /// The page's keys, if they are to be kept and not encoded.
    found: Option<Vec<Found>>,
    slot: Slot,
    /// For each other shard, the first slot after `slot` that may have a key.
    ///
    /// A shard's entry dates from the last time it was locked. A key that came since may be
    /// skipped, as any key added in mid-scan may. The slot of a key that stays is never skipped.
    upcoming: BinaryHeap<Reverse<Slot>>,
    shortlist: Option<Shortlist>,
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
            permitted: Permitted::new(filter.permitted.as_deref()),
            filter,
            detail,
            found: None,
            shortlist: None,
            slot,
            upcoming: later.take(layout.shard_count() - 1).map(Reverse).collect(),
        }
    }

    pub fn ask_index(&mut self, range: &RangeInclusive<Position>, count: usize) {
        let shards = if range.start().slot() == range.end().slot() {
            self.shard().into()
        } else {
            self.layout.all_shards()
        };
        self.shortlist = Some(Shortlist::new(shards.iter().collect(), count));
    }

    pub fn collect(&mut self) {
        self.found = Some(Vec::new());
    }

    pub fn into_found(self) -> Vec<Found> {
        self.found.unwrap_or_default()
    }

    pub fn shard(&self) -> ShardIndex {
        self.shortlist
            .as_ref()
            .and_then(Shortlist::next_shard)
            .unwrap_or_else(|| self.layout.shard_of(self.slot))
    }

    /// `Continue` means that nothing is left in `range`.
    pub fn run_slice(
        &mut self,
        access: &mut Access<'_>,
        range: RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
    ) -> ControlFlow<Stop> {
        let mut expired = Vec::new();
        let flow = match self.shortlist.take() {
            None => self.walk_slots(access, &range, pattern, page, &mut expired),
            Some(list) if list.next_shard().is_some() => self.gather(list, access, &range, pattern),
            Some(mut list) => {
                let flow =
                    self.visit(&mut list, access, *range.start(), pattern, page, &mut expired);
                self.shortlist = Some(list);
                flow
            }
        };
        // The page may have given back a tie that did not fit.
        self.found.iter_mut().for_each(|found| found.truncate(page.returned()));
        for name in expired {
            access.entry(&name);
        }
        flow
    }

    /// Goes on until the next slot is another shard's.
    fn walk_slots(
        &mut self,
        access: &Access<'_>,
        range: &RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        let shard = self.shard();
        loop {
            let later = access.shard(shard).prepare_slot_after(access.selected(), self.slot);
            self.walk_slot(access, range, pattern, page, expired)?;
            self.upcoming.extend(later.map(Reverse));
            match self.upcoming.pop() {
                Some(Reverse(slot)) if slot <= range.end().slot() => self.slot = slot,
                _ => return Continue(()),
            }
            page.charge(1);
            if self.shard() != shard || page.is_slice_over() {
                return Break(Stop::Slice(Position::new(self.slot, 0)));
            }
        }
    }

    fn gather(
        &mut self,
        list: Shortlist,
        access: &Access<'_>,
        range: &RangeInclusive<Position>,
        pattern: &Glob,
    ) -> ControlFlow<Stop> {
        let mut next = *range.start();
        self.shortlist = list.gather(access, range, pattern);
        if let Some(list) = self.shortlist.as_mut().filter(|list| list.next_shard().is_none()) {
            let Some(first) = list.first_from(next) else { return Continue(()) };
            (self.slot, next) = (first.slot(), first);
        }
        Break(Stop::Slice(next))
    }

    /// Goes on until the next position is another shard's.
    fn visit(
        &mut self,
        list: &mut Shortlist,
        access: &Access<'_>,
        from: Position,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        let (shard, mut next) = (self.shard(), list.first_from(from));
        while let Some(position) = next {
            self.slot = position.slot();
            if self.shard() != shard || page.is_slice_over() {
                return Break(Stop::Slice(position));
            }
            self.walk_slot(access, &(position..=position), pattern, page, expired)?;
            page.charge(SEEK_WORK);
            next = list.advance();
        }
        Continue(())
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
        let mut items = shard.items_from(access.selected(), first);
        while let Some((position, item)) = items.next().filter(|(position, _)| *position <= last) {
            page.examine(position, item.name())?;
            if !pattern.matches(item.name()) {
                pass_mismatches(&mut items, position, last, pattern, page);
                continue;
            }
            if !self.permitted.covers(item.name())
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

/// Where one name has not matched, the next few mostly will not. `last` is in the slot of `from`.
#[inline]
fn pass_mismatches(
    items: &mut Items<'_>,
    from: Position,
    last: Position,
    pattern: &Glob,
    page: &mut Page,
) {
    let (mut room, mut bytes, mut last_passed) = (page.room(), 0, from.hash());
    let count = items.pass_while(|hash, name| {
        let passes = room > 0 && hash <= last.hash() && !pattern.matches(name);
        if passes {
            (room, bytes, last_passed) = (room - 1, bytes + name.len(), hash);
        }
        passes
    });
    page.passed(count, bytes, Position::new(from.slot(), last_passed));
}
