//! DEBUG: what test suites need.

mod digest;
mod protocol;

use std::{sync::atomic::Ordering, time::Duration};

use super::prelude::*;
use crate::{
    engine::{Replay, Run, Wait},
    keyspace::Conditions,
    persistence::Reload,
    rdb,
    spec::Needs,
};

const FLAGS: Flags = Flags::ADMIN.union(SESSION);

/// The name, the least and the most arguments after it, their form and the purpose, and the handler.
type Subcommand = (&'static str, [usize; 2], &'static str, &'static str, Run);

#[rustfmt::skip]
const SUBCOMMANDS: &[Subcommand] = &[
    ("HELP", [0, 0], "", "Show this list.", help),
    ("POPULATE", [1, 3], "<count> [<prefix>] [<size>]", "Make the strings <prefix>:0 and so on, where missing.", populate),
    ("SLEEP", [1, 1], "<seconds>", "Hold every lock for that long.", sleep),
    ("RELOAD", [0, 1], "[NOSAVE]", "Save, and load the snapshot again.", reload),
    ("LOADAOF", [0, 0], "", "Load the log again.", |cx, _| read_back(cx, Reload::Log)),
    ("DIGEST", [0, 0], "", "Return a hash of all the data.", digest::all),
    ("DIGEST-VALUE", [0, usize::MAX], "[<key> ...]", "Return a hash of each key's value.", digest::values),
    ("OBJECT", [1, 1], "<key>", "Describe a key, even one that has expired.", object),
    ("PROTOCOL", [1, 1], "<type>", "Reply with a sample of a RESP3 type.", protocol::sample),
    ("LOG", [1, 1], "<message>", "Write to the log.", log),
    ("PANIC", [0, 0], "", "Fail as a bug would.", |_, _| panic!("DEBUG PANIC was called")),
    ("CHANGE-REPL-ID", [0, 0], "", "Forget the replication stream, so that replicas need a full sync.", change_stream),
    ("SET-ACTIVE-EXPIRE", [1, 1], "(0 | 1)", "With 0, delete an expired key only when it is used.", set_active_expire),
    ("SET-DISABLE-DENY-SCRIPTS", [1, 1], "(0 | 1)", "With 1, let scripts run any command.", free_scripts),
    ("QUICKLIST-PACKED-THRESHOLD", [1, 1], "<size>", "Reply IGNORED: lists have no such threshold.", ignore),
];

pub fn commands() -> Vec<Command> {
    let row = Command::new("debug", -2, debug).with(FLAGS).scope(Scope::All).peeks();
    let row = row.needs_of(|_, _, args| match &*Keyword::new(&args[1]) {
        b"POPULATE" => Needs::of(Flags::WRITE | GROWS),
        b"RELOAD" | b"LOADAOF" => Needs::of(Flags::empty()),
        _ => Needs::of(FLAGS),
    });
    vec![
        row.about(
            "<subcommand> [<argument> ...]",
            "Do what test suites need. DEBUG HELP lists it.",
        ),
    ]
}

fn debug(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if !cx.client.config.diagnostics.debug_command.covers(cx.client.presence.address.ip()) {
        return Err(Error::other(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
             from a local connection, otherwise you need to set this option in the configuration file, and then \
             restart the server.",
        ));
    }
    let fits = |(name, [least, most], ..): &&Subcommand| {
        args[1].eq_ignore_ascii_case(name.as_bytes())
            && (*least..=*most).contains(&(args.len() - 2))
    };
    let unknown = || {
        Error::other(format!(
            "unknown subcommand or wrong number of arguments for '{}'. Try DEBUG HELP.",
            echo(&args[1])
        ))
    };
    SUBCOMMANDS.iter().find(fits).ok_or_else(unknown)?.4(cx, args.skip(2))
}

fn help(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.array(1 + 2 * SUBCOMMANDS.len());
    cx.reply.status("DEBUG <subcommand> [<argument> ...], where the subcommands are:");
    for (name, _, arguments, purpose, _) in SUBCOMMANDS {
        cx.reply.status(format!("{name} {arguments}").trim_end());
        cx.reply.status(format!("    {purpose}"));
    }
    Ok(())
}

fn populate(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (count, prefix) = (options::pop_count(&args[0])?, args.get(1).unwrap_or(b"key"));
    let size = args
        .get(2)
        .map(|it| options::integer_within(it, 0..=cx.max_string_bytes() as i64))
        .transpose()?;
    cx.db.event = &Event::SILENT;
    for index in 0..count {
        let (key, mut value) = (
            [prefix, format!(":{index}").as_bytes()].concat(),
            format!("value:{index}").into_bytes(),
        );
        size.filter(|&size| size > 0).inspect(|&size| value.resize(size as usize, 0));
        if cx.engine.keyspace.is_over(cx.client.config.memory.limit) {
            return Err(Error::OutOfMemory);
        }
        let entry = cx.db.entry(&key);
        if !entry.exists() {
            entry.set_string(&value, None);
            cx.record([&b"SET"[..], &key, &value]);
        }
    }
    cx.reply.ok();
    Ok(())
}

fn sleep(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    std::thread::sleep(Duration::try_from_secs_f64(options::double(&args[0])?).unwrap_or_default());
    cx.reply.ok();
    Ok(())
}

fn reload(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match args.get(0).map(Keyword::new).as_deref() {
        None => read_back(cx, Reload::NewSnapshot),
        Some(b"NOSAVE") => read_back(cx, Reload::OldSnapshot),
        Some(_) => Err(Error::other("DEBUG RELOAD only supports the NOSAVE option.")),
    }
}

fn read_back(cx: &mut Context<'_>, source: Reload) -> Result {
    if cx.db.conditions().contains(Conditions::REPLICA) {
        return Err(Error::ReadOnly);
    }
    let runner = cx.runner.clone();
    cx.wait_for(Wait::on_a_thread(move || {
        runner.engine.persistence.reload(source, &mut Replay::new(runner.clone()))
    }))
}

fn object(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let item = cx.db.peek_regardless(&args[0]).ok_or(Error::NoSuchKey)?;
    let (place, encoding) =
        (item.name().as_ptr(), item.value().encoding(&cx.client.config.compact));
    let len = rdb::dump(item.value(), cx.client.config.snapshots.compresses).len();
    cx.reply.status(format!(
        "Value at:{place:p} refcount:1 encoding:{encoding} serializedlength:{len}"
    ));
    Ok(())
}

fn log(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    tracing::warn!("DEBUG LOG: {}", args[0].escape_ascii());
    cx.reply.ok();
    Ok(())
}

fn change_stream(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    if cx.db.conditions().contains(Conditions::REPLICA) {
        return Err(Error::ReadOnly);
    }
    cx.engine.keyspace.journal().set_history(None);
    cx.reply.ok();
    Ok(())
}

fn set_active_expire(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let is_on = options::integer(&args[0])? != 0;
    cx.reply.ok();
    cx.change_settings(|config| {
        config.diagnostics.expires_actively = is_on;
        Ok(())
    })
}

fn free_scripts(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.engine
        .scripting
        .allows_any_command
        .store(options::integer(&args[0])? != 0, Ordering::Relaxed);
    cx.reply.ok();
    Ok(())
}

fn ignore(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.status("IGNORED");
    Ok(())
}
