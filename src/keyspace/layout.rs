//! How slots are grouped in stripes, and stripes dealt to shards.

use crate::{config::MAX_SHARDS, position::Position, slot::Slot};

/// One for each bit of a word.
pub(super) const STRIPE_SLOTS: usize = u64::BITS as usize;
pub(super) const STRIPES: usize = Slot::COUNT / STRIPE_SLOTS;

const _: () = assert!(MAX_SHARDS <= STRIPES && STRIPES == 1 << u8::BITS);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DbIndex(pub(super) usize);

impl DbIndex {
    pub fn get(self) -> usize {
        self.0
    }
}

/// The stripes whose expiry and rehashing one event loop looks after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardIndex(pub(super) usize);

impl ShardIndex {
    pub fn get(self) -> usize {
        self.0
    }
}

/// A run of consecutive slots behind one lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StripeIndex(pub(super) u8);

impl StripeIndex {
    pub const FIRST: Self = Self(0);

    #[inline]
    pub fn of(slot: Slot) -> Self {
        Self((slot.index() / STRIPE_SLOTS) as u8)
    }

    #[inline]
    pub fn of_key(name: &[u8]) -> Self {
        Self::of(Slot::of(name))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    #[inline]
    pub(super) fn get(self) -> usize {
        self.0.into()
    }

    /// The first slot of the next stripe.
    pub fn slot_after(self) -> Option<Slot> {
        Slot::new((self.get() + 1) * STRIPE_SLOTS)
    }

    pub(super) fn slot(self, local: LocalSlot) -> Slot {
        Slot::from_low_bits((self.get() * STRIPE_SLOTS + local.0) as u64)
    }
}

/// A slot's rank in its stripe.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LocalSlot(pub usize);

impl LocalSlot {
    #[inline]
    pub fn of(slot: Slot) -> Self {
        Self(slot.index() % STRIPE_SLOTS)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub name: &'a [u8],
    pub position: Position,
}

impl Key<'_> {
    #[inline]
    pub fn stripe(self) -> StripeIndex {
        StripeIndex::of(self.position.slot())
    }

    #[inline]
    pub fn slot(self) -> LocalSlot {
        LocalSlot::of(self.position.slot())
    }
}

/// Stripe `s` belongs to shard `s mod shards`.
#[derive(Clone, Copy)]
pub struct Layout {
    shards: usize,
    databases: usize,
}

impl Layout {
    pub fn new(shards: usize, databases: usize) -> Self {
        assert!((1..=MAX_SHARDS).contains(&shards) && databases > 0);
        Self { shards, databases }
    }

    pub fn shard_count(self) -> usize {
        self.shards
    }

    pub fn shards(self) -> impl Iterator<Item = ShardIndex> {
        (0..self.shards).map(ShardIndex)
    }

    pub fn shard_of(self, stripe: StripeIndex) -> ShardIndex {
        ShardIndex(stripe.get() % self.shards)
    }

    pub fn stripes_of(self, shard: ShardIndex) -> impl Iterator<Item = StripeIndex> {
        (shard.0..STRIPES).step_by(self.shards).map(|index| StripeIndex(index as u8))
    }

    pub fn database(self, index: i64) -> Option<DbIndex> {
        usize::try_from(index).ok().filter(|&index| index < self.databases).map(DbIndex)
    }

    pub fn databases(self) -> impl Iterator<Item = DbIndex> {
        (0..self.databases).map(DbIndex)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stripe_is_dealt_to_one_shard_and_each_slot_to_one_stripe() {
        for layout in (1..=MAX_SHARDS).map(|shards| Layout::new(shards, 1)) {
            for shard in layout.shards() {
                let own = StripeIndex::all().filter(|&stripe| layout.shard_of(stripe) == shard);
                assert!(own.eq(layout.stripes_of(shard)));
            }
        }
        for slot in (0..).map_while(Slot::new) {
            assert!(StripeIndex::of(slot).slot(LocalSlot::of(slot)) == slot);
        }
    }
}
