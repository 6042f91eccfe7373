//! Handlers that are the same for several types of collection.

use super::prelude::*;
use crate::value::Collection;

/// HLEN, LLEN, SCARD and ZCARD.
pub fn length<C: Collection>(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.count(cx.db.read::<C>(&args[1])?.map_or(0, C::entry_count));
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

/// LMPOP and ZMPOP: replies with the first of `keys` that exists, and what `pop` takes from it.
pub fn pop_from_first<C: Collection>(
    cx: &mut Context<'_>,
    keys: Args<'_>,
    pop: impl FnOnce(&mut C, &mut Reply),
) -> Result {
    let Some(key) = keys.iter().find(|key| cx.db.entry(key).exists()) else {
        cx.reply.null_array();
        return Ok(());
    };
    cx.reply.array(2);
    cx.reply.bulk(key);
    cx.db.entry(key).update(|collection| {
        pop(collection, cx.reply);
        Outcome::changed(())
    })?;
    Ok(())
}
