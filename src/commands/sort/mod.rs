//! SORT and SORT_RO.

mod pattern;
mod request;

use std::{cmp::Ordering, iter, ops::Range};

use request::Request;

use super::prelude::*;
use crate::{
    keyspace::Access,
    number::parse_double,
    resp::OwnedArgs,
    value::{End, List, Order, ValueRef},
};

/// A stored result is recorded in commands of at most this many items.
const ITEMS_PER_EFFECT: usize = 1024;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    // The keys that patterns name depend on the data, so none can be listed.
    let sorter = |row: Command| {
        row.key(1, READ).found_keys(Search::Unknown, |args| args.take(0), READ).scope(Scope::AllIf(request::reads_other_keys))
    };
    in_category(Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS, [
        sorter(Command::write("sort", -2, sort)).with(GROWS).found_keys(Search::Unknown, request::destination, OVERWRITE)
            .event(Events::LIST, "sortstore")
            .about(
                "<key> [BY <pattern>] [LIMIT <offset> <count>] [GET <pattern> ...] [ASC|DESC] [ALPHA] [STORE <destination>]",
                "Return or store the elements of a list, set or sorted set in order.",
            ),
        sorter(Command::read("sort_ro", -2, sort))
            .about(
                "<key> [BY <pattern>] [LIMIT <offset> <count>] [GET <pattern> ...] [ASC|DESC] [ALPHA]",
                "Return the elements of a list, set or sorted set in order.",
            ),
    ])
}

fn sort(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut request = Request::parse(cx, args)?;
    let source = cx.db.get(&args[1]).map(|item| item.value());
    // A set's own order differs from server to server.
    let must_repeat = request.destination.is_some() || cx.nesting == Nesting::Script;
    if !request.sorts && must_repeat && matches!(source, Some(ValueRef::Set(_))) {
        (request.sorts, request.is_alphabetic, request.by) = (true, true, None);
    }
    // They are copied, because looking up other keys can delete those that have expired.
    let elements = source.map(|source| copy_elements(source, &request)).transpose()?;
    let elements = elements.unwrap_or_default();
    let chosen = if request.sorts {
        sorted(&mut cx.db, elements.as_args(), &request)?
    } else {
        elements.as_args().iter().collect()
    };

    let Some(destination) = request.destination else {
        cx.reply.array(chosen.len() * request.gets.len());
        for_each_output(&mut cx.db, &chosen, &request, |value| cx.reply.bulk_or_null(value));
        return Ok(());
    };
    let (limits, mut list) = (cx.rules().limits, List::default());
    for_each_output(&mut cx.db, &chosen, &request, |value| {
        list.push(End::Back, value.unwrap_or_default(), &limits);
    });
    // Only under these options can elements tie. Another server may then order them differently.
    if request.sorts && request.is_alphabetic && request.by.is_some() && list.len() > 0 {
        record_list(cx, destination, &list);
    }
    cx.reply.count(list.len());
    cx.db.entry(destination).set_collection(list);
    Ok(())
}

/// All that are to be sorted, or else just those that were asked for, in their final order.
fn copy_elements(source: ValueRef<'_>, request: &Request<'_>) -> Result<OwnedArgs> {
    let order = if request.sorts { Order::Ascending } else { request.order };
    let window = |len| if request.sorts { 0..len } else { request.window(len) };
    let ranks = |len| match (window(len), order) {
        (window, Order::Ascending) => window,
        (Range { start, end }, Order::Descending) => len - end..len - start,
    };
    Ok(match source {
        ValueRef::List(list) if order == Order::Ascending => {
            list.range(ranks(list.len())).collect()
        }
        ValueRef::List(list) => {
            list.range(ranks(list.len())).collect::<Vec<_>>().into_iter().rev().collect()
        }
        ValueRef::SortedSet(set) => {
            set.range(ranks(set.len()), order).map(|(member, _)| member).collect()
        }
        ValueRef::Set(set) => {
            let window = window(set.len());
            set.iter().take(window.end).skip(window.start).collect()
        }
        _ => return Err(Error::WrongType),
    })
}

/// The elements that were asked for, in order.
fn sorted<'a>(
    db: &mut Access<'_>,
    elements: Args<'a>,
    request: &Request<'_>,
) -> Result<Vec<&'a [u8]>> {
    let by = request.by.unwrap_or(pattern::Pattern::Element);
    if !request.is_alphabetic {
        let weigh = |element| {
            Ok((by.look_up(db, element).map_or(Ok(0.0), |it| parse_weight(&it))?, element))
        };
        let weights = elements.iter().map(weigh).collect::<Result<_>>()?;
        Ok(arrange(elements, weights, request, |a: &(f64, &[u8]), b| {
            a.0.total_cmp(&b.0).then_with(|| a.1.cmp(b.1))
        }))
    } else if request.by.is_some() {
        let weights = elements.iter().map(|it| by.look_up(db, it).map(|it| it.to_vec())).collect();
        Ok(arrange(elements, weights, request, Option::cmp))
    } else {
        Ok(arrange(elements, elements.iter().collect(), request, Ord::cmp))
    }
}

/// Sorts no more than the window needs. Elements of equal weight keep their order.
fn arrange<'a, W>(
    elements: Args<'a>,
    weights: Vec<W>,
    request: &Request<'_>,
    compare: impl Fn(&W, &W) -> Ordering,
) -> Vec<&'a [u8]> {
    let compare = |(a_index, a): &(usize, W), (b_index, b): &(usize, W)| {
        let (a, b) = if request.order == Order::Ascending { (a, b) } else { (b, a) };
        compare(a, b).then(a_index.cmp(b_index))
    };
    let window = request.window(weights.len());
    let mut entries: Vec<_> = weights.into_iter().enumerate().collect();
    if window.end < entries.len() {
        entries.select_nth_unstable_by(window.end, compare);
        entries.truncate(window.end);
    }
    if window.start > 0 && !window.is_empty() {
        entries.select_nth_unstable_by(window.start, compare);
    }
    entries[window.clone()].sort_unstable_by(compare);
    entries[window].iter().filter_map(|&(index, _)| elements.get(index)).collect()
}

/// Redis reads a weight as a C string: it ends at a zero byte, may start with spaces, and is zero
/// if empty. The result is never the negative zero.
fn parse_weight(text: &[u8]) -> Result<f64> {
    let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
    let weight = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
    let weight = weight.filter(|weight| !weight.is_subnormal()).map(|weight| weight + 0.0);
    weight.ok_or_else(|| Error::other("One or more scores can't be converted into double"))
}

fn for_each_output(
    db: &mut Access<'_>,
    elements: &[&[u8]],
    request: &Request<'_>,
    mut put: impl FnMut(Option<&[u8]>),
) {
    for element in elements {
        request.gets.iter().for_each(|get| put(get.look_up(db, element).as_deref()));
    }
}

fn record_list(cx: &mut Context<'_>, key: &[u8], list: &List) {
    cx.record([b"UNLINK", key]);
    let mut items = list.view().iter(End::Front);
    let batches = iter::repeat_with(|| items.by_ref().take(ITEMS_PER_EFFECT).collect::<Vec<_>>());
    for batch in batches.take_while(|batch| !batch.is_empty()) {
        cx.record([b"RPUSH", key].into_iter().chain(batch.iter().map(|it| &it[..])));
    }
}
