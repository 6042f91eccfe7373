//! CLIENT.

mod others;

use std::time::Duration;

use super::prelude::*;
use crate::{
    admin::Paused,
    engine::{Lane, Replies, Wait},
    keyspace::Conditions,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let own = |name, arity, run| Command::new(name, arity, run).with(SESSION);
    let admin = |name, arity, run| own(name, arity, run).with(Flags::ADMIN);
    vec![Command::container("client").about("", "Look at and manage connections.").subcommands(in_category(Categories::CONNECTION, [
        own("client|id", 2, id).about("", "Return the number of this connection."),
        own("client|setname", 3, setname).about("<name>", "Name this connection."),
        own("client|getname", 2, getname).about("", "Return the name of this connection."),
        own("client|setinfo", 4, setinfo).about("(LIB-NAME <name> | LIB-VER <version>)", "Say which client library this is."),
        own("client|info", 2, others::info).tips(UNPREDICTABLE).about("", "Describe this connection."),
        own("client|reply", 3, reply).about("(ON | OFF | SKIP)", "Turn replies on or off, or drop the next one."),
        own("client|no-touch", 3, no_touch).about("(ON | OFF)", "Keep this connection's commands from counting as uses of keys."),
        admin("client|no-evict", 3, no_evict).about("(ON | OFF)", "Keep this connection from being dropped for maxmemory-clients."),
        admin("client|list", -2, others::list).tips(UNPREDICTABLE)
            .about("[TYPE (NORMAL | MASTER | REPLICA | PUBSUB)] [ID <id> [<id> ...]]", "Describe connections."),
        admin("client|kill", -3, others::kill)
            .about("[<address>] [ID <id>] [TYPE <type>] [USER <username>] [ADDR <address>] [LADDR <address>] [MAXAGE <seconds>] [SKIPME (YES | NO)]",
                "Close the connections that pass every filter."),
        admin("client|unblock", -3, unblock).about("<id> [TIMEOUT | ERROR]", "End a client's wait."),
        admin("client|pause", -3, pause).scope(Scope::All).about("<milliseconds> [WRITE | ALL]", "Hold up clients' commands for a while."),
        admin("client|unpause", 2, unpause).about("", "End a pause."),
        Command::help("client|help"),
    ]))]
}

/// Text that is safe in a line of CLIENT INFO.
pub fn label(text: &[u8], what: &str) -> Result<String> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::other(format!(
            "{what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

fn on_or_off(text: &[u8]) -> Result<bool> {
    match &*Keyword::new(text) {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::Syntax),
    }
}

fn id(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.integer(cx.client.presence.id as i64);
    Ok(())
}

fn setname(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.client.presence.status.lock().name = label(&args[2], "Client names")?;
    cx.reply.ok();
    Ok(())
}

fn getname(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let status = cx.client.presence.status.lock();
    cx.reply.bulk_or_null(Some(&status.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setinfo(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let status = &mut *cx.client.presence.status.lock();
    let attribute = match &*Keyword::new(&args[2]) {
        b"LIB-NAME" => &mut status.library_name,
        b"LIB-VER" => &mut status.library_version,
        _ => return Err(Error::other(format!("Unrecognized option '{}'", echo(&args[2])))),
    };
    *attribute = label(&args[3], &echo(&args[2]))?;
    cx.reply.ok();
    Ok(())
}

fn reply(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.is_nested() {
        return Err(Error::other("Command not allowed inside a transaction"));
    }
    cx.client.replies = match &*Keyword::new(&args[2]) {
        b"ON" => Replies::On,
        b"SKIP" if cx.client.replies == Replies::On => Replies::SkipNext,
        b"SKIP" | b"OFF" => Replies::Off,
        _ => return Err(Error::Syntax),
    };
    cx.client.is_silenced = cx.client.replies != Replies::On;
    cx.reply.ok();
    Ok(())
}

fn no_touch(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.client.leaves_keys_untouched = on_or_off(&args[2])?;
    cx.reply.ok();
    Ok(())
}

fn no_evict(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.client.presence.account.spare(on_or_off(&args[2])?);
    cx.reply.ok();
    Ok(())
}

fn unblock(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 4 {
        return Err(Error::Subcommand(cx.command.name));
    }
    let error = match &*Keyword::new(args.get(3).unwrap_or(b"TIMEOUT")) {
        b"TIMEOUT" => None,
        b"ERROR" => Some(Error::Unblocked("client unblocked via CLIENT UNBLOCK")),
        _ => return Err(Error::other("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    cx.reply.flag(cx.engine.blocked.interrupt(options::integer(&args[2])? as u64, error));
    Ok(())
}

fn pause(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    /// A longer pause would overflow the clock, and end no sooner for anyone.
    const LONGEST: Duration = Duration::from_secs(u32::MAX as u64);

    if args.len() > 4 {
        return Err(Error::Subcommand(cx.command.name));
    }
    let paused = match &*Keyword::new(args.get(3).unwrap_or(b"ALL")) {
        b"WRITE" => Paused::Writes,
        b"ALL" => Paused::All,
        _ => return Err(Error::other("CLIENT PAUSE mode must be WRITE or ALL")),
    };
    match options::timeout_in_millis(&args[2])? {
        Duration::MAX => {}
        duration => cx.engine.pause.begin(&cx.engine.keyspace, paused, duration.min(LONGEST)),
    }
    cx.reply.ok();
    Ok(())
}

/// Replies once the clients that it lets through have run, so that whatever the caller does next
/// comes after them.
fn unpause(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.engine.pause.end(&cx.engine.keyspace);
    if cx.is_nested() || cx.engine.line.is_empty() {
        cx.reply.ok();
        return Ok(());
    }
    let (line, keyspace) = (cx.engine.line.clone(), cx.engine.keyspace.clone());
    cx.wait_for(Wait::task(async move {
        let place = line.join(Lane::Free, None);
        tokio::select! {
            () = place.wait_for_turn(&keyspace) => {}
            // The caller may be the one to kill a script that does not end.
            () = keyspace.conditions.wait_until(|it| it.contains(Conditions::BUSY)) => {}
        }
        Ok(())
    }))
}
