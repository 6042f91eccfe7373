//! Running a script or a function, on its connection's thread.
//!
//! A *proved* script holds the stripes of its keys, and runs beside others. An *open* one also holds the
//! script token, and adds stripes as it comes upon them. Neither lets go of any before its end, so both
//! are atomic. A script with no keys is open, since it would otherwise hold nothing that a shutdown or a
//! pause could wait for.

mod aside;
mod host;
mod invocation;

use host::ScriptHost;
pub use invocation::{Code, Invocation};

use super::context::Context;
use crate::{
    keyspace::Conditions,
    number::parse_integer,
    resp::Args,
    script::{Facts, ScriptFlags, Seat},
    spec::{Error, Flags, Memory, Needs, Result, Scripts},
};

/// Checks the number in `args[2]`.
pub fn key_count(count: i64, args: Args<'_>) -> Result<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= args.skip(3).len() => Ok(count),
        Ok(_) => Err(Error::other("Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::other("Number of keys can't be negative")),
    }
}

/// What a script asks of the server before it starts.
pub fn needs(facts: Facts, args: Args<'_>) -> Needs {
    let scripts = if facts.is_proved && has_keys(args) { Scripts::Proved } else { Scripts::Open };
    Needs { scripts, ..needs_of_flags(facts.flags, args) }
}

pub fn has_keys(args: Args<'_>) -> bool {
    parse_integer(&args[2]).is_some_and(|count| count > 0)
}

fn needs_of_flags(flags: Option<ScriptFlags>, args: Args<'_>) -> Needs {
    let read = Needs::of(Flags::empty());
    let possible_write =
        Needs { obstacles: Conditions::HOLDING_WRITES, memory: Memory::Wanted, ..read };
    let Some(flags) = flags else {
        let is_read_only = args[0][args[0].len() - 3..].eq_ignore_ascii_case(b"_ro");
        return if is_read_only { read } else { read.and(possible_write) };
    };
    let mut needs = match flags {
        _ if flags.contains(ScriptFlags::NO_WRITES) => read,
        _ if flags.contains(ScriptFlags::ALLOW_OOM) => Needs::of(Flags::WRITE).and(possible_write),
        _ => Needs::of(Flags::WRITE | Flags::DENYOOM),
    };
    needs.obstacles.set(Conditions::STALE, !flags.contains(ScriptFlags::ALLOW_STALE));
    needs
}

pub fn run(invocation: &Invocation<'_>, cx: &mut Context<'_>) -> Result {
    check_flags(invocation, cx)?;
    let (rest, memory_limit) = (invocation.args.skip(3), cx.client.config.scripts.memory_limit);
    let arguments = (rest.take(invocation.key_count), rest.skip(invocation.key_count));
    let stats = &cx.client.stats;
    let count = if invocation.is_proved() { &stats.proved_scripts } else { &stats.open_scripts };
    count.add(1);
    let (at, has_token) = (stats.index, cx.db.has_token());
    let mut host = ScriptHost::new(cx, invocation);
    let result = match invocation.code {
        Code::Script(script) => {
            let own_seat = || script.free_seat(at).unwrap_or(Seat::Loop(at));
            let seat = if has_token { Seat::Shared } else { own_seat() };
            script.run(seat, arguments, &mut host, memory_limit)
        }
        Code::Function(program) => program.run(invocation.name, arguments, &mut host, memory_limit),
    };
    host.finish();
    result.map_err(|failure| Error::Script(Box::new(failure)))
}

fn check_flags(invocation: &Invocation<'_>, cx: &Context<'_>) -> Result {
    let Some(flags) = invocation.flags else { return Ok(()) };
    if flags.contains(ScriptFlags::NO_CLUSTER) && cx.engine.cluster.is_some() {
        return Err(Error::other("Can not run script on cluster, 'no-cluster' flag is set."));
    }
    if cx.command.flags.contains(Flags::READONLY) && !flags.contains(ScriptFlags::NO_WRITES) {
        return Err(Error::other("Can not execute a script with write flag using *_ro command."));
    }
    Ok(())
}
