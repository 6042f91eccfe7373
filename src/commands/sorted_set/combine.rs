//! Unions, intersections and differences of sorted sets, in which a plain set scores 1 throughout.

use std::collections::HashMap;

use either::Either;

use super::{super::prelude::*, Scores, store_result, write_members};
use crate::{
    keyspace::{Access, Item},
    number::parse_double,
    value::{SetRef, SortedSet, SortedSetRef, Text, ValueRef},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(SetRef<'a>),
    Sorted(SortedSetRef<'a>),
}

struct Operand<'a> {
    source: Source<'a>,
    weight: f64,
}

impl<'a> Operand<'a> {
    fn new(item: Option<Item<'a>>) -> Result<Self> {
        let source = match item.map(|item| item.value()) {
            None => Source::Missing,
            Some(ValueRef::Set(set)) => Source::Plain(set),
            Some(ValueRef::SortedSet(set)) => Source::Sorted(set),
            Some(_) => return Err(Error::WrongType),
        };
        Ok(Self { source, weight: 1.0 })
    }

    fn len(&self) -> usize {
        match self.source {
            Source::Missing => 0,
            Source::Plain(set) => set.len(),
            Source::Sorted(set) => set.len(),
        }
    }

    /// With weighted scores.
    fn members(&self) -> impl Iterator<Item = (Text<'a>, f64)> + use<'a> {
        let weight = self.weight;
        let members = match self.source {
            Source::Missing => None,
            Source::Plain(set) => Some(Either::Left(set.iter().map(|name| (name, 1.0)))),
            Source::Sorted(set) => Some(Either::Right(set.iter())),
        };
        members.into_iter().flatten().map(move |(name, score)| (name, or_zero(score * weight)))
    }

    /// Weighted, which may make it NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.source {
            Source::Missing => None,
            Source::Plain(set) => set.contains(member).then_some(self.weight),
            Source::Sorted(set) => set.score(member).map(|score| score * self.weight),
        }
    }
}

/// Infinity times zero, and infinity minus infinity, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |left, right| or_zero(left + right);

/// Reads `numkeys key…`, and returns the options that follow.
fn operands<'a, 'args>(
    db: &'a mut Access<'_>,
    args: Args<'args>,
    command: &str,
) -> Result<(Vec<Operand<'a>>, Options<'args>)> {
    let count = usize::try_from(options::integer(&args[0])?).ok().filter(|&count| count > 0);
    let count = count.ok_or_else(|| {
        Error::other(format!("at least 1 input key is needed for '{command}' command"))
    })?;
    let mut options = Options::new(args.skip(1));
    let keys = options.values(count)?;
    Ok((db.get_all(keys.iter()).into_iter().map(Operand::new).collect::<Result<_>>()?, options))
}

/// The result in ascending order, and whether its scores were asked for.
fn evaluate<'a>(
    db: &'a mut Access<'_>,
    args: Args<'_>,
    command: &str,
    operation: Operation,
    allowed: Scores,
) -> Result<(Vec<(Text<'a>, f64)>, Scores)> {
    let (mut operands, mut options) = operands(db, args, command)?;
    let (mut aggregate, mut scores) = (SUM, Scores::Omitted);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"WEIGHTS" if operation != Operation::Difference => {
                for (weight, operand) in options.values(operands.len())?.iter().zip(&mut operands) {
                    operand.weight = parse_double(weight)
                        .ok_or_else(|| Error::other("weight value is not a float"))?;
                }
            }
            b"AGGREGATE" if operation != Operation::Difference => {
                aggregate = match &*Keyword::new(options.value()?) {
                    b"SUM" => SUM,
                    b"MIN" => |kept, other| if other < kept { other } else { kept },
                    b"MAX" => |kept, other| if other > kept { other } else { kept },
                    _ => return Err(Error::Syntax),
                };
            }
            b"WITHSCORES" if allowed == Scores::Paired => scores = allowed,
            _ => return Err(Error::Syntax),
        }
    }
    let mut members = match operation {
        Operation::Union => union(operands, aggregate),
        Operation::Intersection => intersection(operands, aggregate).collect(),
        Operation::Difference => difference(&operands),
    };
    members.sort_unstable_by(|(a, a_score), (b, b_score)| {
        (a_score + 0.0).total_cmp(&(b_score + 0.0)).then(a[..].cmp(b))
    });
    Ok((members, scores))
}

/// Scores are added from the smallest operand up, so that sums round as they do in Redis.
fn union(mut operands: Vec<Operand<'_>>, aggregate: Aggregate) -> Vec<(Text<'_>, f64)> {
    operands.sort_by_key(Operand::len);
    let mut scores = HashMap::new();
    for (name, score) in operands.iter().flat_map(Operand::members) {
        scores.entry(name).and_modify(|kept| *kept = aggregate(*kept, score)).or_insert(score);
    }
    scores.into_iter().collect()
}

fn intersection(
    mut operands: Vec<Operand<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = (Text<'_>, f64)> {
    operands.sort_by_key(Operand::len);
    operands[0].members().filter_map(move |(name, first)| {
        let score = operands[1..]
            .iter()
            .try_fold(first, |kept, other| Some(aggregate(kept, other.score(&name)?)))?;
        Some((name, score))
    })
}

fn difference<'a>(operands: &[Operand<'a>]) -> Vec<(Text<'a>, f64)> {
    // Each other operand is either probed for every member or walked once, whichever is less work.
    let (probed, walked): (Vec<_>, Vec<_>) =
        operands[1..].iter().partition(|other| other.len() > operands[0].len());
    let unprobed = operands[0]
        .members()
        .filter(|(name, _)| probed.iter().all(|other| other.score(name).is_none()));
    let mut scores: HashMap<_, _> = unprobed.collect();
    walked.into_iter().flat_map(Operand::members).for_each(|(name, _)| _ = scores.remove(&name));
    scores.into_iter().collect()
}

pub fn read(cx: &mut Context<'_>, args: Args<'_>, operation: Operation) -> Result {
    let (members, scores) =
        evaluate(&mut cx.db, args.skip(1), cx.command.name, operation, Scores::Paired)?;
    write_members(cx.reply, members.len(), members.into_iter(), scores);
    Ok(())
}

pub fn store(cx: &mut Context<'_>, args: Args<'_>, operation: Operation) -> Result {
    let rules = cx.rules();
    let (members, _) =
        evaluate(&mut cx.db, args.skip(2), cx.command.name, operation, Scores::Omitted)?;
    let result = SortedSet::from_distinct(members, &rules);
    store_result(cx, &args[1], result);
    Ok(())
}

pub fn zintercard(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (operands, options) = operands(&mut cx.db, args.skip(1), cx.command.name)?;
    let limit = options.cardinality_limit()?;
    cx.reply.count(intersection(operands, SUM).take(limit).count());
    Ok(())
}
