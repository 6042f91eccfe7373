//! Sorted sets.

mod rank_tree;

use std::ops::{Bound, Range};

use either::Either;

pub use rank_tree::{Order, decode_score};
use rank_tree::{RankTree, Scored};

use super::{MemberTable, Rules, Sample, pack::Pack, sample::index_below};
use crate::dict::HeapSize;

/// Members in order of score, then name. No score is NaN.
#[derive(Clone)]
pub struct SortedSet(Encoding);

#[derive(Clone)]
enum Encoding {
    /// One leaf of the tree, searched from its front.
    Compact(Pack),
    Large(Box<Large>),
}

#[derive(Clone)]
struct Large {
    scores: MemberTable,
    ranks: RankTree,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Encoding::Compact(Pack::default()))
    }
}

impl HeapSize for SortedSet {
    fn heap_size(&self) -> usize {
        match &self.0 {
            Encoding::Compact(leaf) => leaf.heap_size(),
            Encoding::Large(large) => large.scores.heap_size() + large.ranks.heap_size(),
        }
    }
}

impl SortedSet {
    /// No member may repeat.
    pub fn from_distinct(
        members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>,
        rules: &Rules,
    ) -> Self {
        let mut set = Self::default();
        for (member, score) in members {
            set.put(member.as_ref(), None, score, rules);
        }
        set
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Compact(leaf) => leaf.len(),
            Encoding::Large(large) => large.scores.len(),
        }
    }

    /// The table of a set that is no longer compact. Its values are for [`decode_score`].
    pub fn table(&self) -> Option<&MemberTable> {
        match &self.0 {
            Encoding::Compact(_) => None,
            Encoding::Large(large) => Some(&large.scores),
        }
    }

    pub(super) fn table_mut(&mut self) -> Option<&mut MemberTable> {
        match &mut self.0 {
            Encoding::Compact(_) => None,
            Encoding::Large(large) => Some(&mut large.scores),
        }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Encoding::Compact(leaf) => {
                leaf.iter().map(Scored::decode).find(|it| it.member == member).map(|it| it.score)
            }
            Encoding::Large(large) => large.scores.get(member).map(decode_score),
        }
    }

    /// A member's place in ascending order, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let sought = Scored { score: self.score(member)?, member };
        Some((self.count_while(|entry| entry < sought), sought.score))
    }

    pub fn ranks_by_score(&self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        self.ranks_between(min, max, |entry, score| entry.score.partial_cmp(score))
    }

    /// Meaningful only while the members are in order of name, as they are when all scores are equal.
    pub fn ranks_by_name(&self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        // The tree's separators may outlive their members, with scores that no member has now.
        let score = self.iter().next().map_or(0.0, |(_, score)| score);
        let mut last = self.range(self.len().saturating_sub(1)..self.len(), Order::Ascending);
        if last.any(|(_, last_score)| last_score != score) {
            return self.ranks_between(min, max, |entry, member| Some(entry.member.cmp(member)));
        }
        self.ranks_between(min, max, |entry, member| entry.partial_cmp(&Scored { score, member }))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], f64)> {
        self.range(0..self.len(), Order::Ascending)
    }

    /// The members whose places in ascending order are `ranks`, which lie within the set.
    pub fn range(&self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = (&[u8], f64)> {
        let entries = match &self.0 {
            Encoding::Compact(leaf) => Either::Left(rank_tree::leaf_range(leaf, ranks, order)),
            Encoding::Large(large) => Either::Right(large.ranks.range(ranks, order)),
        };
        entries.map(|entry| (entry.member, entry.score))
    }

    /// Prepares for one command that brings `count` members.
    pub fn expect(&mut self, count: usize, rules: &Rules) {
        if count > rules.limits.sorted_set.entries {
            self.convert(rules);
        }
    }

    /// Adds a member or moves it. `former` is what [`Self::score`] gives for it.
    pub fn put(&mut self, member: &[u8], former: Option<f64>, score: f64, rules: &Rules) {
        let limit = rules.limits.sorted_set;
        if former.is_none() && (self.len() >= limit.entries || member.len() > limit.item_bytes) {
            self.convert(rules);
        }
        let former = former.map(|score| Scored { score, member });
        match &mut self.0 {
            Encoding::Compact(leaf) => {
                former.inspect(|former| rank_tree::leaf_remove(leaf, *former));
                // Redis keeps a whole score as an integer here, which has no negative zero.
                rank_tree::leaf_insert(leaf, Scored { score: score + 0.0, member });
            }
            Encoding::Large(large) => {
                former.inspect(|former| large.ranks.remove(*former));
                large.insert(Scored { score, member });
            }
        }
    }

    /// Tells whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(score) = self.score(member) else { return false };
        match &mut self.0 {
            Encoding::Compact(leaf) => rank_tree::leaf_remove(leaf, Scored { score, member }),
            Encoding::Large(large) => {
                large.scores.remove(member);
                large.ranks.remove(Scored { score, member });
            }
        }
        true
    }

    /// `ranks` lie within the set.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Encoding::Compact(leaf) => leaf.remove(leaf.offset_of(ranks.start), ranks.len()),
            Encoding::Large(large) => {
                for entry in large.ranks.range(ranks.clone(), Order::Ascending) {
                    large.scores.remove(entry.member);
                }
                large.ranks.remove_range(ranks);
            }
        }
    }

    fn ranks_between<T>(
        &self,
        min: Bound<T>,
        max: Bound<T>,
        compare: impl Fn(Scored<'_>, &T) -> Option<std::cmp::Ordering>,
    ) -> Range<usize> {
        let below =
            |bound| self.count_while(|entry| compare(entry, bound).is_some_and(|it| it.is_lt()));
        let up_to =
            |bound| self.count_while(|entry| compare(entry, bound).is_some_and(|it| it.is_le()));
        let start = match &min {
            Bound::Included(min) => below(min),
            Bound::Excluded(min) => up_to(min),
            Bound::Unbounded => 0,
        };
        let end = match &max {
            Bound::Included(max) => up_to(max),
            Bound::Excluded(max) => below(max),
            Bound::Unbounded => self.len(),
        };
        start..end.max(start)
    }

    /// How many entries pass a test that holds up to some point and not after it.
    fn count_while(&self, test: impl Fn(Scored<'_>) -> bool) -> usize {
        match &self.0 {
            Encoding::Compact(leaf) => rank_tree::leaf_count_while(leaf, test),
            Encoding::Large(large) => large.ranks.count_while(test),
        }
    }

    fn convert(&mut self, rules: &Rules) {
        if let Encoding::Compact(leaf) = &self.0 {
            let mut large =
                Large { scores: MemberTable::new(&rules.seed), ranks: RankTree::default() };
            leaf.iter().for_each(|item| large.insert(Scored::decode(item)));
            self.0 = Encoding::Large(Box::new(large));
        }
    }
}

impl Large {
    fn insert(&mut self, entry: Scored<'_>) {
        self.scores.insert(entry.member, &entry.score.to_le_bytes());
        self.ranks.insert(entry);
    }
}

impl Sample for SortedSet {
    type Entry<'a> = (&'a [u8], f64);

    fn population(&self) -> usize {
        self.len()
    }

    fn entries(&self) -> impl Iterator<Item = Self::Entry<'_>> {
        self.iter()
    }

    fn name<'e>(entry: &'e Self::Entry<'_>) -> &'e [u8] {
        entry.0
    }

    fn random(&self, rng: &mut fastrand::Rng) -> Option<Self::Entry<'_>> {
        let rank = index_below(self.len(), rng)?;
        self.range(rank..rank + 1, Order::Ascending).next()
    }
}
