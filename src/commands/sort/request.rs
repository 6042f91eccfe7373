//! The arguments of SORT. Locking and the handler read them through the same [`clauses`], so they
//! cannot disagree about its keys.

use std::{iter, ops::Range};

use super::{super::prelude::*, pattern::Pattern};
use crate::{slot::Slot, value::Order};

pub struct Request<'a> {
    /// Not after BY with a constant: the elements then keep their own order.
    pub sorts: bool,
    pub by: Option<Pattern<'a>>,
    pub is_alphabetic: bool,
    pub order: Order,
    offset: usize,
    count: usize,
    /// What each element gives. There is at least one.
    pub gets: Vec<Pattern<'a>>,
    pub destination: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    pub fn parse(cx: &Context<'_>, args: Args<'a>) -> Result<Self> {
        let mut request = Self {
            sorts: true,
            by: None,
            is_alphabetic: false,
            order: Order::Ascending,
            offset: 0,
            count: usize::MAX,
            gets: Vec::new(),
            destination: None,
        };
        for clause in clauses(args) {
            let (keyword, values) = clause?;
            match &*keyword {
                b"ASC" => request.order = Order::Ascending,
                b"DESC" => request.order = Order::Descending,
                b"ALPHA" => request.is_alphabetic = true,
                b"LIMIT" => {
                    request.offset = options::integer(&values[0])?.try_into().unwrap_or(0);
                    request.count = options::integer(&values[1])?.try_into().unwrap_or(usize::MAX);
                }
                b"BY" => {
                    let by = permitted(cx, args, "BY", values)?;
                    (request.sorts, request.by) = (request.sorts && by.names_keys(), Some(by));
                }
                b"GET" => request.gets.push(permitted(cx, args, "GET", values)?),
                b"STORE" if cx.command.flags.contains(Flags::WRITE) => {
                    request.destination = values.get(0);
                }
                _ => return Err(Error::Syntax),
            }
        }
        if request.gets.is_empty() {
            request.gets.push(Pattern::Element);
        }
        Ok(request)
    }

    /// What LIMIT leaves of `len` elements.
    pub fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }
}

/// The pattern of an option, if this client may read the keys that it can name.
fn permitted<'a>(
    cx: &Context<'_>,
    request: Args<'_>,
    option: &str,
    values: Args<'a>,
) -> Result<Pattern<'a>> {
    let pattern = Pattern::parse(values.get(0).unwrap_or_default());
    if cx.engine.cluster.is_some() && !cx.db.is_replay() && !pattern.stays_in(Slot::of(&request[1]))
    {
        return Err(Error::other(format!(
            "{option} option of SORT denied in Cluster mode when keys formed by the pattern may \
             be in different slots."
        )));
    }
    if pattern.names_keys() && cx.reach(request, Rights::READ).is_some() {
        return Err(Error::other(format!(
            "{option} option of SORT denied due to insufficient ACL permissions."
        )));
    }
    Ok(pattern)
}

/// Each option with its values.
fn clauses(args: Args<'_>) -> impl Iterator<Item = Result<(Keyword, Args<'_>)>> {
    let mut options = Options::new(args.skip(2));
    iter::from_fn(move || {
        let keyword = options.keyword()?;
        let values = options.values(match &*keyword {
            b"LIMIT" => 2,
            b"BY" | b"GET" | b"STORE" => 1,
            _ => 0,
        });
        Some(values.map(|values| (keyword, values)))
    })
}

pub fn destination(args: Args<'_>) -> Args<'_> {
    let stores = clauses(args).flatten().filter(|(keyword, _)| **keyword == *b"STORE");
    stores.last().map_or(args.take(0), |(_, key)| key)
}

pub fn reads_other_keys(args: Args<'_>) -> bool {
    clauses(args).flatten().any(|(keyword, values)| {
        matches!(&*keyword, b"BY" | b"GET") && Pattern::parse(&values[0]).names_keys()
    })
}
