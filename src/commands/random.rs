//! What SRANDMEMBER, HRANDFIELD and ZRANDMEMBER share.

use super::prelude::*;
use crate::value::{Collection, Sample};

/// The shortest that an entry can be on the wire: `$0\r\n\r\n`.
const MIN_ENTRY_BYTES: usize = 6;

/// The option that asks for each entry's value, and how to write that.
pub type WithValues<C> = (&'static [u8], fn(&mut Reply, &<C as Sample>::Entry<'_>));

/// `key [count [WITH…]]`. A negative count allows repeats.
pub fn random_entries<C: Collection + Sample>(
    cx: &mut Context<'_>,
    args: Args<'_>,
    with_values: Option<WithValues<C>>,
) -> Result {
    if with_values.is_none() && args.len() > 3 {
        return Err(Error::Syntax);
    }
    let Some(count) = args.get(2) else {
        let entry =
            cx.db.read::<C>(&args[1])?.and_then(|collection| collection.random(&mut cx.client.rng));
        cx.reply.bulk_or_null(entry.as_ref().map(C::name));
        return Ok(());
    };
    let count = options::integer_within(count, -i64::MAX..=i64::MAX)?;
    let write_value = match (args.get(3), with_values) {
        (None, _) => None,
        (Some(option), Some((name, write)))
            if args.len() == 4 && option.eq_ignore_ascii_case(name) =>
        {
            Some(write)
        }
        _ => return Err(Error::Syntax),
    };
    let out_of_range = || Error::other("value is out of range");
    if write_value.is_some() && count.abs() > i64::MAX / 2 {
        return Err(out_of_range());
    }
    let begin = |reply: &mut Reply, len| {
        if write_value.is_some() { reply.pairs(len) } else { reply.array(len) }
    };
    let write = |reply: &mut Reply, entry: C::Entry<'_>| {
        write_value.inspect(|_| reply.pair());
        reply.bulk(C::name(&entry));
        write_value.inspect(|write| write(reply, &entry));
    };

    let (wanted, rng) = (count.unsigned_abs() as usize, &mut cx.client.rng);
    match cx.db.read::<C>(&args[1])? {
        None => cx.reply.array(0),
        Some(collection) if count >= 0 => {
            let sample = collection.distinct_sample(wanted, rng);
            begin(cx.reply, sample.len());
            sample.into_iter().for_each(|entry| write(cx.reply, entry));
        }
        // Repeats let a few bytes of request ask for any amount of reply, so it gets a limit.
        Some(collection) => {
            let max_len = cx.reply.len().saturating_add(cx.client.config.max_bulk_bytes);
            begin(cx.reply, wanted);
            for (left, entry) in
                (1..=wanted).rev().zip(std::iter::from_fn(|| collection.random(rng)))
            {
                if cx.reply.len().saturating_add(left.saturating_mul(MIN_ENTRY_BYTES)) > max_len {
                    return Err(Error::other(
                        "value is out of range: the reply would exceed proto-max-bulk-len",
                    ));
                }
                write(cx.reply, entry);
            }
        }
    }
    Ok(())
}
