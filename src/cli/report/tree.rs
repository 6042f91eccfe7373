//! The tree of prefixes, in bounded memory.
//!
//! A key adds to one node at each level, so a node's totals are exactly the sum of its children's.
//! To make room the tree gives up detail, never keys, and in two ways:
//!
//! - When too many siblings end in the same separator, the light ones merge into a wildcard. That
//!   also takes every later newcomer, so no sibling that has a name lacks some of its keys.
//! - When the whole tree is too large, the nodes with the fewest keys lose their children for good.

use std::mem;

use super::{fold::fold, totals::Totals};

const MAX_LEVELS: usize = 16;
const MAX_SIBLINGS: usize = 200;
const MAX_NODES: usize = 50_000;
/// A sibling keeps its name if it has at least one part in this many of their keys or bytes.
const HEAVY_PARTS: u64 = 40;

#[derive(Default)]
pub struct Node {
    /// One level of a shape, without the separator. `None` is the wildcard.
    pub word: Option<Box<[u8]>>,
    /// `None` where names end.
    pub separator: Option<u8>,
    pub totals: Totals,
    /// In the order of their labels.
    pub children: Vec<Self>,
    is_sealed: bool,
}

/// The separator and the word.
type Label<'a> = (Option<u8>, Option<&'a [u8]>);

pub struct Tree {
    root: Node,
    is_separator: [bool; 256],
    /// At least the number of nodes.
    node_bound: usize,
    shape: Vec<u8>,
}

impl Tree {
    pub fn new(separators: &[u8]) -> Self {
        let is_separator = std::array::from_fn(|byte| separators.contains(&(byte as u8)));
        Self { root: Node::default(), is_separator, node_bound: 1, shape: Vec::new() }
    }

    pub fn root(&self) -> &Node {
        &self.root
    }

    pub fn add(&mut self, name: &[u8], key: Totals) {
        fold(name, &mut self.shape);
        let (mut node, mut rest) = (&mut self.root, &self.shape[..]);
        node.totals += key;
        for level in 1..=MAX_LEVELS {
            let end = rest.iter().position(|&byte| self.is_separator[usize::from(byte)]);
            let end = end.filter(|_| level < MAX_LEVELS);
            let label = (end.map(|end| rest[end]), Some(&rest[..end.unwrap_or(rest.len())]));
            node = node.child(label);
            self.node_bound += usize::from(node.totals.keys == 0);
            node.totals += key;
            match end {
                Some(end) if !node.is_sealed => rest = &rest[end + 1..],
                _ => break,
            }
        }
        if self.node_bound > MAX_NODES {
            self.shrink();
        }
    }

    /// The root's children always fit, so this ends.
    fn shrink(&mut self) {
        let mut min_keys = 0;
        while self.node_bound > MAX_NODES / 2 {
            self.node_bound = self.root.seal_below(min_keys);
            min_keys = 2 * min_keys + 2;
        }
    }
}

impl Node {
    fn label(&self) -> Label<'_> {
        (self.separator, self.word.as_deref())
    }

    fn find(&self, label: Label<'_>) -> Result<usize, usize> {
        self.children.binary_search_by(|child| child.label().cmp(&label))
    }

    /// The child in which `label` is counted. A new one has no keys yet.
    fn child(&mut self, label @ (separator, word): Label<'_>) -> &mut Self {
        let index = match self.find(label).or_else(|at| self.find((separator, None)).or(Err(at))) {
            Ok(index) => index,
            Err(_) if word.is_none() || self.siblings(separator).count() >= MAX_SIBLINGS => {
                return self.start_wildcard(separator);
            }
            Err(at) => {
                self.children
                    .insert(at, Self { word: word.map(Box::from), separator, ..Self::default() });
                at
            }
        };
        &mut self.children[index]
    }

    fn siblings(&self, separator: Option<u8>) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.separator == separator)
    }

    fn start_wildcard(&mut self, separator: Option<u8>) -> &mut Self {
        let mut all = Totals::default();
        self.siblings(separator).for_each(|sibling| all += sibling.totals);
        let is_light = |child: &mut Self| {
            child.separator == separator
                && child.totals.keys <= all.keys / HEAVY_PARTS
                && child.totals.bytes <= all.bytes / HEAVY_PARTS
        };
        let mut wildcard = Self { separator, ..Self::default() };
        self.children.extract_if(.., is_light).for_each(|child| wildcard.absorb(child));
        self.children.shrink_to_fit();
        let (Ok(at) | Err(at)) = self.find(wildcard.label());
        self.children.insert(at, wildcard);
        &mut self.children[at]
    }

    fn absorb(&mut self, mut other: Self) {
        self.totals += other.totals;
        if self.is_sealed || other.is_sealed {
            return self.seal();
        }
        for child in mem::take(&mut other.children) {
            self.child(child.label()).absorb(child);
        }
    }

    fn seal(&mut self) {
        (self.children, self.is_sealed) = (Vec::new(), true);
    }

    /// Seals each descendant that has fewer keys than that, and returns how many nodes are left.
    fn seal_below(&mut self, min_keys: u64) -> usize {
        let size_of = |child: &mut Self| {
            if child.totals.keys < min_keys {
                child.seal();
            }
            child.seal_below(min_keys)
        };
        1 + self.children.iter_mut().map(size_of).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::{super::rows, *};

    const KEY: Totals = Totals { keys: 1, bytes: 10, persistent_keys: 1, persistent_bytes: 10 };

    fn tree_of(names: impl Iterator<Item = String>) -> Tree {
        let mut tree = Tree::new(b":/");
        names.for_each(|name| tree.add(name.as_bytes(), KEY));
        tree
    }

    fn word(rng: &mut Rng, len: usize) -> String {
        (0..len).map(|_| rng.char('g'..='u')).collect()
    }

    /// Checks that every node is the sum of its children, and counts the nodes.
    fn check(node: &Node) -> usize {
        let mut sum = Totals::default();
        node.children.iter().for_each(|child| sum += child.totals);
        assert!(node.children.is_empty() || sum == node.totals);
        assert!(node.children.is_sorted_by(|left, right| left.label() < right.label()));
        1 + node.children.iter().map(check).sum::<usize>()
    }

    fn top_rows(tree: &Tree) -> Vec<(String, u64)> {
        rows::of(tree.root(), 0.0).into_iter().map(|row| (row.prefix, row.totals.keys)).collect()
    }

    #[test]
    fn a_crowded_level_becomes_a_wildcard_and_spares_the_rest() {
        let mut rng = Rng::with_seed(1);
        let names = (0..10_000).map(|id| match id % 10 {
            0..4 => format!("user:{}:cart", word(&mut rng, 9)),
            4..7 => word(&mut rng, 9),
            7..9 => format!("order{id}"),
            _ => format!("page:{id}"),
        });
        let tree = tree_of(names.chain(["late:comer".to_owned()]));
        let expected = [
            ("user:*:cart", 4000),
            ("*", 3000),
            ("order<id>", 2000),
            ("page:<id>", 1000),
            ("late:comer", 1),
        ];
        assert_eq!(top_rows(&tree), expected.map(|(prefix, keys)| (prefix.to_owned(), keys)));
        assert_eq!(check(tree.root()), 10);
    }

    #[test]
    fn the_tree_is_bounded_and_exact_whatever_the_names() {
        for (seed, max_word_len) in [(1, 1), (2, 2), (3, 4)] {
            let mut rng = Rng::with_seed(seed);
            let noise = |rng: &mut Rng| {
                let level = |_| {
                    let len = rng.usize(1..=max_word_len);
                    word(rng, len) + [":", ":", "/"][rng.usize(..3)]
                };
                (0..20).map(level).collect::<String>()
            };
            let tree =
                tree_of((0..30_000).map(|id| {
                    if id % 3 == 0 { format!("user:{id}:cart") } else { noise(&mut rng) }
                }));
            assert!(check(tree.root()) <= MAX_NODES, "seed {seed}");
            assert_eq!(tree.root().totals.keys, 30_000);
            assert_eq!(
                top_rows(&tree)[0..2].iter().find(|row| row.0 == "user:<id>:cart").unwrap().1,
                10_000
            );
        }
    }
}
