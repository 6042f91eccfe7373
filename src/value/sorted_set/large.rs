//! A sorted set that is not packed: a table from members to scores, and a tree in order of score.

use std::ops::Range;

use smallvec::SmallVec;

use super::{
    leaf::{self, Listed, Names, Order, Scored},
    rank_tree::RankTree,
    score::{self, decode_score},
};
use crate::{
    allocator::Pages,
    dict::HeapSize,
    position::Seed,
    value::{element::Element, member_table::MemberTable},
};

/// The tree looks long members up in the table. So they enter the table first, and leave it last.
#[derive(Clone)]
pub struct Large {
    /// Its values are for [`decode_score`].
    pub scores: MemberTable,
    ranks: RankTree,
}

impl HeapSize for Large {
    fn heap_size(&self) -> usize {
        size_of::<RankTree>() + self.scores.heap_size() + self.ranks.heap_size()
    }
}

impl Large {
    pub fn new(seed: &Seed) -> Self {
        Self { scores: MemberTable::new(seed), ranks: RankTree::default() }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.scores.get(member).map(decode_score)
    }

    pub fn count_while(&self, test: impl Fn(Listed<'_>) -> bool) -> usize {
        self.ranks.count_while(Names::Table(&self.scores), test)
    }

    pub fn range(&self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = Listed<'_>> {
        self.ranks.range(Names::Table(&self.scores), ranks, order)
    }

    /// Adds a member, or moves it from the score `former`.
    pub fn put(&mut self, entry @ Scored { member, .. }: Scored<'_>, former: Option<f64>) {
        if let Some(score) = former {
            self.ranks.remove(Names::Table(&self.scores), Scored { score, member });
        }
        let hash = leaf::is_long(member).then(|| self.scores.hash_of(member));
        let is_free =
            |&hash: &u32| leaf::member_behind(&self.scores, hash).is_none_or(|it| it == member);
        let stand_in = hash.filter(is_free).map(leaf::standing_for);
        let is_marked = hash.is_some() && stand_in.is_none();
        self.scores.insert(member, &score::table_value(entry.score, is_marked));
        self.ranks.insert(
            Names::Table(&self.scores),
            entry,
            stand_in.unwrap_or(Element::Bytes(member)),
        );
    }

    /// `entry` is present.
    pub fn remove(&mut self, entry: Scored<'_>) {
        self.ranks.remove(Names::Table(&self.scores), entry);
        self.scores.remove(entry.member);
    }

    /// `ranks` lie within the set.
    pub fn remove_range(&mut self, mut ranks: Range<usize>) {
        while !ranks.is_empty() {
            let (mut members, mut ends) =
                (SmallVec::<[u8; 256]>::new(), SmallVec::<[(u32, usize); 8]>::new());
            self.ranks.remove_run(Names::Table(&self.scores), ranks.clone(), |member| {
                members.extend_from_slice(member);
                ends.push((self.scores.prepare(member), members.len()));
            });
            ranks.end -= ends.len();
            let mut start = 0;
            for (hash, end) in ends {
                self.scores
                    .remove_prepared(hash, &members[std::mem::replace(&mut start, end)..end]);
            }
        }
    }

    /// The table comes first. Past its hashes, `from` and the result count ranks.
    pub fn defragment(&mut self, from: u64, pages: &mut Pages) -> Option<u64> {
        const FIRST_RANK: u64 = 1 << u32::BITS;
        if from < FIRST_RANK
            && let Some(next) = self.scores.defragment(from, pages)
        {
            return Some(next);
        }
        let next = self.ranks.defragment(from.saturating_sub(FIRST_RANK) as usize, pages)?;
        Some(FIRST_RANK + next as u64)
    }
}
