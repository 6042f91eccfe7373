//! Names in ascending order, in packed leaves under a B-tree.

use std::{
    collections::BTreeMap,
    ops::Bound::{Included, Unbounded},
};

use smallvec::SmallVec;

use super::leaf::Leaf;
use crate::dict::HeapSize;

/// A leaf splits once it is past both.
const MAX_LEAF_BYTES: usize = 256;
const MAX_LEAF_NAMES: usize = 24;
/// One with fewer gives them to the leaf before it.
const MIN_LEAF_NAMES: usize = 6;
/// A leaf's share of the tree's nodes, which are about two thirds full.
const LEAF_OVERHEAD: usize = (size_of::<Fence>() + size_of::<Leaf>()) * 3 / 2;

/// No name in its leaf is less, and every name in the leaves before is. The first is empty.
type Fence = SmallVec<[u8; 24]>;

pub struct PrefixIndex {
    leaves: BTreeMap<Fence, Leaf>,
    bytes: usize,
}

impl Default for PrefixIndex {
    fn default() -> Self {
        Self { leaves: [(Fence::new(), Leaf::default())].into(), bytes: 0 }
    }
}

impl HeapSize for PrefixIndex {
    fn heap_size(&self) -> usize {
        self.bytes + (self.leaves.len() - 1) * LEAF_OVERHEAD
    }
}

impl PrefixIndex {
    /// Does nothing to a name that is there.
    pub fn insert(&mut self, name: &[u8]) {
        let (_, leaf) = holder(&mut self.leaves, name);
        self.bytes -= leaf.size();
        leaf.insert(name);
        let later =
            (leaf.len() > MAX_LEAF_NAMES && leaf.size() > MAX_LEAF_BYTES).then(|| leaf.split());
        self.bytes += leaf.size();
        if let Some((fence, later)) = later {
            self.bytes += later.size();
            self.leaves.insert(Fence::from_slice(&fence), later);
        }
    }

    pub fn remove(&mut self, name: &[u8]) {
        let (fence, leaf) = holder(&mut self.leaves, name);
        self.bytes -= leaf.size();
        leaf.remove(name);
        if leaf.len() >= MIN_LEAF_NAMES || fence.is_empty() {
            self.bytes += leaf.size();
            return;
        }
        let fence = fence.clone();
        self.leaves.remove(&fence).unwrap_or_default().visit(|name| {
            self.insert(name);
            true
        });
    }

    /// Whether more than `limit` names start with `prefix`, give or take two leaves.
    pub fn has_more_than(&self, limit: usize, prefix: &[u8]) -> bool {
        let within = self.leaves.range::<[u8], _>((Included(prefix), Unbounded));
        let mut sizes =
            within.take_while(|(fence, _)| fence.starts_with(prefix)).map(|(_, leaf)| leaf.len());
        sizes.try_fold(limit, usize::checked_sub).is_none()
    }

    /// Shows the names from `first` on in turn, until `visit` answers false.
    pub fn visit_from(&self, first: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
        let (fence, _) = self
            .leaves
            .range::<[u8], _>((Unbounded, Included(first)))
            .next_back()
            .expect(HAS_FIRST);
        let mut leaves = self.leaves.range::<[u8], _>((Included(&fence[..]), Unbounded));
        leaves.all(|(_, leaf)| leaf.visit(|name| name < first || visit(name)));
    }
}

const HAS_FIRST: &str = "the first fence is before every name";

fn holder<'a>(leaves: &'a mut BTreeMap<Fence, Leaf>, name: &[u8]) -> (&'a Fence, &'a mut Leaf) {
    leaves.range_mut::<[u8], _>((Unbounded, Included(name))).next_back().expect(HAS_FIRST)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_set_and_gives_its_memory_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let name = |rng: &mut fastrand::Rng| -> Vec<u8> {
            let stem =
                vec![b'x'; [0, 0, 0, 130, 20_000][rng.usize(..5) * usize::from(rng.u8(..) < 30)]];
            stem.into_iter()
                .chain((0..rng.usize(..7)).map(|_| [0, b'a', b'b', 255][rng.usize(..4)]))
                .collect()
        };
        let (mut index, mut model) = (PrefixIndex::default(), BTreeSet::new());
        for step in 0..60_000 {
            let name = name(&mut rng);
            if rng.u32(..100) < [85, 15][step / 15_000 % 2] {
                index.insert(&name);
                model.insert(name.clone());
            } else {
                index.remove(&name);
                model.remove(&name);
            }
            let (mut seen, wanted) = (Vec::new(), if step % 2000 == 0 { usize::MAX } else { 3 });
            index.visit_from(&name, |name| {
                seen.push(name.to_vec());
                seen.len() < wanted
            });
            assert!(seen.iter().eq(model.range(name..).take(wanted)), "at step {step}");
        }
        assert!(index.has_more_than(100, b"a") && !index.has_more_than(model.len() / 2, b"a"));
        model.iter().for_each(|name| index.remove(name));
        assert_eq!(index.heap_size(), 0);
    }
}
