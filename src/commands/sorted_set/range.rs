//! Ranges of a sorted set. Every kind is first turned into a range of ranks.

use std::ops::{Bound, Range};

use super::{super::prelude::*, Scores, store_result, write_members};
use crate::value::{
    Order::{self, Ascending, Descending},
    SortedSet, SortedSetRef,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

enum Bounds<'a> {
    Rank(i64, i64),
    Score(Bound<f64>, Bound<f64>),
    Name(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// From `+`, or up to `-`.
    Nothing,
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Rank(options::integer(min)?, options::integer(max)?),
            By::Score => Self::Score(score_bound(min)?, score_bound(max)?),
            By::Name => {
                let bounds = Self::Name(name_bound(min)?, name_bound(max)?);
                if min == b"+" || max == b"-" { Self::Nothing } else { bounds }
            }
        })
    }

    /// In ascending order. `order` is the one that given ranks count in.
    fn ranks(&self, set: SortedSetRef<'_>, order: Order) -> Range<usize> {
        match *self {
            Self::Rank(start, stop) => {
                let counted = options::index_range(start, stop, set.len());
                within(0..set.len(), order, counted.start, counted.len())
            }
            Self::Score(min, max) => set.ranks_by_score(min, max),
            Self::Name(min, max) => set.ranks_by_name(min, max),
            Self::Nothing => 0..0,
        }
    }
}

fn score_bound(text: &[u8]) -> Result<Bound<f64>> {
    // Unlike a score, a bound may start with spaces or be out of range, and an empty one is zero.
    let parse = |text: &[u8]| {
        let value = if text.is_empty() {
            Some(0.0)
        } else {
            str::from_utf8(text.trim_ascii_start()).ok().and_then(|it| it.parse().ok())
        };
        value
            .filter(|value: &f64| !value.is_nan())
            .ok_or_else(|| Error::other("min or max is not a float"))
    };
    match text {
        [b'(', rest @ ..] => parse(rest).map(Bound::Excluded),
        _ => parse(text).map(Bound::Included),
    }
}

fn name_bound(text: &[u8]) -> Result<Bound<&[u8]>> {
    match text {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'(', name @ ..] => Ok(Bound::Excluded(name)),
        [b'[', name @ ..] => Ok(Bound::Included(name)),
        _ => Err(Error::other("min or max not valid string range item")),
    }
}

/// What is left of `ranks` after skipping `offset` and keeping `count`, both in `order`.
pub fn within(ranks: Range<usize>, order: Order, offset: usize, count: usize) -> Range<usize> {
    let offset = offset.min(ranks.len());
    let count = count.min(ranks.len() - offset);
    let start = if order == Ascending { ranks.start + offset } else { ranks.end - offset - count };
    start..start + count
}

struct Selection<'a> {
    bounds: Bounds<'a>,
    order: Order,
    offset: i64,
    /// Negative for no limit.
    count: i64,
    scores: Scores,
}

impl<'a> Selection<'a> {
    /// Reads `min max [option …]`. The older commands come with their kind and order `fixed`.
    fn parse(args: Args<'a>, fixed: Option<(By, Order)>, allowed: Scores) -> Result<Self> {
        let (mut by, mut order) = fixed.unzip();
        let (mut offset, mut count, mut scores) = (0, -1, Scores::Omitted);
        let mut options = Options::new(args);
        let (mut min, mut max) = (options.value()?, options.value()?);
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"WITHSCORES" if allowed == Scores::Paired => scores = allowed,
                b"LIMIT" => {
                    let limit = options.values(2)?;
                    (offset, count) = (options::integer(&limit[0])?, options::integer(&limit[1])?);
                }
                b"REV" if order.is_none() => order = Some(Descending),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::Syntax),
            }
        }
        let (by, order) = (by.unwrap_or(By::Rank), order.unwrap_or(Ascending));
        match by {
            By::Rank if count != -1 => {
                return Err(Error::other(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            By::Name if scores == Scores::Paired => {
                return Err(Error::other(
                    "syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            By::Rank => offset = 0,
            By::Score | By::Name if order == Descending => (min, max) = (max, min),
            By::Score | By::Name => {}
        }
        Ok(Self { bounds: Bounds::parse(by, min, max)?, order, offset, count, scores })
    }

    fn ranks(&self, set: SortedSetRef<'_>) -> Range<usize> {
        let or_all = |number: i64| usize::try_from(number).unwrap_or(usize::MAX);
        within(
            self.bounds.ranks(set, self.order),
            self.order,
            or_all(self.offset),
            or_all(self.count),
        )
    }
}

pub fn read(cx: &mut Context<'_>, args: Args<'_>, fixed: Option<(By, Order)>) -> Result {
    let selection = Selection::parse(args.skip(2), fixed, Scores::Paired)?;
    let set = cx.db.read::<SortedSet>(&args[1])?.unwrap_or_default();
    let ranks = selection.ranks(set);
    write_members(cx.reply, ranks.len(), set.range(ranks, selection.order), selection.scores);
    Ok(())
}

pub fn store(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let selection = Selection::parse(args.skip(3), None, Scores::Omitted)?;
    let rules = cx.rules();
    let source = cx.db.read::<SortedSet>(&args[2])?.unwrap_or_default();
    let result = SortedSet::from_distinct(source.range(selection.ranks(source), Ascending), &rules);
    store_result(cx, &args[1], result);
    Ok(())
}

pub fn count(cx: &mut Context<'_>, args: Args<'_>, by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    cx.reply.count(
        cx.db.read::<SortedSet>(&args[1])?.map_or(0, |set| bounds.ranks(set, Ascending).len()),
    );
    Ok(())
}

pub fn remove(cx: &mut Context<'_>, args: Args<'_>, by: By) -> Result {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    let removed = cx.db.entry(&args[1]).update(|set: &mut SortedSet| {
        let ranks = bounds.ranks(set.view(), Ascending);
        set.remove_range(ranks.clone());
        Outcome::count(ranks.len())
    })?;
    cx.reply.count(removed.unwrap_or(0));
    Ok(())
}
