//! COMMAND DOCS. The arguments are read off a row's syntax, so that redis-cli can give hints.

use std::iter::Peekable;

use super::super::prelude::*;

/// In order of precedence, with Redis's names.
const GROUPS: [(Categories, &str); 14] = [
    (Categories::STRING, "string"),
    (Categories::BITMAP, "bitmap"),
    (Categories::HYPERLOGLOG, "hyperloglog"),
    (Categories::GEO, "geo"),
    (Categories::SET.union(Categories::LIST), "generic"),
    (Categories::LIST, "list"),
    (Categories::SET, "set"),
    (Categories::SORTEDSET, "sorted-set"),
    (Categories::HASH, "hash"),
    (Categories::STREAM, "stream"),
    (Categories::PUBSUB, "pubsub"),
    (Categories::SCRIPTING, "scripting"),
    (Categories::TRANSACTION, "transactions"),
    (Categories::KEYSPACE, "generic"),
];

fn group(command: &Spec) -> &'static str {
    let categories = command.subcommands.first().unwrap_or(command).categories();
    match GROUPS.iter().find(|(wanted, _)| categories.contains(*wanted)) {
        _ if command.name.starts_with("cluster") => "cluster",
        Some((_, name)) => name,
        None if categories.contains(Categories::CONNECTION) => "connection",
        None => "server",
    }
}

pub fn docs(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let named = args.skip(2).iter().filter_map(|name| cx.engine.catalog.row_named(name));
    let commands: Vec<_> = if args.len() == 2 {
        cx.engine.catalog.commands().iter().collect()
    } else {
        named.collect()
    };
    write_commands(cx.reply, &commands);
    Ok(())
}

fn write_commands(reply: &mut Reply, commands: &[&Spec]) {
    reply.map(commands.len());
    for command in commands {
        let (syntax, purpose) = command.help;
        let arguments = sequence(&mut tokens(syntax).peekable());
        reply.field(command.name).map(
            2 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()),
        );
        reply.field("summary").bulk(purpose);
        reply.field("group").bulk(group(command));
        write_arguments(reply, &arguments);
        if !command.subcommands.is_empty() {
            write_commands(reply.field("subcommands"), &Vec::from_iter(&command.subcommands));
        }
    }
}

#[derive(Clone, Default, PartialEq)]
struct Argument {
    name: String,
    kind: &'static str,
    /// The word that comes before it, or that it is.
    token: Option<&'static str>,
    is_optional: bool,
    is_repeated: bool,
    parts: Vec<Argument>,
}

fn write_arguments(reply: &mut Reply, arguments: &[Argument]) {
    if !arguments.is_empty() {
        reply.field("arguments").array(arguments.len());
    }
    for argument in arguments {
        let flags = [("optional", argument.is_optional), ("multiple", argument.is_repeated)];
        let flags: Vec<_> =
            flags.into_iter().filter_map(|(name, holds)| holds.then_some(name)).collect();
        let extras = [argument.token.is_some(), !flags.is_empty(), !argument.parts.is_empty()];
        reply.map(2 + extras.into_iter().filter(|&has| has).count());
        reply.field("name").bulk(&argument.name);
        reply.field("type").bulk(argument.kind);
        argument.token.inspect(|token| reply.field("token").bulk(token));
        if !flags.is_empty() {
            reply.field("flags").set(flags.len());
            flags.iter().for_each(|flag| reply.status(flag));
        }
        write_arguments(reply, &argument.parts);
    }
}

fn tokens(syntax: &'static str) -> impl Iterator<Item = &'static str> {
    let is_mark = |c| "[]()|".contains(c);
    let words = syntax.split(' ').flat_map(move |word| word.split_inclusive(is_mark));
    words
        .flat_map(move |word| <[_; 2]>::from(word.split_at(word.trim_end_matches(is_mark).len())))
        .filter(|it| !it.is_empty())
}

/// Reads up to the end, a `|` or a closing bracket.
fn sequence(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(token) = tokens.next_if(|token| !["|", "]", ")"].contains(token)) {
        let argument = match token {
            "..." => Argument { is_repeated: true, ..block(std::mem::take(&mut arguments)) },
            "[" | "(" => Argument { is_optional: token == "[", ..choice(tokens) },
            _ => word(token),
        };
        // `a b [a b ...]` is one or more of `a b`.
        let start = arguments.len().saturating_sub(argument.parts.len().max(1));
        let repeated = Argument { is_repeated: true, ..block(arguments[start..].to_vec()) };
        if argument == (Argument { is_optional: true, ..repeated.clone() }) {
            arguments.truncate(start);
            arguments.push(repeated);
        } else {
            arguments.push(argument);
        }
    }
    arguments
}

/// Reads up to and with the closing bracket.
fn choice(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Argument {
    let mut parts = vec![block(sequence(tokens))];
    while tokens.next() == Some("|") {
        parts.push(block(sequence(tokens)));
    }
    if parts.len() == 1 {
        block(parts)
    } else {
        Argument { name: "choice".to_owned(), kind: "oneof", parts, ..Argument::default() }
    }
}

fn block(mut parts: Vec<Argument>) -> Argument {
    match &parts[..] {
        [_] => parts.remove(0),
        [first, second]
            if first.kind == "pure-token"
                && second.token.is_none()
                && !(first.is_optional || second.is_optional) =>
        {
            Argument { token: first.token, ..second.clone() }
        }
        _ => Argument { name: "block".to_owned(), kind: "block", parts, ..Argument::default() },
    }
}

fn word(text: &'static str) -> Argument {
    let name = text.trim_matches(['<', '>']);
    let (kind, token) = match name {
        _ if name == text => ("pure-token", Some(text)),
        "key" | "newkey" | "source" | "destination" => ("key", None),
        "pattern" => ("pattern", None),
        _ => ("string", None),
    };
    Argument { name: name.to_lowercase(), kind, token, ..Argument::default() }
}
