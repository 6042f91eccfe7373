//! EVAL and SCRIPT.

use super::prelude::*;
use crate::{
    admin::ScriptKind,
    engine::{
        Client, Engine,
        scripting::{self, Code, Invocation},
    },
    script::{Facts, Script},
    spec::Needs,
};

pub const ON_ALL_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
pub const ON_ANY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];
const ON_ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

/// A command that runs Lua code, and may write.
pub fn runner(row: Command) -> Command {
    let usage = if row.spec.flags.contains(Flags::READONLY) { READ } else { READ_UPDATE };
    let flags = Flags::NOSCRIPT | Flags::STALE | Flags::SKIP_MONITOR | Flags::NO_MANDATORY_KEYS;
    row.with(flags).counted_keys(2, usage)
}

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    const BY_SOURCE: &str = "<script> <numkeys> [<key> ...] [<arg> ...]";
    const BY_SHA: &str = "<sha1> <numkeys> [<key> ...] [<arg> ...]";
    let mut rows = in_category(Categories::SCRIPTING, [
        runner(Command::new("eval", -3, eval)).needs_of(needs_of_source)
            .about(BY_SOURCE, "Run a Lua script atomically."),
        runner(Command::read("eval_ro", -3, eval)).needs_of(needs_of_source)
            .about(BY_SOURCE, "Run a Lua script that may not write."),
        runner(Command::new("evalsha", -3, evalsha)).needs_of(needs_of_sha)
            .about(BY_SHA, "Run a cached script atomically."),
        runner(Command::read("evalsha_ro", -3, evalsha)).needs_of(needs_of_sha)
            .about(BY_SHA, "Run a cached script that may not write."),
    ]);
    let subcommands = in_category(Categories::SCRIPTING, [
        Command::new("script|debug", 3, debug).with(Flags::NOSCRIPT)
            .about("NO", "Leave the debugger off. There is none."),
        Command::new("script|exists", -3, exists).with(Flags::NOSCRIPT)
            .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"])
            .about("<sha1> [<sha1> ...]", "Tell which of these scripts are cached."),
        Command::new("script|flush", -2, flush).with(Flags::NOSCRIPT).scope(Scope::All).tips(ON_ALL_NODES)
            .about("[ASYNC|SYNC]", "Forget every cached script."),
        Command::new("script|kill", 2, |cx, _| kill(cx, ScriptKind::Script)).with(Flags::NOSCRIPT | Flags::ALLOW_BUSY).tips(ON_ANY_SHARD)
            .about("", "End the running script, unless it has written."),
        Command::new("script|load", 3, load).with(Flags::NOSCRIPT | Flags::STALE).tips(ON_ALL_NODES)
            .about("<script>", "Cache a script until the next flush, and give its SHA-1."),
        Command::new("script|show", 3, show).with(Flags::NOSCRIPT)
            .about("<sha1>", "Give the source of a cached script."),
        Command::help("script|help"),
    ]);
    rows.push(Command::container("script").subcommands(subcommands).about("<subcommand>", "Manage the cached scripts."));
    rows
}

fn needs_of_source(engine: &Engine, client: &Client, args: Args<'_>) -> Needs {
    let facts = if scripting::has_keys(args) {
        engine.scripting.cache.facts_of_source(client.stats.index, &args[1])
    } else {
        Facts::unproved(&args[1])
    };
    scripting::needs(facts, args)
}

/// A script that is not there yet may be by the time that it is to run, so it counts as open.
fn needs_of_sha(engine: &Engine, client: &Client, args: Args<'_>) -> Needs {
    let facts = engine.scripting.cache.facts_of_sha(client.stats.index, &args[1]);
    scripting::needs(facts.unwrap_or_default(), args)
}

fn eval(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let key_count = scripting::key_count(options::integer(&args[2])?, args)?;
    let (cache, memory_limit) = (&cx.engine.scripting.cache, cx.client.config.scripts.memory_limit);
    let script = cache.get_or_compile(cx.client.stats.index, &args[1], memory_limit);
    run(cx, &*script.map_err(Error::other)?, args, key_count)
}

fn evalsha(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let key_count = scripting::key_count(options::integer(&args[2])?, args)?;
    let script = cx.engine.scripting.cache.get(cx.client.stats.index, &args[1]);
    run(cx, &*script.ok_or(Error::NoScript)?, args, key_count)
}

fn run(cx: &mut Context<'_>, script: &Script, args: Args<'_>, key_count: usize) -> Result {
    let (name, flags, code) = (script.sha(), script.facts.flags, Code::Script(script));
    scripting::run(&Invocation { name, flags, code, args, key_count }, cx)
}

fn debug(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match &*Keyword::new(&args[2]) {
        b"NO" => cx.reply.ok(),
        b"YES" | b"SYNC" => return Err(Error::other("Keysweep has no Lua debugger")),
        _ => return Err(Error::other("Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}

fn exists(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.array(args.skip(2).len());
    args.skip(2)
        .iter()
        .for_each(|sha| cx.reply.flag(cx.engine.scripting.cache.peek(sha).is_some()));
    Ok(())
}

/// Whether there is at most SYNC or ASYNC after the subcommand. Both flush at once.
pub fn is_flush_mode(args: Args<'_>) -> bool {
    args.len() == 2 || (args.len() == 3 && matches!(&*Keyword::new(&args[2]), b"SYNC" | b"ASYNC"))
}

fn flush(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if !is_flush_mode(args) {
        return Err(Error::other("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.engine.scripting.cache.flush();
    cx.reply.ok();
    Ok(())
}

pub fn kill(cx: &mut Context<'_>, kind: ScriptKind) -> Result {
    cx.engine.scripting.supervisor.kill(kind).map(|()| cx.reply.ok())
}

fn load(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let script = cx.engine.scripting.cache.keep(&args[2], cx.client.config.scripts.memory_limit);
    cx.reply.bulk(script.map_err(Error::other)?.sha());
    Ok(())
}

fn show(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.bulk(&cx.engine.scripting.cache.peek(&args[2]).ok_or(Error::NoScript)?.source);
    Ok(())
}
