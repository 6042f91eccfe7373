//! A B+ tree that knows how many entries lie under each child, so that it finds an entry by rank,
//! or the rank of an entry, in logarithmic time.

use std::{mem, ops::Range};

use super::leaf::{self, Listed, Names, Order, Scored};
use crate::{
    allocator::Pages,
    boxed::allocated,
    dict::HeapSize,
    value::{element::Element, pack::Pack},
};

/// A node splits above this many entries or children, and joins a neighbour below a quarter.
const MAX_WIDTH: usize = 48;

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
    pub fn count_while(&self, names: Names<'_>, test: impl Fn(Listed<'_>) -> bool) -> usize {
        let (mut tree, mut before) = (&self.root, 0);
        loop {
            match &tree.node {
                Node::Leaf(pack) => {
                    return before + tree.len
                        - leaf::skip_while(pack.view(), names, test).len() / 2;
                }
                Node::Branch(children) => {
                    let at = last_child_whose_floor(children, &test);
                    before += children[..at].iter().map(|child| child.len).sum::<usize>();
                    tree = &children[at];
                }
            }
        }
    }

    /// `ranks` lie within the tree.
    pub fn range<'a>(
        &'a self,
        names: Names<'a>,
        mut ranks: Range<usize>,
        order: Order,
    ) -> impl Iterator<Item = Listed<'a>> {
        let leaves = std::iter::from_fn(move || {
            let next = if order == Order::Ascending {
                ranks.clone().next()
            } else {
                ranks.clone().next_back()
            };
            let (pack, first) = self.leaf_of(next?);
            let here = ranks.start.max(first)..ranks.end.min(first + pack.len() / 2);
            ranks = if order == Order::Ascending {
                here.end..ranks.end
            } else {
                ranks.start..here.start
            };
            Some(leaf::range(pack.view(), names, here.start - first..here.end - first, order))
        });
        leaves.flatten()
    }

    /// See [`leaf::insert`].
    pub fn insert(&mut self, names: Names<'_>, entry: Scored<'_>, member: Element<'_>) {
        self.edit(names, |it| route_to(it, entry), |pack| leaf::insert(pack, names, entry, member));
    }

    /// `entry` is present.
    pub fn remove(&mut self, names: Names<'_>, entry: Scored<'_>) {
        self.edit(names, |it| route_to(it, entry), |pack| leaf::remove(pack, names, entry));
    }

    /// Removes those of `ranks` that share a leaf with the first, and shows each member to `taken`.
    pub fn remove_run(
        &mut self,
        names: Names<'_>,
        ranks: Range<usize>,
        mut taken: impl FnMut(&[u8]),
    ) {
        let (pack, first) = self.leaf_of(ranks.start);
        let here = ranks.start - first..(ranks.end - first).min(pack.len() / 2);
        leaf::range(pack.view(), names, here.clone(), Order::Ascending)
            .for_each(|it| taken(&it.member()));
        let mut rank = ranks.start;
        self.edit(names, |it| child_holding(it, &mut rank), |pack| leaf::remove_range(pack, here));
    }

    /// `from` and the result are ranks.
    pub fn defragment(&mut self, from: usize, pages: &mut Pages) -> Option<usize> {
        self.root.defragment(from, pages)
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
    fn edit(
        &mut self,
        names: Names<'_>,
        mut route: impl FnMut(&[Subtree]) -> usize,
        change: impl FnOnce(&mut Pack),
    ) {
        self.root.edit(names, &mut route, change);
        if let Some(right) = self.root.split_if_large(names) {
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
    last_child_whose_floor(children, |floor| floor.compare(entry).is_le())
}

fn last_child_whose_floor(children: &[Subtree], test: impl Fn(Listed<'_>) -> bool) -> usize {
    children[1..].partition_point(|child| test(Listed::spelled(child.floor.0, &child.floor.1)))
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
        names: Names<'_>,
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
        children[at].edit(names, route, change);
        let merges = children[at].is_small() && children.len() > 1;
        if merges {
            at = at.saturating_sub(1);
            let right = children.remove(at + 1);
            children[at].absorb(right);
        }
        if let Some(right) = children[at].split_if_large(names) {
            children.insert(at + 1, right);
            self.recount();
        } else if merges {
            self.recount();
        } else {
            self.len = self.len - former_len + children[at].len;
            self.bytes = self.bytes - former_bytes + children[at].bytes;
        }
    }

    /// `from` and the result are ranks within it.
    fn defragment(&mut self, from: usize, pages: &mut Pages) -> Option<usize> {
        if from == 0 {
            if pages.is_step_over() {
                return Some(0);
            }
            pages.visit(&mut self.floor.1);
        }
        let children = match &mut self.node {
            Node::Leaf(pack) => {
                pack.defragment(pages);
                return None;
            }
            Node::Branch(children) => children,
        };
        let mut first = 0;
        for child in children.iter_mut() {
            if from < first + child.len
                && let Some(next) = child.defragment(from.saturating_sub(first), pages)
            {
                return Some(first + next);
            }
            first += child.len;
        }
        pages.visit_vec(children);
        None
    }

    fn is_small(&self) -> bool {
        match &self.node {
            Node::Leaf(_) => self.len < MAX_WIDTH / 4,
            Node::Branch(children) => children.len() < MAX_WIDTH / 4,
        }
    }

    /// Returns the right half.
    fn split_if_large(&mut self, names: Names<'_>) -> Option<Self> {
        let (floor, node) = match &mut self.node {
            Node::Leaf(pack) if self.len > MAX_WIDTH => {
                let right = pack.split_off(self.len / 2 * 2);
                let first = leaf::entries(right.view(), names).next()?;
                ((first.score, first.member()[..].into()), Node::Leaf(right))
            }
            Node::Branch(children) if children.len() > MAX_WIDTH => {
                let right = children.split_off(children.len() / 2);
                children.shrink_to_fit();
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
            (Node::Leaf(leaf), Node::Leaf(right)) => leaf.insert_all(leaf.end(), right.view()),
            (Node::Branch(children), Node::Branch(right)) => children.extend(right),
            _ => unreachable!("all leaves lie at one depth"),
        }
        self.recount();
    }

    fn recount(&mut self) {
        (self.len, self.bytes) = match &self.node {
            Node::Leaf(leaf) => (leaf.len() / 2, leaf.heap_size()),
            Node::Branch(children) => (
                children.iter().map(|child| child.len).sum(),
                allocated(children.capacity() * size_of::<Self>())
                    + children.iter().map(|it| it.floor.1.heap_size() + it.bytes).sum::<usize>(),
            ),
        };
    }
}
