//! COMMAND: the table, as clients read it.

mod docs;

use super::prelude::*;
use crate::{
    glob::Glob,
    spec::{Extent, KeySpec},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let subcommands = in_category(Categories::CONNECTION, [
        Command::new("command|count", 2, count).with(ANY_TIME)
            .about("", "Return the number of commands."),
        Command::new("command|info", -2, info).with(ANY_TIME).tips(UNORDERED)
            .about("[<name> ...]", "Describe these commands, or all of them."),
        Command::new("command|list", -2, list).with(ANY_TIME).tips(UNORDERED)
            .about("[FILTERBY (ACLCAT <category> | PATTERN <pattern>)]", "Return the names of commands."),
        Command::new("command|getkeys", -3, getkeys).with(ANY_TIME)
            .about("<command> [<argument> ...]", "Return the keys among the arguments."),
        Command::new("command|getkeysandflags", -3, getkeysandflags).with(ANY_TIME)
            .about("<command> [<argument> ...]", "Return the keys among the arguments, and what the command does with each."),
        Command::new("command|docs", -2, docs::docs).with(ANY_TIME).tips(UNORDERED)
            .about("[<name> ...]", "Return the purpose and the arguments of these commands, or of all."),
        Command::help("command|help"),
    ]);
    vec![Command::new("command", -1, info).with(ANY_TIME).category(Categories::CONNECTION).tips(UNORDERED)
        .about("", "Describe every command.").subcommands(subcommands)]
}

fn count(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.count(cx.engine.catalog.commands().len());
    Ok(())
}

fn info(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let names = args.skip(2);
    if names.is_empty() {
        write_commands(cx.reply, cx.engine.catalog.commands());
        return Ok(());
    }
    cx.reply.array(names.len());
    for name in names.iter() {
        match cx.engine.catalog.row_named(name) {
            Some(command) => write_command(cx.reply, command),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn list(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut rows: Vec<&Spec> = cx.engine.catalog.rows().collect();
    if args.len() > 2 {
        if args.len() != 5 || !args[2].eq_ignore_ascii_case(b"FILTERBY") {
            return Err(Error::Syntax);
        }
        match &*Keyword::new(&args[3]) {
            b"MODULE" => rows.clear(),
            b"ACLCAT" => {
                let wanted = Categories::from_name(&echo(&args[4]).to_uppercase());
                rows.retain(|row| wanted.is_some_and(|wanted| row.categories().contains(wanted)));
            }
            b"PATTERN" => {
                let pattern = Glob::new(&args[4].to_ascii_lowercase());
                rows.retain(|row| pattern.matches(row.name.as_bytes()));
            }
            _ => return Err(Error::Syntax),
        }
    }
    cx.reply.bulks(rows.iter().map(|row| row.name));
    Ok(())
}

fn keys_in<'a>(cx: &Context<'_>, args: Args<'a>) -> Result<Vec<(&'a [u8], Usage)>> {
    let command =
        cx.engine.catalog.resolve(args).map_err(|_| Error::other("Invalid command specified"))?;
    if command.key_specs.iter().all(|spec| spec.usage.contains(Usage::NOT_KEY)) {
        return Err(Error::other("The command has no key arguments"));
    }
    if !command.accepts(args) {
        return Err(Error::other("Invalid number of arguments specified for command"));
    }
    let is_missing =
        |spec: &KeySpec| matches!(spec.extent, Extent::Counted) && spec.keys(args).next().is_none();
    let keys: Vec<_> = command.keys_in(args).collect();
    if (keys.is_empty() || command.key_specs.iter().any(is_missing))
        && !command.flags.contains(Flags::NO_MANDATORY_KEYS)
    {
        return Err(Error::other("Invalid arguments specified for command"));
    }
    Ok(keys)
}

fn getkeys(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.bulks(keys_in(cx, args.skip(2))?.into_iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let keys = keys_in(cx, args.skip(2))?;
    cx.reply.array(keys.len());
    for (key, usage) in keys {
        cx.reply.array(2);
        cx.reply.bulk(key);
        write_statuses(cx.reply, usage.names());
    }
    Ok(())
}

fn write_commands(reply: &mut Reply, commands: &[Spec]) {
    if commands.is_empty() {
        reply.set(0);
    } else {
        reply.array(commands.len());
    }
    commands.iter().for_each(|command| write_command(reply, command));
}

fn write_command(reply: &mut Reply, command: &Spec) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity.into());
    write_statuses(
        reply,
        command.flags.iter_names().map(|(name, _)| name.to_lowercase()).collect(),
    );
    simple_key_range(&command.key_specs).into_iter().for_each(|number| reply.integer(number));
    let categories = command.categories().iter_names();
    write_statuses(
        reply,
        categories.map(|(name, _)| format!("@{}", name.to_lowercase())).collect(),
    );
    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| write_key_spec(reply, spec));
    write_commands(reply, &command.subcommands);
}

fn write_statuses(reply: &mut Reply, names: Vec<String>) {
    reply.set(names.len());
    names.iter().for_each(|name| reply.status(name));
}

/// The first key, the last and the step, for the keys that need no number to be found.
fn simple_key_range(specs: &[KeySpec]) -> [i64; 3] {
    let mut range = [0; 3];
    for spec in specs {
        let first = if range[0] == 0 { spec.first as i64 } else { range[0] };
        match spec.extent {
            Extent::One => range = [first, spec.first as i64, 1],
            Extent::Rest { step } => range = [first, -1, step as i64],
            Extent::AllButLast => range = [first, -2, 1],
            Extent::Counted | Extent::Found(..) => {}
        }
    }
    range
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    let begin = |reply: &mut Reply, kind: &str, fields: usize| {
        reply.map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(fields);
    };
    let write_search = |reply: &mut Reply, kind: &str, fields: &[(&str, i64)]| {
        begin(reply, kind, fields.len());
        fields.iter().for_each(|(name, value)| reply.field(name).integer(*value));
    };
    reply.map(3);
    write_statuses(reply.field("flags"), Usage::names(spec.usage));
    reply.field("begin_search");
    match spec.extent {
        Extent::Found(Search::Unknown, _) => begin(reply, "unknown", 0),
        Extent::Found(Search::Keyword { word, from, .. }, _) => {
            begin(reply, "keyword", 2);
            reply.field("keyword").bulk(word);
            reply.field("startfrom").integer(from);
        }
        _ => write_search(reply, "index", &[("index", spec.first as i64)]),
    }
    let range =
        |last, step, limit| ("range", vec![("lastkey", last), ("keystep", step), ("limit", limit)]);
    let (kind, fields) = match spec.extent {
        Extent::One => range(0, 1, 0),
        Extent::Rest { step } => range(-1, step as i64, 0),
        Extent::AllButLast => range(-2, 1, 0),
        Extent::Counted => ("keynum", vec![("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
        Extent::Found(Search::Keyword { last, limit, .. }, _) => range(last, 1, limit),
        Extent::Found(Search::Unknown, _) => ("unknown", Vec::new()),
    };
    write_search(reply.field("find_keys"), kind, &fields);
}
