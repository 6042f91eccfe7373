//! Sets.

use super::{
    collection::{length, remove_each},
    prelude::*,
    random::random_entries,
};
use crate::{
    keyspace::Access,
    value::{Rules, Sample, Set, SetRef},
};

/// Older versions of Redis refuse a command with very many arguments.
const MAX_MEMBERS_PER_EFFECT: usize = 1024;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let combiner = |name, run| Command::read(name, -2, run).keys(1, READ).tips(UNORDERED);
    let storer = |name, run| Command::write(name, -3, run).with(GROWS).key(1, OVERWRITE).keys(2, READ);
    in_category(Categories::SET, [
        Command::write("sadd", -3, sadd).with(GROWS | FAST).key(1, INSERT).about("<key> <member> [<member> ...]", "Add members to a set."),
        Command::write("srem", -3, |cx, args| remove_each(cx, args, Set::remove)).with(FAST).key(1, DELETE)
            .about("<key> <member> [<member> ...]", "Take members out of a set."),
        Command::write("smove", 4, smove).with(FAST).key(1, READ_DELETE).key(2, INSERT)
            .about("<source> <destination> <member>", "Move a member from one set to another."),
        Command::write("spop", -2, spop).with(FAST).key(1, READ_DELETE).tips(UNPREDICTABLE)
            .about("<key> [<count>]", "Take out members at random, and return them."),
        Command::read("scard", 2, length::<Set>).with(FAST).key(1, INSPECT).about("<key>", "Count the members of a set."),
        Command::read("sismember", 3, sismember).with(FAST).key(1, INSPECT).about("<key> <member>", "Tell whether a set has a member."),
        Command::read("smismember", -3, smismember).with(FAST).key(1, READ)
            .about("<key> <member> [<member> ...]", "Tell for each member whether a set has it."),
        Command::read("smembers", 2, smembers).key(1, READ).tips(UNORDERED).about("<key>", "Return every member of a set."),
        Command::read("srandmember", -2, |cx, args| random_entries::<Set>(cx, args, None)).key(1, READ).tips(UNPREDICTABLE)
            .about("<key> [<count>]", "Pick members at random. A negative count allows repeats."),
        Command::read("sintercard", -3, sintercard).counted_keys(1, READ)
            .about("<numkeys> <key> [<key> ...] [LIMIT <limit>]", "Count the members that all the sets have."),
        combiner("sinter", |cx, args| combine(cx, args, intersection))
            .about("<key> [<key> ...]", "Return the members that all the sets have."),
        combiner("sunion", |cx, args| combine(cx, args, union)).about("<key> [<key> ...]", "Return the members that any of the sets has."),
        combiner("sdiff", |cx, args| combine(cx, args, difference))
            .about("<key> [<key> ...]", "Return the members that only the first set has."),
        storer("sinterstore", |cx, args| store(cx, args, intersection))
            .about("<destination> <key> [<key> ...]", "Store what SINTER would return."),
        storer("sunionstore", |cx, args| store(cx, args, union))
            .about("<destination> <key> [<key> ...]", "Store what SUNION would return."),
        storer("sdiffstore", |cx, args| store(cx, args, difference))
            .about("<destination> <key> [<key> ...]", "Store what SDIFF would return."),
    ])
}

fn sadd(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    add(cx, &args[1], args.skip(2)).map(|added| cx.reply.count(added))
}

/// Returns the number of new members. `members` is not empty.
fn add(cx: &mut Context<'_>, key: &[u8], members: Args<'_>) -> Result<usize> {
    let rules = cx.rules();
    Ok(cx.db.entry(key).upsert(|set: &mut Set| {
        set.expect(members.len(), &members[0], &rules);
        Outcome::count(members.iter().filter(|member| set.insert(member, &rules)).count())
    })?)
}

fn smove(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (source, target, member) = (&args[1], &args[2], &args[3]);
    let Some(is_member) = cx.db.entry(source).collection::<Set>()?.map(|set| set.contains(member))
    else {
        cx.reply.flag(false);
        return Ok(());
    };
    cx.db.entry(target).collection::<Set>()?;
    if is_member && source != target {
        cx.db.event = &const { Event::new(Events::SET, "srem") };
        cx.db.entry(source).update(|set: &mut Set| Outcome::changed(set.remove(member)))?;
        cx.db.event = &const { Event::new(Events::SET, "sadd") };
        add(cx, target, args.skip(3))?;
    }
    cx.reply.flag(is_member);
    Ok(())
}

fn spop(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 3 {
        return Err(Error::Syntax);
    }
    let count = args.get(2).map(options::pop_count).transpose()?;
    let popped = cx.db.entry(&args[1]).update(|set: &mut Set| {
        let sample = match count {
            Some(count) => set.view().distinct_sample(count, &mut cx.client.rng),
            None => Vec::from_iter(set.view().random(&mut cx.client.rng)),
        };
        let members: Vec<Vec<u8>> = sample.iter().map(|(member, ())| member.to_vec()).collect();
        members.iter().for_each(|member| _ = set.remove(member));
        Outcome::changed_if(!members.is_empty(), members)
    })?;
    let popped = popped.unwrap_or_default();
    if popped.len() > 1 && cx.db.peek(&args[1]).is_none() {
        cx.record([b"UNLINK", &args[1]]);
    } else {
        for members in popped.chunks(MAX_MEMBERS_PER_EFFECT) {
            cx.record([b"SREM", &args[1]].into_iter().chain(members.iter().map(Vec::as_slice)));
        }
    }
    if count.is_some() {
        cx.reply.set(popped.len());
        popped.iter().for_each(|member| cx.reply.bulk(member));
    } else {
        cx.reply.bulk_or_null(popped.first());
    }
    Ok(())
}

fn sismember(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.flag(cx.db.read::<Set>(&args[1])?.is_some_and(|set| set.contains(&args[2])));
    Ok(())
}

fn smismember(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let set = cx.db.read::<Set>(&args[1])?;
    cx.reply.array(args.len() - 2);
    args.skip(2)
        .iter()
        .for_each(|member| cx.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    write_set(cx.reply, cx.db.read::<Set>(&args[1])?.unwrap_or_default());
    Ok(())
}

fn write_set(reply: &mut Reply, set: SetRef<'_>) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

/// A missing key is `None`. There is at least one.
type Operands<'a> = Vec<Option<SetRef<'a>>>;
type Operation = fn(Operands<'_>, &Rules) -> Set;

fn operands<'a>(db: &'a mut Access<'_>, keys: Args<'_>) -> Result<Operands<'a>> {
    let items = db.get_all(keys.iter()).into_iter();
    items
        .map(|item| Ok(item.map(|item| item.value().as_collection::<Set>()).transpose()?))
        .collect()
}

fn combine(cx: &mut Context<'_>, args: Args<'_>, operation: Operation) -> Result {
    let rules = cx.rules();
    write_set(cx.reply, operation(operands(&mut cx.db, args.skip(1))?, &rules).view());
    Ok(())
}

fn store(cx: &mut Context<'_>, args: Args<'_>, operation: Operation) -> Result {
    let rules = cx.rules();
    let result = operation(operands(&mut cx.db, args.skip(2))?, &rules);
    cx.reply.count(result.len());
    cx.db.entry(&args[1]).set_collection(result);
    Ok(())
}

fn sintercard(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut options = Options::new(args.skip(2));
    let keys = options.values(options::at_least(1, &args[1], "numkeys should be greater than 0")?);
    let keys =
        keys.map_err(|_| Error::other("Number of keys can't be greater than number of args"))?;
    let limit = options.cardinality_limit()?;
    cx.reply.count(common_members(operands(&mut cx.db, keys)?).take(limit).count());
    Ok(())
}

fn common_members(sets: Operands<'_>) -> impl Iterator<Item = impl AsRef<[u8]>> {
    let mut sets: Vec<SetRef<'_>> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(SetRef::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: Operands<'_>, rules: &Rules) -> Set {
    Set::from_members(common_members(sets), rules)
}

fn union(sets: Operands<'_>, rules: &Rules) -> Set {
    Set::from_members(sets.into_iter().flatten().flat_map(SetRef::iter), rules)
}

fn difference(sets: Operands<'_>, rules: &Rules) -> Set {
    let Some(first) = sets[0] else { return Set::default() };
    // Each other set is either probed for every member or walked once, whichever is less work.
    let (probed, walked): (Vec<SetRef<'_>>, Vec<SetRef<'_>>) =
        sets[1..].iter().flatten().partition(|set| set.len() > first.len());
    let unprobed = first.iter().filter(|member| !probed.iter().any(|set| set.contains(member)));
    let mut result = Set::from_members(unprobed, rules);
    walked.into_iter().flat_map(SetRef::iter).for_each(|member| _ = result.remove(&member));
    result
}
