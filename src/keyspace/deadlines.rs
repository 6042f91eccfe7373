//! Where in a table the keys lie that expire soonest. Active expiry reads it, and so never has to sample.
//!
//! It is a tree over the table's positions. A node stands for a span of them, which its children cut into
//! eight, and has a *floor*: no key in the span has an earlier deadline. A leaf is split when it is found to
//! cover more than a few dozen keys, so the tree takes a byte or two for each.
//!
//! A new deadline lowers the floors above its key. A later one, or a deletion, changes nothing: a floor may be
//! too low. It is raised when its time has come, by a look at the leaf's keys. [`super::expiring`] does that.

use std::{mem, ops::RangeInclusive};

use super::layout::{LocalSlot, STRIPE_SLOTS};
use crate::{clock::Timestamp, dict::HeapSize};

const LEVEL_BITS: u32 = 3;
const FAN_OUT: usize = 1 << LEVEL_BITS;
const SLOT_BITS: u32 = STRIPE_SLOTS.ilog2();
const MAX_DEPTH: u32 = (SLOT_BITS + u32::BITS) / LEVEL_BITS;
/// A leaf that is expected to cover more keys is split.
pub const LEAF_KEYS: usize = 48;

/// A position within a table: a slot and a hash.
pub type Spot = (LocalSlot, u32);

/// The spots that a node stands for: those that start with the same `depth` digits.
#[derive(Clone, Copy)]
pub struct Span {
    /// A slot and a hash, in the top bits.
    digits: u64,
    depth: u32,
}

impl Span {
    const ALL: Self = Self { digits: 0, depth: 0 };
    const HASH_SHIFT: u32 = u64::BITS - SLOT_BITS - u32::BITS;

    fn around((slot, hash): Spot) -> Self {
        let digits = ((slot.0 as u64) << u32::BITS | u64::from(hash)) << Self::HASH_SHIFT;
        Self { digits, depth: MAX_DEPTH }
    }

    pub fn spots(self) -> RangeInclusive<Spot> {
        let free = u64::MAX >> (self.depth * LEVEL_BITS);
        let spot = |digits: u64| {
            let number = digits >> Self::HASH_SHIFT;
            (LocalSlot((number >> u32::BITS) as usize), number as u32)
        };
        spot(self.digits & !free)..=spot(self.digits | free)
    }

    pub fn can_split(self) -> bool {
        self.depth < MAX_DEPTH
    }

    fn digit(self, depth: u32) -> usize {
        (self.digits << (depth * LEVEL_BITS) >> (u64::BITS - LEVEL_BITS)) as usize
    }

    fn child(self, digit: usize) -> Self {
        let depth = self.depth + 1;
        Self { digits: self.digits | (digit as u64) << (u64::BITS - depth * LEVEL_BITS), depth }
    }
}

/// How many keys there are about a spot, with or without a deadline.
#[derive(Clone, Copy)]
pub struct Crowd {
    pub in_table: usize,
    pub in_slot: usize,
}

impl Crowd {
    fn expected_at(self, depth: u32) -> usize {
        let bits = depth * LEVEL_BITS;
        (self.in_table >> bits).max(self.in_slot >> bits.saturating_sub(SLOT_BITS))
    }
}

struct Node {
    floor: Timestamp,
    children: Option<Box<[Node; FAN_OUT]>>,
}

#[repr(C)]
pub struct Deadlines {
    len: usize,
    branches: usize,
    root: Node,
    sum: i128,
}

impl HeapSize for Deadlines {
    #[inline]
    fn heap_size(&self) -> usize {
        self.branches * size_of::<[Node; FAN_OUT]>()
    }
}

impl Deadlines {
    pub const NONE: Self = Self { len: 0, branches: 0, root: Node::leaf(Timestamp::NEVER), sum: 0 };

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn sum(&self) -> i128 {
        self.sum
    }

    /// It is `NEVER` just if no key has a deadline.
    #[inline]
    pub fn floor(&self) -> Timestamp {
        if self.len == 0 { Timestamp::NEVER } else { self.root.floor }
    }

    #[inline]
    pub fn change(
        &mut self,
        spot: Spot,
        (from, to): (Option<Timestamp>, Option<Timestamp>),
        crowd: impl FnOnce() -> Crowd,
    ) {
        if from == to {
            return;
        }
        let amount = |deadline: Option<Timestamp>| deadline.map_or(0, |it| i128::from(it.0));
        self.len = self.len + usize::from(to.is_some()) - usize::from(from.is_some());
        self.sum += amount(to) - amount(from);
        if let Some(to) = to.filter(|&to| from.is_none_or(|from| to < from)) {
            self.lower(Span::around(spot), floor_for(to), crowd());
        }
    }

    /// The leaf with the lowest floor.
    pub fn lowest(&self) -> Span {
        self.descend(|parent, children| children.iter().position(|it| it.floor == parent.floor))
    }

    /// Some leaf that may have a deadline.
    pub fn any(&self, rng: &mut fastrand::Rng) -> Span {
        self.descend(|_, children| {
            let used = || (0..FAN_OUT).filter(|&digit| children[digit].floor != Timestamp::NEVER);
            used().nth(rng.usize(..used().count().max(1)))
        })
    }

    /// Notes what a look at all the keys of a leaf has found.
    pub fn raise(&mut self, leaf: Span, soonest: Option<Timestamp>) {
        let floor = soonest.map_or(Timestamp::NEVER, floor_for);
        self.branches -= self.root.raise(leaf, 0, floor);
    }

    pub fn split(&mut self, leaf: Span) {
        let mut node = &mut self.root;
        for depth in 0..=leaf.depth {
            node = &mut node.branch(&mut self.branches)[leaf.digit(depth)];
        }
    }

    /// Once most of the table's `keys` are gone, this cuts the tree back to its root, and returns the rest to
    /// be freed. It grows again as it is used, at a cost that the deletions have paid for.
    #[inline]
    pub fn prune(&mut self, keys: usize) -> Option<Self> {
        const MAX_BYTES_PER_KEY: usize = 8;
        (self.heap_size() > MAX_BYTES_PER_KEY * keys).then(|| {
            let root = Node::leaf(self.floor());
            mem::replace(self, Self { branches: 0, root, ..*self })
        })
    }

    fn lower(&mut self, path: Span, floor: Timestamp, crowd: Crowd) {
        let mut node = &mut self.root;
        for depth in 0.. {
            let is_leaf = node.children.is_none()
                && (depth == MAX_DEPTH || crowd.expected_at(depth) <= LEAF_KEYS);
            if !is_leaf {
                node.branch(&mut self.branches);
            }
            node.floor = node.floor.min(floor);
            let Some(children) = &mut node.children else { return };
            node = &mut children[path.digit(depth)];
        }
    }

    fn descend(&self, mut choose: impl FnMut(&Node, &[Node; FAN_OUT]) -> Option<usize>) -> Span {
        let (mut node, mut span) = (&self.root, Span::ALL);
        while let Some(children) = &node.children {
            let digit = choose(node, children).expect("a branch has the floor of a child");
            (node, span) = (&children[digit], span.child(digit));
        }
        span
    }
}

/// A floor of `NEVER` stands for no deadline at all.
fn floor_for(deadline: Timestamp) -> Timestamp {
    deadline.min(Timestamp(Timestamp::NEVER.0 - 1))
}

impl Node {
    const fn leaf(floor: Timestamp) -> Self {
        Self { floor, children: None }
    }

    /// Its children. A leaf gets some.
    fn branch(&mut self, branches: &mut usize) -> &mut [Self; FAN_OUT] {
        self.children.get_or_insert_with(|| {
            *branches += 1;
            Box::new(std::array::from_fn(|_| Self::leaf(self.floor)))
        })
    }

    /// A branch with no deadline under it becomes a leaf. Returns how many have.
    fn raise(&mut self, leaf: Span, depth: u32, floor: Timestamp) -> usize {
        let Some(children) = &mut self.children else {
            self.floor = floor;
            return 0;
        };
        let dropped = children[leaf.digit(depth)].raise(leaf, depth + 1, floor);
        self.floor = children.iter().fold(Timestamp::NEVER, |least, it| least.min(it.floor));
        dropped + usize::from(self.children.take_if(|_| self.floor == Timestamp::NEVER).is_some())
    }
}
