//! A walk over every block of the data, in short steps, for [`Pages`] to count or to move.

use super::{
    Keyspace,
    deadlines::Spot,
    entry::KeyEntry,
    layout::{DbIndex, Key, StripeIndex},
    stripe::Stripe,
    table::Table,
};
use crate::{allocator::Pages, position::Position};

/// Looking a key up, in the units of [`Pages::charge`].
const LOOKUP_WORK: usize = 8;

#[derive(PartialEq, Eq)]
pub enum Stride {
    Taken,
    /// Somebody else has the stripe, and the step is to be tried again.
    Refused,
    Last,
}

/// It keeps no place in a dict, so the keys may change between two steps.
pub struct BlockWalk {
    stripe: StripeIndex,
    db: DbIndex,
    /// `None` once the table's buckets are done.
    next: Option<Spot>,
    /// The values in those buckets that need a walk of their own, and where each goes on.
    large: Vec<(Position, Box<[u8]>, u64)>,
}

impl BlockWalk {
    pub fn new() -> Self {
        let (stripe, db) = (StripeIndex::FIRST, DbIndex::default());
        Self { stripe, db, next: Some(Table::START), large: Vec::new() }
    }

    /// Holds one stripe for some tens of microseconds, and never waits for it.
    pub fn step(&mut self, keyspace: &Keyspace, pages: &mut Pages) -> Stride {
        let Some(mut access) = keyspace.lock_if_free(self.stripe) else { return Stride::Refused };
        let stripe = access.stripe_mut(self.stripe);
        pages.start_step();
        while !pages.is_step_over() {
            if let Some((position, name, from)) = self.large.pop() {
                pages.charge(LOOKUP_WORK);
                let mut no_changes = 0;
                let entry =
                    KeyEntry::find(stripe, self.db, Key { name: &name, position }, &mut no_changes);
                self.large.extend(entry.defragment(from, pages).map(|from| (position, name, from)));
            } else if let Some(from) = self.next {
                self.walk_buckets(stripe, from, pages);
            } else {
                (self.db, self.next) = (stripe.tables.after(self.db), Some(Table::START));
                if self.db == DbIndex::default() {
                    let Some(next) = self.stripe.0.checked_add(1) else { return Stride::Last };
                    self.stripe = StripeIndex(next);
                    break;
                }
            }
        }
        Stride::Taken
    }

    fn walk_buckets(&mut self, stripe: &mut Stripe, from: Spot, pages: &mut Pages) {
        let table = stripe.tables.get_mut(self.db);
        self.next = table.defragment(from, pages);
        if pages.take_more() {
            let last: Spot = (from.0, u32::MAX);
            let passed = table
                .items_within(from..=last)
                .take_while(|it| self.next.is_none_or(|next| it.0 < next));
            let large = passed.filter(|(_, item)| item.large().is_some());
            let slot = self.stripe.slot(from.0);
            self.large
                .extend(large.map(|(spot, it)| (Position::new(slot, spot.1), it.name().into(), 0)));
        }
    }
}
