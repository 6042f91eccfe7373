//! A B+ tree that knows how many entries lie under each child, so that it finds an entry by rank,
//! or the rank of an entry, in logarithmic time. A leaf is a [`Pack`] of scores with their members.

use std::{mem, ops::Range};

use either::Either;
use smallvec::SmallVec;

use crate::{dict::HeapSize, value::pack::Pack};

/// A node splits above this many entries or children, and joins a neighbour below a quarter.
const MAX_WIDTH: usize = 48;
/// The same for a leaf's bytes, so that long members do not make an insertion copy much.
const MAX_LEAF_BYTES: usize = 4096;
const SCORE_BYTES: usize = size_of::<f64>();

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Scored<'a> {
    pub score: f64,
    pub member: &'a [u8],
}

impl<'a> Scored<'a> {
    #[inline]
    pub fn decode(item: &'a [u8]) -> Self {
        Self { score: decode_score(item), member: &item[SCORE_BYTES..] }
    }
}

#[inline]
pub fn decode_score(bytes: &[u8]) -> f64 {
    f64::from_le_bytes(*bytes.first_chunk().expect("a score comes first"))
}

pub fn leaf_count_while(leaf: &Pack, test: impl Fn(Scored<'_>) -> bool) -> usize {
    leaf.iter().take_while(|item| test(Scored::decode(item))).count()
}

pub fn leaf_insert(leaf: &mut Pack, entry: Scored<'_>) {
    let mut item = SmallVec::<[u8; 128]>::from_slice(&entry.score.to_le_bytes());
    item.extend_from_slice(entry.member);
    leaf.insert(leaf.find(|item| Scored::decode(item) > entry).unwrap_or(leaf.end()), &item);
}

pub fn leaf_remove(leaf: &mut Pack, entry: Scored<'_>) {
    leaf.remove(leaf.find(|item| Scored::decode(item) == entry).expect("the entry is present"), 1);
}

pub fn leaf_range(
    leaf: &Pack,
    ranks: Range<usize>,
    order: Order,
) -> impl Iterator<Item = Scored<'_>> {
    let items = match order {
        Order::Ascending => Either::Left(leaf.iter().skip(ranks.start)),
        Order::Descending => Either::Right(leaf.iter().reversed().skip(leaf.len() - ranks.end)),
    };
    items.take(ranks.len()).map(Scored::decode)
}

#[derive(Clone, Default)]
pub struct RankTree {
    root: Subtree,
}

#[derive(Clone, Default)]
struct Subtree {
    /// No entry here is less, and every entry to the left is. A leftmost subtree ignores it.
    floor: (f64, Box<[u8]>),
    len: usize,
    bytes: usize,
    node: Node,
}

#[derive(Clone)]
enum Node {
    Leaf(Pack),
    Branch(Vec<Subtree>),
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Pack::default())
    }
}

impl HeapSize for RankTree {
    fn heap_size(&self) -> usize {
        self.root.bytes
    }
}

impl RankTree {
    /// How many entries pass a test that holds up to some point and not after it.
    pub fn count_while(&self, test: impl Fn(Scored<'_>) -> bool) -> usize {
        let (mut tree, mut before) = (&self.root, 0);
        loop {
            match &tree.node {
                Node::Leaf(leaf) => return before + leaf_count_while(leaf, test),
                Node::Branch(children) => {
                    let at = last_child_whose_floor(children, &test);
                    before += children[..at].iter().map(|child| child.len).sum::<usize>();
                    tree = &children[at];
                }
            }
        }
    }

    /// `ranks` lie within the tree.
    pub fn range(&self, mut ranks: Range<usize>, order: Order) -> impl Iterator<Item = Scored<'_>> {
        let leaves = std::iter::from_fn(move || {
            let next = if order == Order::Ascending {
                ranks.clone().next()
            } else {
                ranks.clone().next_back()
            };
            let (leaf, first) = self.leaf_of(next?);
            let here = ranks.start.max(first)..ranks.end.min(first + leaf.len());
            ranks = if order == Order::Ascending {
                here.end..ranks.end
            } else {
                ranks.start..here.start
            };
            Some(leaf_range(leaf, here.start - first..here.end - first, order))
        });
        leaves.flatten()
    }

    pub fn insert(&mut self, entry: Scored<'_>) {
        self.edit(|children| route_to(children, entry), |leaf| leaf_insert(leaf, entry));
    }

    /// `entry` is present.
    pub fn remove(&mut self, entry: Scored<'_>) {
        self.edit(|children| route_to(children, entry), |leaf| leaf_remove(leaf, entry));
    }

    /// `ranks` lie within the tree.
    pub fn remove_range(&mut self, mut ranks: Range<usize>) {
        while !ranks.is_empty() {
            let (leaf, first) = self.leaf_of(ranks.start);
            let index = ranks.start - first;
            let count = ranks.len().min(leaf.len() - index);
            let mut rank = ranks.start;
            self.edit(
                |children| child_holding(children, &mut rank),
                |leaf| leaf.remove(leaf.offset_of(index), count),
            );
            ranks.end -= count;
        }
    }

    /// The leaf that holds `rank`, and the rank of its first entry.
    fn leaf_of(&self, rank: usize) -> (&Pack, usize) {
        let (mut tree, mut index) = (&self.root, rank);
        loop {
            match &tree.node {
                Node::Leaf(leaf) => return (leaf, rank - index),
                Node::Branch(children) => tree = &children[child_holding(children, &mut index)],
            }
        }
    }

    /// Changes the leaf that `route` leads to, then restores the balance.
    fn edit(&mut self, mut route: impl FnMut(&[Subtree]) -> usize, change: impl FnOnce(&mut Pack)) {
        self.root.edit(&mut route, change);
        if let Some(right) = self.root.split_if_large() {
            let left = mem::take(&mut self.root);
            self.root.node = Node::Branch(vec![left, right]);
            self.root.recount();
        } else if let Node::Branch(children) = &mut self.root.node
            && children.len() == 1
        {
            self.root = children.remove(0);
        }
    }
}

fn route_to(children: &[Subtree], entry: Scored<'_>) -> usize {
    last_child_whose_floor(children, |floor| floor <= entry)
}

fn last_child_whose_floor(children: &[Subtree], test: impl Fn(Scored<'_>) -> bool) -> usize {
    children[1..]
        .partition_point(|child| test(Scored { score: child.floor.0, member: &child.floor.1 }))
}

/// Also makes `rank` relative to that child.
fn child_holding(children: &[Subtree], rank: &mut usize) -> usize {
    let mut at = 0;
    while *rank >= children[at].len {
        *rank -= children[at].len;
        at += 1;
    }
    at
}

impl Subtree {
    fn edit(
        &mut self,
        route: &mut impl FnMut(&[Subtree]) -> usize,
        change: impl FnOnce(&mut Pack),
    ) {
        let children = match &mut self.node {
            Node::Leaf(leaf) => {
                change(leaf);
                return self.recount();
            }
            Node::Branch(children) => children,
        };
        let mut at = route(children);
        let (former_len, former_bytes) = (children[at].len, children[at].bytes);
        children[at].edit(route, change);
        let merges = children[at].is_small() && children.len() > 1;
        if merges {
            at = at.saturating_sub(1);
            let right = children.remove(at + 1);
            children[at].absorb(right);
        }
        if let Some(right) = children[at].split_if_large() {
            children.insert(at + 1, right);
            self.recount();
        } else if merges {
            self.recount();
        } else {
            self.len = self.len - former_len + children[at].len;
            self.bytes = self.bytes - former_bytes + children[at].bytes;
        }
    }

    fn is_small(&self) -> bool {
        match &self.node {
            Node::Leaf(leaf) => leaf.len() < MAX_WIDTH / 4 && leaf.end() < MAX_LEAF_BYTES / 4,
            Node::Branch(children) => children.len() < MAX_WIDTH / 4,
        }
    }

    /// Returns the right half.
    fn split_if_large(&mut self) -> Option<Self> {
        let (floor, node) = match &mut self.node {
            Node::Leaf(leaf)
                if leaf.len() > MAX_WIDTH || (leaf.len() > 1 && leaf.end() > MAX_LEAF_BYTES) =>
            {
                let right = leaf.split_off(leaf.len() / 2);
                let first = Scored::decode(right.item_at(0));
                ((first.score, first.member.into()), Node::Leaf(right))
            }
            Node::Branch(children) if children.len() > MAX_WIDTH => {
                let right = children.split_off(children.len() / 2);
                children.shrink_to(MAX_WIDTH);
                (right[0].floor.clone(), Node::Branch(right))
            }
            Node::Leaf(_) | Node::Branch(_) => return None,
        };
        let mut right = Self { floor, node, ..Self::default() };
        right.recount();
        self.recount();
        Some(right)
    }

    fn absorb(&mut self, right: Self) {
        match (&mut self.node, right.node) {
            (Node::Leaf(leaf), Node::Leaf(right)) => leaf.append(&right),
            (Node::Branch(children), Node::Branch(right)) => children.extend(right),
            _ => unreachable!("all leaves lie at one depth"),
        }
        self.recount();
    }

    fn recount(&mut self) {
        (self.len, self.bytes) = match &self.node {
            Node::Leaf(leaf) => (leaf.len(), leaf.heap_size()),
            Node::Branch(children) => (
                children.iter().map(|child| child.len).sum(),
                children
                    .iter()
                    .map(|child| size_of::<Self>() + child.floor.1.len() + child.bytes)
                    .sum(),
            ),
        };
    }
}
