//! Hashes.

use super::{
    collection::{length, remove_each},
    prelude::*,
    random::random_entries,
};
use crate::{
    number::{Extended, parse_integer},
    value::{Hash, HashRef, Text},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    in_category(Categories::HASH, [
        Command::write("hset", -4, hset).with(GROWS | FAST).key(1, UPDATE)
            .about("<key> <field> <value> [<field> <value> ...]", "Set fields of a hash, and count the new ones."),
        Command::write("hmset", -4, hmset).with(GROWS | FAST).key(1, UPDATE).event(Events::HASH, "hset")
            .about("<key> <field> <value> [<field> <value> ...]", "Set fields of a hash."),
        Command::write("hsetnx", 4, hsetnx).with(GROWS | FAST).key(1, INSERT).event(Events::HASH, "hset")
            .about("<key> <field> <value>", "Set a field if it is missing."),
        Command::write("hincrby", 4, hincrby).with(GROWS | FAST).key(1, READ_UPDATE)
            .about("<key> <field> <increment>", "Add to the integer in a field."),
        Command::write("hincrbyfloat", 4, hincrbyfloat).with(GROWS | FAST).key(1, READ_UPDATE).effect(effects::field)
            .about("<key> <field> <increment>", "Add to the decimal number in a field."),
        Command::write("hdel", -3, |cx, args| remove_each(cx, args, Hash::remove)).with(FAST).key(1, DELETE)
            .about("<key> <field> [<field> ...]", "Delete fields."),
        Command::read("hget", 3, hget).with(FAST).key(1, READ).about("<key> <field>", "Return a field's value."),
        Command::read("hmget", -3, hmget).with(FAST).key(1, READ)
            .about("<key> <field> [<field> ...]", "Return the values of several fields."),
        Command::read("hexists", 3, hexists).with(FAST).key(1, INSPECT).about("<key> <field>", "Tell whether a field exists."),
        Command::read("hstrlen", 3, hstrlen).with(FAST).key(1, INSPECT).about("<key> <field>", "Count the bytes of a field's value."),
        Command::read("hlen", 2, length::<Hash>).with(FAST).key(1, INSPECT).about("<key>", "Count the fields of a hash."),
        Command::read("hgetall", 2, hgetall).key(1, READ).tips(UNORDERED).about("<key>", "Return every field with its value."),
        Command::read("hkeys", 2, |cx, args| column(cx, args, |field, _| field)).key(1, READ).tips(UNORDERED)
            .about("<key>", "Return every field."),
        Command::read("hvals", 2, |cx, args| column(cx, args, |_, value| value)).key(1, READ).tips(UNORDERED)
            .about("<key>", "Return every field's value."),
        Command::read("hrandfield", -2, hrandfield).key(1, READ).tips(UNPREDICTABLE)
            .about("<key> [<count> [WITHVALUES]]", "Pick fields at random. A negative count allows repeats."),
    ])
}

fn hset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    set_fields(cx, args).map(|added| cx.reply.count(added))
}

fn hmset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    set_fields(cx, args).map(|_| cx.reply.ok())
}

/// Returns the number of new fields.
fn set_fields(cx: &mut Context<'_>, args: Args<'_>) -> Result<usize> {
    let pairs = args.skip(2).pairs().ok_or(Error::Arity(cx.command.name))?;
    let rules = cx.rules();
    Ok(cx.db.entry(&args[1]).upsert(|hash: &mut Hash| {
        hash.expect(pairs.len(), &rules);
        Outcome::changed(pairs.filter(|(field, value)| hash.insert(field, value, &rules)).count())
    })?)
}

fn hsetnx(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let rules = cx.rules();
    cx.reply.count(cx.db.entry(&args[1]).upsert(|hash: &mut Hash| {
        Outcome::count(
            (hash.view().get(&args[2]).is_none() && hash.insert(&args[2], &args[3], &rules)).into(),
        )
    })?);
    Ok(())
}

fn hincrby(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let amount = options::integer(&args[3])?;
    let sum = replace_number(cx, args, |former| {
        let former = former.map_or(Some(0), parse_integer);
        former
            .ok_or_else(|| Error::other("hash value is not an integer"))?
            .checked_add(amount)
            .ok_or(Error::Overflow)
    })?;
    cx.reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let amount = Extended::parse(&args[3]).ok_or(Error::NotFloat)?;
    if !amount.is_finite() {
        return Err(Error::other("value is NaN or Infinity"));
    }
    let sum = replace_number(cx, args, |former| {
        let former = former.map_or(Some(Extended::ZERO), Extended::parse);
        former
            .ok_or_else(|| Error::other("hash value is not a float"))?
            .checked_add(amount)
            .ok_or(Error::NotFinite)
    })?;
    cx.reply.bulk(sum.to_string());
    Ok(())
}

/// Sets the field `args[2]` to a number computed from its former value.
fn replace_number<N: ToString>(
    cx: &mut Context<'_>,
    args: Args<'_>,
    compute: impl FnOnce(Option<&[u8]>) -> Result<N>,
) -> Result<N> {
    let rules = cx.rules();
    cx.db.entry(&args[1]).upsert(|hash: &mut Hash| {
        let number = compute(hash.view().get(&args[2]).as_deref());
        number
            .inspect(|number| _ = hash.insert(&args[2], number.to_string().as_bytes(), &rules))
            .into()
    })?
}

fn hget(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.bulk_or_null(cx.db.read::<Hash>(&args[1])?.and_then(|hash| hash.get(&args[2])));
    Ok(())
}

fn hmget(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let hash = cx.db.read::<Hash>(&args[1])?;
    cx.reply.array(args.len() - 2);
    args.skip(2)
        .iter()
        .for_each(|field| cx.reply.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hexists(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.flag(cx.db.read::<Hash>(&args[1])?.is_some_and(|hash| hash.get(&args[2]).is_some()));
    Ok(())
}

fn hstrlen(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.count(
        cx.db.read::<Hash>(&args[1])?.and_then(|hash| hash.get(&args[2])).map_or(0, |it| it.len()),
    );
    Ok(())
}

fn hgetall(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let hash = cx.db.read::<Hash>(&args[1])?;
    cx.reply.map(hash.map_or(0, HashRef::len));
    hash.into_iter().flat_map(HashRef::iter).for_each(|(field, value)| {
        cx.reply.bulk(field);
        cx.reply.bulk(value);
    });
    Ok(())
}

fn column(
    cx: &mut Context<'_>,
    args: Args<'_>,
    pick: for<'a> fn(Text<'a>, Text<'a>) -> Text<'a>,
) -> Result {
    let hash = cx.db.read::<Hash>(&args[1])?;
    cx.reply.array(hash.map_or(0, HashRef::len));
    hash.into_iter()
        .flat_map(HashRef::iter)
        .for_each(|(field, value)| cx.reply.bulk(pick(field, value)));
    Ok(())
}

fn hrandfield(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    random_entries::<Hash>(cx, args, Some(b"WITHVALUES"))
}
