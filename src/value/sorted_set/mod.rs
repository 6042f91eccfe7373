//! Sorted sets: members in order of score, then name. No score is NaN.

mod large;
mod leaf;
mod rank_tree;
mod score;

use std::{
    cmp::Ordering,
    ops::{Bound, Range},
};

use either::Either;

use large::Large;
pub use leaf::Order;
use leaf::{Listed, Names, Scored};
pub use score::decode_score;

use super::{
    element::Element,
    pack::{Pack, PackRef},
    rules::{Rules, Standing, stays_packed},
    sample::{Sample, index_below},
    text::Text,
};
use crate::dict::HeapSize;

#[derive(Clone)]
pub enum SortedSet {
    /// One leaf, searched from its front.
    Packed(Pack, Standing),
    Large(Box<Large>),
}

#[derive(Clone, Copy)]
pub enum SortedSetRef<'a> {
    Packed(PackRef<'a>, Standing),
    Large(&'a Large),
}

impl Default for SortedSet {
    fn default() -> Self {
        Self::Packed(Pack::default(), Standing::Compact)
    }
}

impl Default for SortedSetRef<'_> {
    fn default() -> Self {
        Self::Packed(PackRef::default(), Standing::Compact)
    }
}

impl HeapSize for SortedSet {
    fn heap_size(&self) -> usize {
        match self {
            Self::Packed(pack, _) => pack.heap_size(),
            Self::Large(large) => large.heap_size(),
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

    #[inline]
    pub fn view(&self) -> SortedSetRef<'_> {
        match self {
            Self::Packed(pack, standing) => SortedSetRef::Packed(pack.view(), *standing),
            Self::Large(large) => SortedSetRef::Large(large),
        }
    }

    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Prepares for one command that brings `count` members.
    pub fn expect(&mut self, count: usize, rules: &Rules) {
        if count > rules.limits.sorted_set.entries {
            self.outgrow(0, rules);
        }
    }

    /// Adds a member or moves it. `former` is its score so far.
    pub fn put(&mut self, member: &[u8], former: Option<f64>, score: f64, rules: &Rules) {
        let limit = rules.limits.sorted_set;
        let is_compact = matches!(self, Self::Packed(_, Standing::Compact))
            && self.len() < limit.entries
            && member.len() <= limit.item_bytes;
        if former.is_none() && !is_compact {
            self.outgrow(member.len(), rules);
        }
        match self {
            Self::Packed(pack, standing) => {
                former
                    .inspect(|&score| leaf::remove(pack, Names::Digits, Scored { score, member }));
                // In a compact set Redis keeps a whole score as an integer, which has no negative zero.
                let score = if *standing == Standing::Compact { score + 0.0 } else { score };
                leaf::insert(pack, Names::Digits, Scored { score, member }, Element::of(member));
            }
            Self::Large(large) => large.put(Scored { score, member }, former),
        }
    }

    /// Tells whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(score) = self.view().score(member) else { return false };
        match self {
            Self::Packed(pack, _) => leaf::remove(pack, Names::Digits, Scored { score, member }),
            Self::Large(large) => large.remove(Scored { score, member }),
        }
        true
    }

    /// `ranks` lie within the set.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match self {
            Self::Packed(pack, _) => leaf::remove_range(pack, ranks),
            Self::Large(large) => large.remove_range(ranks),
        }
    }

    /// It is no longer compact, and has room for a member of `more_bytes`.
    fn outgrow(&mut self, more_bytes: usize, rules: &Rules) {
        let Self::Packed(pack, standing) = self else { return };
        *standing = Standing::Outgrown;
        if !stays_packed(pack.len() / 2 + 1, pack.end() + more_bytes) {
            let mut large = Large::new(&rules.seed);
            for (member, score) in self.view().iter() {
                large.put(Scored { score, member: &member }, None);
            }
            *self = Self::Large(Box::new(large));
        }
    }
}

impl<'a> SortedSetRef<'a> {
    pub fn to_sorted_set(self) -> SortedSet {
        match self {
            Self::Packed(pack, standing) => SortedSet::Packed(pack.to_pack(), standing),
            Self::Large(large) => SortedSet::Large(Box::new(large.clone())),
        }
    }

    pub fn len(self) -> usize {
        match self {
            Self::Packed(pack, _) => pack.len() / 2,
            Self::Large(large) => large.scores.len(),
        }
    }

    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Packed(pack, _) => {
                let sought = Element::of(member);
                pack.pairs().find(|it| it.1 == sought).map(|it| score::from_element(it.0))
            }
            Self::Large(large) => large.score(member),
        }
    }

    /// A member's place in ascending order, and its score.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        let sought = Scored { score: self.score(member)?, member };
        Some((self.count_while(|entry| entry.compare(sought).is_lt()), sought.score))
    }

    pub fn ranks_by_score(self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        self.ranks_between(min, max, |entry, score| entry.score.partial_cmp(score))
    }

    /// Meaningful only while the members are in order of name, as they are when all scores are equal.
    pub fn ranks_by_name(self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        // The tree's separators may outlive their members, with scores that no member has now.
        let score = self.iter().next().map_or(0.0, |(_, score)| score);
        let mut last = self.range(self.len().saturating_sub(1)..self.len(), Order::Ascending);
        if last.any(|(_, last_score)| last_score != score) {
            return self
                .ranks_between(min, max, |entry, member| Some((*entry.member()).cmp(member)));
        }
        self.ranks_between(min, max, |entry, member| Some(entry.compare(Scored { score, member })))
    }

    pub fn iter(self) -> impl Iterator<Item = (Text<'a>, f64)> {
        self.range(0..self.len(), Order::Ascending)
    }

    /// The members whose places in ascending order are `ranks`, which lie within the set.
    pub fn range(self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = (Text<'a>, f64)> {
        let entries = match self {
            Self::Packed(pack, _) => Either::Left(leaf::range(pack, Names::Digits, ranks, order)),
            Self::Large(large) => Either::Right(large.range(ranks, order)),
        };
        entries.map(|entry| (entry.member(), entry.score))
    }

    fn ranks_between<T>(
        self,
        min: Bound<T>,
        max: Bound<T>,
        compare: impl Fn(Listed<'_>, &T) -> Option<Ordering>,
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
    fn count_while(self, test: impl Fn(Listed<'_>) -> bool) -> usize {
        match self {
            Self::Packed(pack, _) => {
                self.len() - leaf::skip_while(pack, Names::Digits, test).len() / 2
            }
            Self::Large(large) => large.count_while(test),
        }
    }
}

impl<'a> Sample<'a> for SortedSetRef<'a> {
    type Value = f64;

    fn population(self) -> usize {
        self.len()
    }

    fn entries(self) -> impl Iterator<Item = (Text<'a>, f64)> {
        self.iter()
    }

    fn random(self, rng: &mut fastrand::Rng) -> Option<(Text<'a>, f64)> {
        let rank = index_below(self.len(), rng)?;
        self.range(rank..rank + 1, Order::Ascending).next()
    }
}
