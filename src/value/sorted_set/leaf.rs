//! A pack of scores and members in turn, in ascending order: a small sorted set, or a part of a large one.

use std::{cmp::Ordering, ops::Range};

use either::Either;

use super::score;
use crate::value::{
    element::Element,
    member_table::MemberTable,
    pack::{Pack, PackRef, reversed},
    text::Text,
};

/// A large set has each member in its table and in a leaf. In the leaf, a longer one is just its hash.
const MAX_REPEATED_BYTES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

#[derive(Clone, Copy)]
pub struct Scored<'a> {
    pub score: f64,
    pub member: &'a [u8],
}

/// What a member means that a leaf has as an integer.
#[derive(Clone, Copy)]
pub enum Names<'a> {
    Digits,
    /// It is a hash, and stands for the one long member with that hash that has no mark. Any other long
    /// member with the same hash is marked, and is repeated in full.
    Table(&'a MemberTable),
}

pub fn is_long(member: &[u8]) -> bool {
    member.len() > MAX_REPEATED_BYTES
}

/// The member that `hash` stands for.
pub fn member_behind(table: &MemberTable, hash: u32) -> Option<&[u8]> {
    let mut ties = table.with_hash(hash);
    ties.find(|it| is_long(it.name) && !score::is_marked(it.value)).map(|it| it.name)
}

pub fn standing_for(hash: u32) -> Element<'static> {
    Element::Integer((hash as i32).into())
}

/// An entry whose member is looked up only if it is needed.
#[derive(Clone, Copy)]
pub struct Listed<'a> {
    pub score: f64,
    member: Element<'a>,
    names: Names<'a>,
}

impl<'a> Listed<'a> {
    #[inline]
    pub fn spelled(score: f64, member: &'a [u8]) -> Self {
        Self { score, member: Element::Bytes(member), names: Names::Digits }
    }

    #[inline]
    pub fn member(self) -> Text<'a> {
        match (self.member, self.names) {
            (Element::Integer(hash), Names::Table(table)) => {
                Text::Stored(member_behind(table, hash as u32).expect("a hash has its member"))
            }
            (member, _) => member.text(),
        }
    }

    /// No score is NaN.
    #[inline]
    pub fn compare(self, other: Scored<'_>) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| (*self.member()).cmp(other.member))
    }
}

#[inline]
pub fn entries<'a>(leaf: PackRef<'a>, names: Names<'a>) -> impl Iterator<Item = Listed<'a>> {
    leaf.pairs().map(move |(score, member)| Listed {
        score: score::from_element(score),
        member,
        names,
    })
}

/// What follows the entries that pass a test, which holds up to some point and not after it.
#[inline]
pub fn skip_while<'a>(
    mut leaf: PackRef<'a>,
    names: Names<'a>,
    test: impl Fn(Listed<'_>) -> bool,
) -> PackRef<'a> {
    /// A test may have to look a member up, so few entries are tried.
    const STRIDE: usize = 6;
    let passes = |rest| entries(rest, names).next().is_some_and(&test);
    if let Names::Table(_) = names {
        while let ahead = leaf.skip(2 * STRIDE)
            && passes(ahead)
        {
            leaf = ahead;
        }
    }
    while passes(leaf) {
        leaf = leaf.skip(2);
    }
    leaf
}

/// `member` is what the leaf is to have for the entry's.
pub fn insert(leaf: &mut Pack, names: Names<'_>, entry: Scored<'_>, member: Element<'_>) {
    let offset = offset_of(leaf, names, entry);
    score::with_element(entry.score, |score| leaf.insert_pair(offset, score, member));
}

/// `entry` is present.
pub fn remove(leaf: &mut Pack, names: Names<'_>, entry: Scored<'_>) {
    leaf.remove(offset_of(leaf, names, entry), 2);
}

pub fn remove_range(leaf: &mut Pack, ranks: Range<usize>) {
    leaf.remove(leaf.view().offset_of(2 * ranks.start), 2 * ranks.len());
}

#[inline]
pub fn range<'a>(
    leaf: PackRef<'a>,
    names: Names<'a>,
    ranks: Range<usize>,
    order: Order,
) -> impl Iterator<Item = Listed<'a>> {
    let ascending = entries(leaf.skip(2 * ranks.start), names).take(ranks.len());
    match order {
        Order::Descending if ranks.len() > 1 => Either::Left(reversed(ascending)),
        _ => Either::Right(ascending),
    }
}

fn offset_of(leaf: &Pack, names: Names<'_>, entry: Scored<'_>) -> usize {
    leaf.end() - skip_while(leaf.view(), names, |other| other.compare(entry).is_lt()).end()
}
