//! ACL.

use std::{io::Write, sync::Arc};

use super::prelude::*;
use crate::{
    acl::{
        BadRule, DEFAULT_USER, Defaults, Log, Selector, UNMATCHED, User, Users, read_users,
        write_users,
    },
    persistence::files,
};

const DEFAULT_LOG_ENTRIES: usize = 10;
const MAX_PASSWORD_BITS: usize = 4096;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let everywhere = &["request_policy:all_nodes", "response_policy:all_succeeded"];
    let open = |name, arity, run| Command::new(name, arity, run).with(SESSION);
    let admin = |name, arity, run| open(name, arity, run).with(Flags::ADMIN);
    vec![Command::container("acl").about("", "Manage users and their rights.").subcommands([
        admin("acl|setuser", -3, setuser).tips(everywhere).secrets(|_, index| index >= 2)
            .about("<username> [<rule> ...]", "Make or change a user."),
        admin("acl|deluser", -3, deluser).tips(everywhere).secrets(|_, index| index >= 2)
            .about("<username> [<username> ...]", "Delete users, and disconnect their clients."),
        admin("acl|getuser", 3, getuser).secrets(|_, index| index >= 2).about("<username>", "Describe a user."),
        admin("acl|list", 2, list).about("", "Return the rules of every user."),
        admin("acl|users", 2, users).about("", "List the names of the users."),
        admin("acl|dryrun", -4, dryrun).secrets(|_, index| index >= 4)
            .about("<username> <command> [<argument> ...]", "Tell whether a user may make a request."),
        admin("acl|log", -2, log).about("[<count> | RESET]", "Return or forget the latest refusals."),
        admin("acl|load", 2, load).about("", "Replace all users with those of the aclfile."),
        admin("acl|save", 2, save).tips(everywhere).about("", "Write all users to the aclfile."),
        open("acl|whoami", 2, whoami).about("", "Return the name of this connection's user."),
        open("acl|cat", -2, cat).about("[<category>]", "List the categories, or the commands in one."),
        open("acl|genpass", -2, genpass).about("[<bits>]", "Return a random password."),
        Command::help("acl|help"),
    ])]
}

/// A client that loses its own user gets its reply first.
fn change<T>(cx: &mut Context<'_>, change: impl FnOnce(&mut Users) -> Result<T>) -> Result<T> {
    let (acl, hub) = (&cx.engine.acl, cx.engine.keyspace.hub());
    let outcome = acl.change(&cx.engine.settings, change)?;
    let clients = cx.engine.connections.open.all();
    clients.iter().filter(|it| it.id != cx.client.presence.id).for_each(|it| acl.review(it, hub));
    if acl.current(&cx.client.user).is_none() {
        cx.client.is_closing = true;
    }
    Ok(outcome)
}

fn setuser(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let defaults = Defaults::new(cx.engine.catalog, &cx.client.config);
    let fresh = User::new(&args[2], defaults).map_err(Error::other)?;
    change(cx, |users| {
        let user = users.get(&fresh.name).map_or(fresh, |user| User::clone(user));
        let user = user.changed(args.skip(3).iter(), defaults);
        let user = user.map_err(|BadRule { rule, problem }| match problem {
            UNMATCHED => Error::other(format!("{problem} starting at '{}'.", echo(&rule))),
            _ => {
                Error::other(format!("Error in ACL SETUSER modifier '{}': {problem}", echo(&rule)))
            }
        })?;
        users.insert(user.name.clone(), user.into());
        Ok(())
    })?;
    cx.reply.ok();
    Ok(())
}

fn deluser(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let names = || args.skip(2).iter().filter_map(|name| str::from_utf8(name).ok());
    if names().any(|name| name == DEFAULT_USER) {
        return Err(Error::other("The 'default' user cannot be removed"));
    }
    let deleted = change(cx, |users| Ok(names().filter_map(|name| users.remove(name)).count()))?;
    cx.reply.count(deleted);
    Ok(())
}

fn getuser(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let write_parts = |reply: &mut Reply, selector: &Selector| {
        selector.parts().iter().for_each(|(name, rules)| reply.field(name).bulk(rules.join(&b' ')));
    };
    let Some(user) = cx.engine.acl.find(&args[2]) else {
        cx.reply.null();
        return Ok(());
    };
    cx.reply.map(6);
    cx.reply.field("flags").set(user.flags().len());
    user.flags().iter().for_each(|flag| cx.reply.bulk(flag));
    cx.reply.field("passwords").bulks(&user.password_hashes);
    write_parts(cx.reply, &user.selectors[0]);
    cx.reply.field("selectors").array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        cx.reply.map(3);
        write_parts(cx.reply, selector);
    }
    Ok(())
}

fn list(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.bulks(cx.engine.acl.all().iter().map(|user| user.words().join(&b' ')));
    Ok(())
}

fn users(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.bulks(cx.engine.acl.all().iter().map(|user| user.name.as_bytes()));
    Ok(())
}

fn whoami(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.bulk(&*cx.client.user.name);
    Ok(())
}

fn dryrun(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let missing = |what, name| Error::other(format!("{what} '{}' not found", echo(name)));
    let user = cx.engine.acl.find(&args[2]).ok_or_else(|| missing("User", &args[2]))?;
    let request = args.skip(3);
    let command = cx.engine.catalog.resolve(request).map_err(|_| missing("Command", &args[3]))?;
    if !command.accepts(request) {
        return Err(Error::Arity(command.name));
    }
    match user.check(command, request) {
        Ok(()) => cx.reply.ok(),
        Err(denial) => cx.reply.bulk(denial.in_full(&user.name)),
    }
    Ok(())
}

fn log(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entries = &mut cx.engine.acl.log.lock().entries;
    let count = match args.get(2) {
        _ if args.len() > 3 => return Err(Error::Subcommand(cx.command.name)),
        None => DEFAULT_LOG_ENTRIES,
        Some(word) if word.eq_ignore_ascii_case(b"RESET") => {
            entries.clear();
            cx.reply.ok();
            return Ok(());
        }
        Some(count) => options::integer(count)?.try_into().unwrap_or(0),
    };
    let (reply, now) = (&mut *cx.reply, Log::now());
    reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        reply.map(10);
        reply.field("count").count(entry.count);
        reply.field("reason").bulk(entry.attempt.reason.name());
        reply.field("context").bulk(match entry.attempt.nesting {
            Nesting::None => "toplevel",
            Nesting::Transaction => "multi",
            Nesting::Script => "lua",
        });
        reply.field("object").bulk(&entry.attempt.object);
        reply.field("username").bulk(&entry.attempt.user);
        reply.field("age-seconds").double(now.saturating_sub(entry.last) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client);
        reply.field("entry-id").integer(entry.id as i64);
        reply.field("timestamp-created").integer(entry.first as i64);
        reply.field("timestamp-last-updated").integer(entry.last as i64);
    }
    Ok(())
}

fn file(cx: &Context<'_>) -> Result<std::path::PathBuf> {
    cx.client.config.acl_path().ok_or_else(|| {
        Error::other(
            "This Redis instance is not configured to use an ACL file. Set 'aclfile', or keep the \
             users in the configuration file with CONFIG REWRITE.",
        )
    })
}

/// The clients of a user who is still there stay connected.
fn load(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    file(cx)?;
    let unread = |error| Error::other(format!("{error}. The users are as they were."));
    let mut loaded = read_users(cx.engine.catalog, &cx.client.config).map_err(unread)?;
    change(cx, |users| {
        for (name, user) in &mut loaded {
            Arc::make_mut(user).id = users.get(name).unwrap_or(user).id;
        }
        *users = loaded;
        Ok(())
    })?;
    cx.reply.ok();
    Ok(())
}

fn save(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (path, acl) = (file(cx)?, cx.engine.acl.clone());
    super::config::write_file(cx, move || {
        let (_turn, path) = (files::TURN_TO_REWRITE.lock(), path.canonicalize().unwrap_or(path));
        let text = write_users(&acl.all());
        files::replace(&path, |mut file| file.write_all(text.as_bytes()))
            .map_err(|error| format!("There was an error trying to save the ACLs: {error}"))
    })
}

fn cat(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let names: Vec<String> = match args.get(2) {
        _ if args.len() > 3 => return Err(Error::Subcommand(cx.command.name)),
        None => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        Some(name) => {
            let unknown = || Error::other(format!("Unknown category '{}'", echo(name)));
            let category = Categories::named(name).ok_or_else(unknown)?;
            let rows = cx.engine.catalog.rows().filter(|row| row.categories().contains(category));
            rows.map(|row| row.name.to_owned()).collect()
        }
    };
    cx.reply.bulks(names);
    Ok(())
}

fn genpass(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 3 {
        return Err(Error::Subcommand(cx.command.name));
    }
    let bits = args.get(2).map_or(Ok(256), options::integer)?;
    let bits = usize::try_from(bits).ok().filter(|bits| (1..=MAX_PASSWORD_BITS).contains(bits));
    let bits = bits.ok_or_else(|| {
        Error::other(format!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to {MAX_PASSWORD_BITS}"
        ))
    })?;
    let mut digits = vec![0; bits.div_ceil(4)];
    getrandom::fill(&mut digits).map_err(|error| Error::other(error.to_string()))?;
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit % 16)]);
    cx.reply.bulk(digits);
    Ok(())
}
