//! FCALL and FUNCTION.

use std::time::Duration;

use super::{
    prelude::*,
    script::{ON_ALL_SHARDS, ON_ANY_SHARD, is_flush_mode, kill, runner},
};
use crate::{
    admin::ScriptKind,
    engine::{
        Client, Engine,
        scripting::{self, Code, Invocation},
    },
    glob::Glob,
    number::parse_integer,
    rdb,
    script::{Collision, Facts, Function, LoadLimits},
    spec::Needs,
};

/// How long a library's code may take to register its functions.
const LOAD_TIME: Duration = Duration::from_millis(500);

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    const CALL: &str = "<function> <numkeys> [<key> ...] [<arg> ...]";
    let mut rows = in_category(Categories::SCRIPTING, [
        runner(Command::new("fcall", -3, fcall)).needs_of(needs_of_function)
            .about(CALL, "Run a function atomically."),
        runner(Command::read("fcall_ro", -3, fcall)).needs_of(needs_of_function)
            .about(CALL, "Run a function that has the flag no-writes."),
    ]);
    let change = |name, arity, run| Command::write(name, arity, run).with(Flags::NOSCRIPT).scope(Scope::All).tips(ON_ALL_SHARDS);
    let subcommands = in_category(Categories::SCRIPTING, [
        change("function|delete", 3, delete).about("<library>", "Delete a library with its functions."),
        Command::new("function|dump", 2, dump).with(Flags::NOSCRIPT).scope(Scope::All)
            .about("", "Give every library, in the form that FUNCTION RESTORE takes."),
        change("function|flush", -2, flush).about("[ASYNC|SYNC]", "Delete every library."),
        Command::new("function|kill", 2, |cx, _| kill(cx, ScriptKind::Function)).with(Flags::NOSCRIPT | Flags::ALLOW_BUSY).tips(ON_ANY_SHARD)
            .about("", "End the running function, unless it has written."),
        Command::new("function|list", -2, list).with(Flags::NOSCRIPT).scope(Scope::All).tips(UNORDERED)
            .about("[LIBRARYNAME <pattern>] [WITHCODE]", "Describe the libraries and their functions."),
        change("function|load", -3, load).with(GROWS).about("[REPLACE] <source>", "Add a library, and give its name."),
        change("function|restore", -3, restore).with(GROWS)
            .about("<payload> [FLUSH|APPEND|REPLACE]", "Add the libraries that FUNCTION DUMP gave."),
        Command::new("function|stats", 2, stats).with(Flags::NOSCRIPT | Flags::ALLOW_BUSY)
            .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
            .about("", "Describe the running function, and count the libraries."),
        Command::help("function|help"),
    ]);
    rows.push(Command::container("function").subcommands(subcommands).about("<subcommand>", "Manage the libraries of functions."));
    rows
}

/// A library's functions share its variables, so they run one at a time.
fn needs_of_function(engine: &Engine, _: &Client, args: Args<'_>) -> Needs {
    let flags = engine.keyspace.functions.get(&args[1]).map(|function| function.flags);
    scripting::needs(Facts { flags, is_proved: false }, args)
}

fn fcall(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let function =
        cx.db.functions().get(&args[1]).ok_or_else(|| Error::other("Function not found"))?;
    let count =
        parse_integer(&args[2]).ok_or_else(|| Error::other("Bad number of keys provided"))?;
    let Function { name, flags, program, .. } = &*function;
    let key_count = scripting::key_count(count, args)?;
    scripting::run(
        &Invocation { name, flags: Some(*flags), code: Code::Function(program), args, key_count },
        cx,
    )
}

fn limits(cx: &Context<'_>) -> LoadLimits {
    if cx.db.is_replay() {
        return LoadLimits::default();
    }
    LoadLimits { time: Some(LOAD_TIME), memory_bytes: cx.client.config.scripts.memory_limit }
}

/// Ends a command that has changed the libraries, so that it is recorded as it came.
fn changed(cx: &mut Context<'_>) -> Result {
    cx.db.note_change();
    cx.reply.ok();
    Ok(())
}

fn load(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (options, source) = (args.take(args.len() - 1).skip(2), &args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"REPLACE")) {
        return Err(Error::other(format!("Unknown option given: {}", echo(unknown))));
    }
    let collision = if options.is_empty() { Collision::Refuse } else { Collision::Replace };
    cx.reply.bulk(cx.db.functions().load(source, collision, limits(cx)).map_err(Error::other)?);
    cx.db.note_change();
    Ok(())
}

fn delete(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if !cx.db.functions().delete(&args[2]) {
        return Err(Error::other("Library not found"));
    }
    changed(cx)
}

fn flush(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 3 {
        return Err(Error::Subcommand(cx.command.name));
    }
    if !is_flush_mode(args) {
        return Err(Error::other("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    cx.db.functions().flush();
    changed(cx)
}

fn dump(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let libraries = cx.db.functions().libraries();
    cx.reply.bulk(rdb::dump_libraries(libraries.iter().map(|library| &*library.source)));
    Ok(())
}

fn restore(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let collision = match &*Keyword::new(args.get(3).unwrap_or(b"APPEND")) {
        _ if args.len() > 4 => return Err(Error::Subcommand(cx.command.name)),
        b"APPEND" => Collision::Refuse,
        b"REPLACE" => Collision::Replace,
        b"FLUSH" => Collision::ReplaceAll,
        _ => {
            return Err(Error::other(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = rdb::restore_libraries(&args[2]).map_err(Error::other)?;
    cx.db.functions().load_all(&sources, collision, limits(cx)).map_err(Error::other)?;
    changed(cx)
}

fn list(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut pattern, mut with_code, mut options) = (None, false, Options::new(args.skip(2)));
    while let Ok(option) = options.value() {
        match &*Keyword::new(option) {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                let text = options
                    .value()
                    .map_err(|_| Error::other("library name argument was not given"))?;
                pattern = Some(Glob::new(&text.to_ascii_lowercase()));
            }
            _ => return Err(Error::other(format!("Unknown argument {}", echo(option)))),
        }
    }
    let mut libraries = cx.db.functions().libraries();
    if let Some(pattern) = pattern {
        libraries.retain(|library| pattern.matches(library.name.to_ascii_lowercase().as_bytes()));
    }
    cx.reply.array(libraries.len());
    for library in libraries {
        cx.reply.map(3 + usize::from(with_code));
        cx.reply.field("library_name").bulk(&library.name);
        cx.reply.field("engine").bulk("LUA");
        cx.reply.field("functions").array(library.functions.len());
        library.functions.iter().for_each(|function| describe(function, cx.reply));
        if with_code {
            cx.reply.field("library_code").bulk(&library.source);
        }
    }
    Ok(())
}

fn describe(function: &Function, reply: &mut Reply) {
    reply.map(3);
    reply.field("name").bulk(&function.name);
    reply.field("description").bulk_or_null(function.description.as_ref());
    reply.field("flags").set(function.flags.names().count());
    function.flags.names().for_each(|flag| reply.status(flag));
}

fn stats(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (reply, functions) = (&mut *cx.reply, cx.db.functions());
    reply.map(2);
    match cx.engine.scripting.supervisor.foremost() {
        None => reply.field("running_script").null(),
        Some(script) if script.kind == ScriptKind::Script => return Err(Error::Busy),
        Some(function) => {
            reply.field("running_script").map(3);
            reply.field("name").bulk(&function.name);
            reply.field("command").bulks(function.command.as_args().iter());
            reply.field("duration_ms").integer(function.started.elapsed().as_millis() as i64);
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").count(functions.library_count());
    reply.field("functions_count").count(functions.function_count());
    Ok(())
}
