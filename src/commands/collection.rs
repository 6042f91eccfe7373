//! Handlers that are the same for several types of collection.

use std::time::Duration;

use super::prelude::*;
use crate::value::{Collection, Type, ValueRef};

/// HLEN, LLEN, SCARD and ZCARD.
pub fn length<C: Collection>(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let value = cx.db.get(&args[1]).map(|item| item.value());
    value.map(ValueRef::as_collection::<C>).transpose()?;
    cx.reply.count(value.map_or(0, ValueRef::length));
    Ok(())
}

/// HDEL, SREM and ZREM.
pub fn remove_each<C: Collection>(
    cx: &mut Context<'_>,
    args: Args<'_>,
    remove: fn(&mut C, &[u8]) -> bool,
) -> Result {
    let removed = cx.db.entry(&args[1]).update(|collection: &mut C| {
        Outcome::count(args.skip(2).iter().filter(|name| remove(collection, name)).count())
    })?;
    cx.reply.count(removed.unwrap_or(0));
    Ok(())
}

/// The key that a pop is to take from. With none, the command has blocked or has replied.
pub fn source_of_pop<'a>(
    cx: &mut Context<'_>,
    request: Args<'_>,
    keys: Args<'a>,
    wanted: Type,
    timeout: Option<Duration>,
) -> Option<&'a [u8]> {
    // A client that already waits is not failed for another key that has taken a wrong type meanwhile.
    let fits = |key: &&[u8]| cx.db.peek(key).is_some_and(|item| item.value().type_of() == wanted);
    let source = if cx.is_retry {
        keys.iter().find(fits)
    } else {
        keys.iter().find(|key| cx.db.entry(key).exists())
    };
    let block =
        |timeout| Block { keys, interest: Interest::Holding(wanted), timeout, retry: request };
    if source.is_none() && !timeout.is_some_and(|timeout| block(timeout).begin(cx)) {
        cx.reply.null_array();
    }
    source
}
