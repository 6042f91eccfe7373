//! Sorted sets: the rows, and the commands on single members.

mod add;
mod combine;
mod pop;
mod range;

pub use add::zadd;
use combine::Operation::{Difference, Intersection, Union};
use range::By;

use super::{
    collection::{length, remove_each},
    prelude::*,
    random::random_entries,
};
use crate::value::{
    Order::{self, Ascending, Descending},
    SortedSet, Text,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let ranger = |name, run| Command::read(name, -4, run).key(1, READ);
    let combiner = |name, run| Command::read(name, -3, run).counted_keys(1, READ);
    let storer = |name, run| Command::write(name, -4, run).with(GROWS).key(1, OVERWRITE).counted_keys(2, READ);
    let blocker = |name, run| Command::write(name, -3, run).with(Flags::BLOCKING | FAST).keys_before_timeout(1, READ_DELETE);
    in_category(Categories::SORTEDSET, [
        Command::write("zadd", -4, add::zadd).with(GROWS | FAST).key(1, UPDATE)
            .about("<key> [NX | XX] [GT | LT] [CH] [INCR] <score> <member> [<score> <member> ...]",
                "Add members to a sorted set, or change their scores."),
        Command::write("zincrby", 4, add::zincrby).with(GROWS | FAST).key(1, READ_UPDATE)
            .about("<key> <increment> <member>", "Add to a member's score."),
        Command::write("zrem", -3, |cx, args| remove_each(cx, args, SortedSet::remove)).with(FAST).key(1, DELETE)
            .about("<key> <member> [<member> ...]", "Take members out of a sorted set."),
        Command::write("zpopmin", -2, |cx, args| pop::pop(cx, args, Ascending)).with(FAST).key(1, READ_DELETE)
            .about("<key> [<count>]", "Take the members with the lowest scores."),
        Command::write("zpopmax", -2, |cx, args| pop::pop(cx, args, Descending)).with(FAST).key(1, READ_DELETE)
            .about("<key> [<count>]", "Take the members with the highest scores."),
        Command::write("zmpop", -4, |cx, args| pop::multi(cx, args, None)).counted_keys(1, READ_DELETE)
            .about("<numkeys> <key> [<key> ...] (MIN | MAX) [COUNT <count>]", "Take members from the first of the sorted sets that exists."),
        blocker("bzpopmin", |cx, args| pop::blocking(cx, args, Ascending))
            .about("<key> [<key> ...] <timeout>", "Take the lowest member of the first sorted set to have one, waiting if need be."),
        blocker("bzpopmax", |cx, args| pop::blocking(cx, args, Descending))
            .about("<key> [<key> ...] <timeout>", "Take the highest member of the first sorted set to have one, waiting if need be."),
        Command::write("bzmpop", -5, |cx, args| pop::multi(cx, args, args.get(1))).with(Flags::BLOCKING).counted_keys(2, READ_DELETE)
            .about("<timeout> <numkeys> <key> [<key> ...] (MIN | MAX) [COUNT <count>]", "ZMPOP, waiting if need be."),
        Command::read("zcard", 2, length::<SortedSet>).with(FAST).key(1, INSPECT).about("<key>", "Count the members of a sorted set."),
        Command::read("zscore", 3, zscore).with(FAST).key(1, READ).about("<key> <member>", "Return a member's score."),
        Command::read("zmscore", -3, zmscore).with(FAST).key(1, READ)
            .about("<key> <member> [<member> ...]", "Return the scores of several members."),
        Command::read("zrank", -3, |cx, args| rank(cx, args, Ascending)).with(FAST).key(1, READ)
            .about("<key> <member> [WITHSCORE]", "Return a member's rank, from the lowest score."),
        Command::read("zrevrank", -3, |cx, args| rank(cx, args, Descending)).with(FAST).key(1, READ)
            .about("<key> <member> [WITHSCORE]", "Return a member's rank, from the highest score."),
        Command::read("zrandmember", -2, zrandmember).key(1, READ).tips(UNPREDICTABLE)
            .about("<key> [<count> [WITHSCORES]]", "Pick members at random. A negative count allows repeats."),

        ranger("zrange", |cx, args| range::read(cx, args, None))
            .about("<key> <start> <stop> [BYSCORE | BYLEX] [REV] [LIMIT <offset> <count>] [WITHSCORES]",
                "Return a range of members by rank, score or name."),
        ranger("zrevrange", |cx, args| range::read(cx, args, Some((By::Rank, Descending))))
            .about("<key> <start> <stop> [WITHSCORES]", "Return a range by rank, from the highest score."),
        ranger("zrangebyscore", |cx, args| range::read(cx, args, Some((By::Score, Ascending))))
            .about("<key> <min> <max> [WITHSCORES] [LIMIT <offset> <count>]", "Return a range by score."),
        ranger("zrevrangebyscore", |cx, args| range::read(cx, args, Some((By::Score, Descending))))
            .about("<key> <max> <min> [WITHSCORES] [LIMIT <offset> <count>]", "Return a range by score, from the highest."),
        ranger("zrangebylex", |cx, args| range::read(cx, args, Some((By::Name, Ascending))))
            .about("<key> <min> <max> [LIMIT <offset> <count>]", "Return a range by name."),
        ranger("zrevrangebylex", |cx, args| range::read(cx, args, Some((By::Name, Descending))))
            .about("<key> <max> <min> [LIMIT <offset> <count>]", "Return a range by name, from the last."),
        Command::write("zrangestore", -5, range::store).with(GROWS).key(1, OVERWRITE).key(2, READ)
            .about("<destination> <source> <start> <stop> [BYSCORE | BYLEX] [REV] [LIMIT <offset> <count>]", "Store what ZRANGE would return."),
        Command::read("zcount", 4, |cx, args| range::count(cx, args, By::Score)).with(FAST).key(1, READ)
            .about("<key> <min> <max>", "Count the members in a range of scores."),
        Command::read("zlexcount", 4, |cx, args| range::count(cx, args, By::Name)).with(FAST).key(1, READ)
            .about("<key> <min> <max>", "Count the members in a range of names."),
        Command::write("zremrangebyrank", 4, |cx, args| range::remove(cx, args, By::Rank)).key(1, DELETE)
            .about("<key> <start> <stop>", "Take out a range of members by rank."),
        Command::write("zremrangebyscore", 4, |cx, args| range::remove(cx, args, By::Score)).key(1, DELETE)
            .about("<key> <min> <max>", "Take out a range of members by score."),
        Command::write("zremrangebylex", 4, |cx, args| range::remove(cx, args, By::Name)).key(1, DELETE)
            .about("<key> <min> <max>", "Take out a range of members by name."),

        combiner("zunion", |cx, args| combine::read(cx, args, Union))
            .about("<numkeys> <key> [<key> ...] [WEIGHTS <weight> [<weight> ...]] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]",
                "Return the members that any of the sorted sets has."),
        combiner("zinter", |cx, args| combine::read(cx, args, Intersection))
            .about("<numkeys> <key> [<key> ...] [WEIGHTS <weight> [<weight> ...]] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]",
                "Return the members that all the sorted sets have."),
        combiner("zdiff", |cx, args| combine::read(cx, args, Difference))
            .about("<numkeys> <key> [<key> ...] [WITHSCORES]", "Return the members that only the first sorted set has."),
        combiner("zintercard", combine::zintercard)
            .about("<numkeys> <key> [<key> ...] [LIMIT <limit>]", "Count the members that all the sorted sets have."),
        storer("zunionstore", |cx, args| combine::store(cx, args, Union))
            .about("<destination> <numkeys> <key> [<key> ...] [WEIGHTS <weight> [<weight> ...]] [AGGREGATE (SUM | MIN | MAX)]",
                "Store what ZUNION would return."),
        storer("zinterstore", |cx, args| combine::store(cx, args, Intersection))
            .about("<destination> <numkeys> <key> [<key> ...] [WEIGHTS <weight> [<weight> ...]] [AGGREGATE (SUM | MIN | MAX)]",
                "Store what ZINTER would return."),
        storer("zdiffstore", |cx, args| combine::store(cx, args, Difference))
            .about("<destination> <numkeys> <key> [<key> ...]", "Store what ZDIFF would return."),
    ])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scores {
    Omitted,
    /// In pairs with their members, as far as the protocol has pairs.
    Paired,
}

fn write_members<'a>(
    reply: &mut Reply,
    len: usize,
    members: impl Iterator<Item = (Text<'a>, f64)>,
    scores: Scores,
) {
    if scores == Scores::Omitted {
        reply.array(len);
        return members.for_each(|(member, _)| reply.bulk(member));
    }
    reply.pairs(len);
    for (member, score) in members {
        reply.pair();
        reply.bulk(member);
        reply.double(score);
    }
}

/// Stores a command's result, in which no member repeats, and replies with its length.
fn store_result(cx: &mut Context<'_>, key: &[u8], result: SortedSet) {
    cx.reply.count(result.len());
    cx.db.entry(key).set_collection(result);
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zscore(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    write_score(cx.reply, cx.db.read::<SortedSet>(&args[1])?.and_then(|set| set.score(&args[2])));
    Ok(())
}

fn zmscore(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let set = cx.db.read::<SortedSet>(&args[1])?;
    cx.reply.array(args.len() - 2);
    args.skip(2)
        .iter()
        .for_each(|member| write_score(cx.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn rank(cx: &mut Context<'_>, args: Args<'_>, order: Order) -> Result {
    if args.len() > 4 {
        return Err(Error::Arity(cx.command.name));
    }
    let with_score = args.len() == 4;
    if with_score && !args[3].eq_ignore_ascii_case(b"WITHSCORE") {
        return Err(Error::Syntax);
    }
    let found = cx.db.read::<SortedSet>(&args[1])?.and_then(|set| {
        let (rank, score) = set.rank(&args[2])?;
        Some((if order == Ascending { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => cx.reply.null(),
        (None, true) => cx.reply.null_array(),
        (Some((rank, _)), false) => cx.reply.count(rank),
        (Some((rank, score)), true) => {
            cx.reply.array(2);
            cx.reply.count(rank);
            cx.reply.double(score);
        }
    }
    Ok(())
}

fn zrandmember(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    random_entries::<SortedSet>(cx, args, Some(b"WITHSCORES"))
}
