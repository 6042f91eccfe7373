//! The table `redis`.

use mlua::{Lua, LuaString, Result, Table, Value};

use super::calls::{Call, Check};
use crate::{
    config::REDIS_VERSION,
    journal::Targets,
    resp::Protocol,
    script::{
        Failure,
        failure::refusal,
        native::{Arguments, Module},
        run,
        sha::sha_of,
        stack,
        text::lossy,
    },
};

/// The part that a library has while it loads.
pub fn basic(lua: &Lua) -> Result<Module<'_>> {
    let api = Module::new(lua)?;
    api.define("log", log)?;
    for (level, name) in
        ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"].iter().enumerate()
    {
        api.table.raw_set(*name, level)?;
    }
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<u32>().ok());
    api.table.raw_set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    api.table.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    api.table.raw_set("SERVER_NAME", "keysweep")?;
    Ok(api)
}

pub fn full(lua: &Lua) -> Result<Table> {
    let api = basic(lua)?;
    api.table.raw_set("call", stack::function::<Call<true>>(lua)?)?;
    api.table.raw_set("pcall", stack::function::<Call<false>>(lua)?)?;
    api.table.raw_set("acl_check_cmd", stack::function::<Check>(lua)?)?;
    api.define("error_reply", error_reply)?;
    api.define("status_reply", status_reply)?;
    api.define("sha1hex", sha1hex)?;
    api.define("setresp", setresp)?;
    api.define("set_repl", set_repl)?;
    // Replication is always by effects. The other two do this in Redis while no debugger runs.
    api.define("replicate_commands", |_| Ok(true))?;
    api.define("breakpoint", |_| Ok(false))?;
    api.define("debug", |_| Ok(()))?;
    for (name, targets) in [
        ("REPL_NONE", Targets::empty()),
        ("REPL_AOF", Targets::LOG),
        ("REPL_REPLICA", Targets::REPLICAS),
        ("REPL_SLAVE", Targets::REPLICAS),
        ("REPL_ALL", Targets::all()),
    ] {
        api.table.raw_set(name, targets.bits())?;
    }
    Ok(api.table)
}

/// Gives a table for the one argument, or one with an error.
fn reply_table(
    args: &Arguments<'_>,
    make: impl FnOnce(&LuaString) -> Result<Table>,
) -> Result<Table> {
    match args.get(1) {
        Some(Value::String(text)) if args.len() == 1 => make(text),
        _ => Failure::generic("wrong number or type of arguments").to_table(args.lua),
    }
}

/// The first of several words is the error's code.
fn error_reply(args: &Arguments<'_>) -> Result<Table> {
    reply_table(args, |text| {
        let text = text.to_string_lossy();
        let text = text.strip_prefix('-').unwrap_or(&text);
        let (code, rest) = text.split_once(' ').unwrap_or(("ERR", text));
        Failure::new(format!("{code} {}", rest.trim_matches(['\r', '\n']))).to_table(args.lua)
    })
}

fn status_reply(args: &Arguments<'_>) -> Result<Table> {
    reply_table(args, |text| args.lua.create_table_from([("ok", text)]))
}

fn sha1hex(args: &Arguments<'_>) -> Result<LuaString> {
    if args.len() != 1 {
        return Err(refusal("wrong number of arguments"));
    }
    let sha = args.as_string(1)?.map_or_else(|| sha_of(b""), |text| sha_of(&text.as_bytes()));
    args.lua.create_string(sha)
}

/// Anything but a number counts as 0.
fn only_integer(args: &Arguments<'_>, function: &str) -> Result<i64> {
    if args.len() != 1 {
        return Err(refusal(&format!("redis.{function}() requires one argument.")));
    }
    Ok(args.as_number(1).unwrap_or_default() as i64)
}

fn setresp(args: &Arguments<'_>) -> Result<()> {
    let protocol = match only_integer(args, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(refusal("RESP version must be 2 or 3.")),
    };
    run::with(|run| {
        run.state.reply.protocol = protocol;
        Ok(())
    })
}

fn set_repl(args: &Arguments<'_>) -> Result<()> {
    let bits = u8::try_from(only_integer(args, "set_repl")?).ok();
    let targets = bits.and_then(Targets::from_bits).ok_or_else(|| {
        refusal("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
    })?;
    run::with(|run| {
        run.host.send_writes_to(targets);
        Ok(())
    })
}

fn log(args: &Arguments<'_>) -> Result<()> {
    /// The rest of a longer message is left out.
    const MAX_MESSAGE_BYTES: usize = 64 * 1024;

    if args.len() < 2 {
        return Err(refusal("redis.log() requires two arguments or more."));
    }
    let level = args.as_number(1);
    let level = level.ok_or_else(|| refusal("First argument must be a number (log level)."))?;
    let mut message = Vec::new();
    for position in 2..=args.len() {
        if let Some(word) = args.as_string(position)? {
            let (gap, word) = ((position > 2).then_some(&b' '), word.as_bytes());
            message.extend(gap.into_iter().chain(&*word).take(MAX_MESSAGE_BYTES - message.len()));
        }
    }
    let escaped =
        |it: char| if it.is_control() { it.escape_default().to_string() } else { it.into() };
    let message: String = lossy(&message).chars().map(escaped).collect();
    match level as i64 {
        0 => tracing::trace!("{message}"),
        1 => tracing::debug!("{message}"),
        2 => tracing::info!("{message}"),
        3 => tracing::warn!("{message}"),
        _ => return Err(refusal("Invalid log level.")),
    }
    Ok(())
}
