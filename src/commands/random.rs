//! What SRANDMEMBER, HRANDFIELD and ZRANDMEMBER share.

use super::prelude::*;
use crate::value::{Collection, Sample, Text};

/// The shortest that an entry can be on the wire: `$0\r\n\r\n`.
const MIN_ENTRY_BYTES: usize = 6;

/// What goes with a name in a reply.
pub trait Column {
    fn write(self, reply: &mut Reply);
}

impl Column for () {
    fn write(self, _: &mut Reply) {}
}

impl Column for f64 {
    fn write(self, reply: &mut Reply) {
        reply.double(self);
    }
}

impl Column for Text<'_> {
    fn write(self, reply: &mut Reply) {
        reply.bulk(self);
    }
}

/// `key [count [option]]`, where the option `with_values` asks for each entry's value. A negative count allows
/// repeats.
pub fn random_entries<C>(cx: &mut Context<'_>, args: Args<'_>, with_values: Option<&[u8]>) -> Result
where
    C: for<'a> Collection<Ref<'a>: Sample<'a, Value: Column>>,
{
    if with_values.is_none() && args.len() > 3 {
        return Err(Error::Syntax);
    }
    let Some(count) = args.get(2) else {
        let entry =
            cx.db.read::<C>(&args[1])?.and_then(|collection| collection.random(&mut cx.client.rng));
        cx.reply.bulk_or_null(entry.map(|(name, _)| name));
        return Ok(());
    };
    let count = options::integer_within(count, -i64::MAX..=i64::MAX)?;
    let has_values = match (args.get(3), with_values) {
        (None, _) => false,
        (Some(option), Some(name)) if args.len() == 4 && option.eq_ignore_ascii_case(name) => true,
        _ => return Err(Error::Syntax),
    };
    if has_values && count.abs() > i64::MAX / 2 {
        return Err(Error::other("value is out of range"));
    }
    let begin =
        |reply: &mut Reply, len| if has_values { reply.pairs(len) } else { reply.array(len) };

    let (wanted, rng) = (count.unsigned_abs() as usize, &mut cx.client.rng);
    match cx.db.read::<C>(&args[1])? {
        None => cx.reply.array(0),
        Some(collection) if count >= 0 => {
            let sample = collection.distinct_sample(wanted, rng);
            begin(cx.reply, sample.len());
            sample.into_iter().for_each(|entry| write(cx.reply, entry, has_values));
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
                write(cx.reply, entry, has_values);
            }
        }
    }
    Ok(())
}

fn write(reply: &mut Reply, (name, value): (Text<'_>, impl Column), has_values: bool) {
    if !has_values {
        return reply.bulk(name);
    }
    reply.pair();
    reply.bulk(name);
    value.write(reply);
}
