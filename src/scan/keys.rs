//! The coordinator: walks the slots of a database in ascending order, a stripe at a time.

use std::ops::{
    ControlFlow::{self, Break, Continue},
    RangeInclusive,
};

use super::{
    Detail, Filter, Found, Meta, Permitted,
    page::{Page, Stop},
    shortlist::Shortlist,
    write_key,
};
use crate::{
    glob::Glob,
    keyspace::{Access, DbIndex, Item, Items, Layout, Stripe, StripeIndex},
    position::Position,
    slot::Slot,
};

/// Deleting a key costs about as much as examining this many.
const DELETE_WORK: usize = 32;
const COLLECT_WORK: usize = 2;
/// Seeking a position that is not next to the last.
const SEEK_WORK: usize = 8;
/// Going from one lock to the next.
const STRIPE_WORK: usize = 8;

pub struct KeyWalk {
    filter: Filter,
    permitted: Permitted,
    detail: Detail,
    /// The page's keys, if they are to be kept and not encoded.
    found: Option<Vec<Found>>,
    slot: Slot,
    shortlist: Option<Shortlist>,
}

impl KeyWalk {
    pub fn new(range: &RangeInclusive<Position>, filter: Filter, detail: Detail) -> Self {
        Self {
            permitted: Permitted::new(filter.permitted.as_deref()),
            filter,
            detail,
            found: None,
            shortlist: None,
            slot: range.start().slot(),
        }
    }

    pub fn ask_index(&mut self, layout: Layout, range: &RangeInclusive<Position>, count: usize) {
        let shards = if range.start().slot() == range.end().slot() {
            vec![layout.shard_of(self.stripe())]
        } else {
            layout.shards().collect()
        };
        self.shortlist = Some(Shortlist::new(shards, count));
    }

    pub fn collect(&mut self) {
        self.found = Some(Vec::new());
    }

    pub fn into_found(self) -> Vec<Found> {
        self.found.unwrap_or_default()
    }

    pub fn stripe(&self) -> StripeIndex {
        StripeIndex::of(self.slot)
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
            Some(list) if !list.is_complete() => self.gather(list, access, &range, pattern, page),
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

    /// Goes on until the next slot is another stripe's.
    fn walk_slots(
        &mut self,
        access: &Access<'_>,
        range: &RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        let (stripe, db) = (access.stripe(self.stripe()), access.selected());
        let wants_every_hash = self.filter.part.hashes() == (0..=u32::MAX);
        loop {
            let later = stripe.prepare_slot_after(db, self.slot);
            let is_whole = wants_every_hash
                && *range.start() <= Position::new(self.slot, 0)
                && Position::new(self.slot, u32::MAX) <= *range.end();
            if !(is_whole && pass_small_slot(stripe, db, self.slot, pattern, page)) {
                self.walk_slot((access, stripe), range, pattern, page, expired)?;
            }
            match later.or_else(|| self.stripe().slot_after()) {
                Some(slot) if slot <= range.end().slot() => self.slot = slot,
                _ => return Continue(()),
            }
            page.charge(if later.is_some() { 1 } else { STRIPE_WORK });
            if later.is_none() || page.is_slice_over() {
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
        page: &mut Page,
    ) -> ControlFlow<Stop> {
        let mut next = *range.start();
        self.shortlist = list.gather(access, range, pattern, page);
        if let Some(list) = self.shortlist.as_mut().filter(|list| list.is_complete()) {
            let Some(first) = list.first_from(next) else { return Continue(()) };
            (self.slot, next) = (first.slot(), first);
        }
        Break(Stop::Slice(next))
    }

    /// Goes on until the next position is another stripe's.
    fn visit(
        &mut self,
        list: &mut Shortlist,
        access: &Access<'_>,
        from: Position,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        let (stripe, mut next) = (self.stripe(), list.first_from(from));
        while let Some(position) = next {
            self.slot = position.slot();
            if self.stripe() != stripe || page.is_slice_over() {
                return Break(Stop::Slice(position));
            }
            self.walk_slot(
                (access, access.stripe(stripe)),
                &(position..=position),
                pattern,
                page,
                expired,
            )?;
            page.charge(SEEK_WORK);
            next = list.advance();
        }
        Continue(())
    }

    fn walk_slot(
        &mut self,
        (access, stripe): (&Access<'_>, &Stripe),
        range: &RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
        expired: &mut Vec<Vec<u8>>,
    ) -> ControlFlow<Stop> {
        let hashes = self.filter.part.hashes();
        let first = Position::new(self.slot, *hashes.start()).max(*range.start());
        let last = Position::new(self.slot, *hashes.end()).min(*range.end());
        let mut items = stripe.items_from(access.selected(), first);
        while let Some((position, item)) = items.next().filter(|(position, _)| *position <= last) {
            page.examine(position, item.name())?;
            if !pattern.matches(item.name()) {
                pass_mismatches(&mut items, position, last, pattern, page);
                continue;
            }
            if !self.permitted.covers(item.name())
                || !self.filter.admits(&item, || stripe.idle_seconds(&item))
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

/// Passes over a slot of a few keys if none of them matches, and tells whether it did. In a small
/// database, setting out on each slot would be most of the work.
#[inline(always)]
fn pass_small_slot(
    stripe: &Stripe,
    db: DbIndex,
    slot: Slot,
    pattern: &Glob,
    page: &mut Page,
) -> bool {
    let (mut count, mut bytes, mut last) = (0, 0, 0);
    let has_passed = stripe.slot_passes(db, slot, page.room(), |hash, name| {
        (count, bytes, last) = (count + 1, bytes + name.len(), hash);
        !pattern.matches(name)
    });
    if has_passed && count > 0 {
        page.passed(count, bytes, Position::new(slot, last));
    }
    has_passed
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
