//! Taking the lowest or the highest members.

use super::{
    super::{collection::source_of_pop, prelude::*},
    range,
};
use crate::{
    spec::options::MultiPop,
    value::{
        Order::{self, Ascending, Descending},
        SortedSet, Type,
    },
};

const POP_MIN: Event = Event::new(Events::SORTED_SET, "zpopmin");
const POP_MAX: Event = Event::new(Events::SORTED_SET, "zpopmax");

/// Removes the first `count` members in `order`, at most all. Each is written after `begin`.
fn take_first(
    set: &mut SortedSet,
    order: Order,
    count: usize,
    reply: &mut Reply,
    begin: fn(&mut Reply),
) {
    let ranks = range::within(0..set.len(), order, 0, count);
    for (member, score) in set.view().range(ranks.clone(), order) {
        begin(reply);
        reply.bulk(member);
        reply.double(score);
    }
    set.remove_range(ranks);
}

pub fn pop(cx: &mut Context<'_>, args: Args<'_>, order: Order) -> Result {
    if args.len() > 3 {
        return Err(Error::Syntax);
    }
    let count = args.get(2).map(options::pop_count).transpose()?;
    let found = cx.db.entry(&args[1]).update(|set: &mut SortedSet| {
        if let Some(count) = count {
            cx.reply.pairs(count.min(set.len()));
            take_first(set, order, count, cx.reply, Reply::pair);
        } else {
            take_first(set, order, 1, cx.reply, |reply| reply.array(2));
        }
        Outcome::changed_if(count != Some(0), ())
    })?;
    if found.is_none() {
        cx.reply.array(0);
    }
    Ok(())
}

pub fn blocking(cx: &mut Context<'_>, args: Args<'_>, order: Order) -> Result {
    let last = args.len() - 1;
    let timeout = options::timeout_in_seconds(&args[last])?;
    let Some(key) =
        source_of_pop(cx, args, args.take(last).skip(1), Type::SortedSet, Some(timeout))
    else {
        return Ok(());
    };
    pop_with_name(cx, key, order, None)
}

/// With a timeout, it blocks.
pub fn multi(cx: &mut Context<'_>, args: Args<'_>, timeout: Option<&[u8]>) -> Result {
    let request =
        MultiPop::parse(args.skip(timeout.is_some().into()), |end| match &*Keyword::new(end) {
            b"MIN" => Ok(Ascending),
            b"MAX" => Ok(Descending),
            _ => Err(Error::Syntax),
        })?;
    let timeout = timeout.map(options::timeout_in_seconds).transpose()?;
    let Some(key) = source_of_pop(cx, args, request.keys, Type::SortedSet, timeout) else {
        return Ok(());
    };
    pop_with_name(cx, key, request.end, Some(request.count))
}

/// Replies with the key, and a member and its score or with a count an array of such pairs.
fn pop_with_name(cx: &mut Context<'_>, key: &[u8], order: Order, count: Option<usize>) -> Result {
    let (name, event) =
        if order == Ascending { (b"ZPOPMIN", &POP_MIN) } else { (b"ZPOPMAX", &POP_MAX) };
    cx.reply.array(if count.is_some() { 2 } else { 3 });
    cx.reply.bulk(key);
    let popped = cx.db.entry(key).announcing(event).update(|set: &mut SortedSet| {
        let count = count.map(|count| count.min(set.len())).inspect(|&count| cx.reply.array(count));
        match count {
            Some(count) => take_first(set, order, count, cx.reply, |reply| reply.array(2)),
            None => take_first(set, order, 1, cx.reply, |_| ()),
        }
        Outcome::changed(count)
    })?;
    let count = popped.flatten().map(|count| count.to_string());
    cx.record([name, key].into_iter().chain(count.as_deref().map(str::as_bytes)));
    Ok(())
}
