//! Publishing and subscribing.

use super::prelude::*;
use crate::{
    glob::Glob,
    journal::Targets,
    pubsub::{
        Kind::{self, Channel, Pattern, ShardChannel},
        withheld::{self, Audience},
    },
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let changer = |name, arity, run| Command::new(name, arity, run).with(Flags::PUBSUB | SESSION).for_subscribers();
    let publisher = |name, run| Command::new(name, 3, run).with(Flags::PUBSUB | ANY_TIME | FAST).may_replicate();
    let reader = |name, arity, run| Command::new(name, arity, run).with(Flags::PUBSUB | ANY_TIME);
    vec![
        changer("subscribe", -2, |cx, args| subscribe(cx, args, Channel)).channels(Channel, usize::MAX)
            .about("<channel> [<channel> ...]", "Listen to channels."),
        changer("psubscribe", -2, |cx, args| subscribe(cx, args, Pattern)).channels(Pattern, usize::MAX)
            .about("<pattern> [<pattern> ...]", "Listen to the channels whose names match."),
        changer("ssubscribe", -2, |cx, args| subscribe(cx, args, ShardChannel)).keys(1, CHANNEL).channels(ShardChannel, usize::MAX)
            .about("<channel> [<channel> ...]", "Listen to shard channels, which belong to slots as keys do."),
        changer("unsubscribe", -1, |cx, args| unsubscribe(cx, args, Channel)).about("[<channel> ...]", "Stop listening to these channels, or to all."),
        changer("punsubscribe", -1, |cx, args| unsubscribe(cx, args, Pattern)).about("[<pattern> ...]", "Stop listening to these patterns, or to all."),
        changer("sunsubscribe", -1, |cx, args| unsubscribe(cx, args, ShardChannel)).keys(1, CHANNEL)
            .about("[<channel> ...]", "Stop listening to these shard channels, or to all."),
        publisher("publish", |cx, args| publish(cx, args, Channel)).channels(Channel, 1)
            .about("<channel> <message>", "Send a message to a channel's subscribers on every node."),
        publisher("spublish", |cx, args| publish(cx, args, ShardChannel)).key(1, CHANNEL).channels(ShardChannel, 1)
            .about("<channel> <message>", "Send a message to a shard channel's subscribers."),
        Command::container("pubsub").about("", "Look at this node's subscriptions.").subcommands([
            reader("pubsub|channels", -2, |cx, args| list(cx, args, Channel)).about("[<pattern>]", "List the channels that have subscribers."),
            reader("pubsub|shardchannels", -2, |cx, args| list(cx, args, ShardChannel)).about("[<pattern>]", "List the shard channels that have subscribers."),
            reader("pubsub|numsub", -2, |cx, args| count(cx, args, Channel)).about("[<channel> ...]", "Count the subscribers of channels."),
            reader("pubsub|shardnumsub", -2, |cx, args| count(cx, args, ShardChannel)).about("[<channel> ...]", "Count the subscribers of shard channels."),
            reader("pubsub|numpat", 2, numpat).about("", "Count the patterns that have subscribers."),
            Command::help("pubsub|help"),
        ]),
    ]
}

/// A confirmation is a push, so CLIENT REPLY does not hold it back.
fn confirm(cx: &mut Context<'_>, kind: Kind, name: Option<&[u8]>) {
    cx.client.is_silenced = false;
    cx.reply.push(3);
    cx.reply.field(cx.command.name).bulk_or_null(name);
    cx.reply.count(kind.count_for(&cx.client.presence));
}

fn subscribe(cx: &mut Context<'_>, args: Args<'_>, kind: Kind) -> Result {
    if kind == ShardChannel && cx.is_nested() {
        return Err(Error::other("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in args.skip(1).iter() {
        cx.engine.keyspace.hub().subscribe(&cx.client.presence, kind, name);
        confirm(cx, kind, Some(name));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context<'_>, args: Args<'_>, kind: Kind) -> Result {
    let hub = cx.engine.keyspace.hub();
    let all = if args.len() == 1 { hub.names_of(&cx.client.presence, kind) } else { Vec::new() };
    if args.len() == 1 && all.is_empty() {
        confirm(cx, kind, None);
    }
    for name in args.skip(1).iter().chain(all.iter().map(|name| &name[..])) {
        hub.unsubscribe(&cx.client.presence, kind, name);
        // No message may follow the confirmation, after which a RESP2 client takes it for a reply.
        if !cx.is_nested() {
            cx.client.presence.mailbox.deliver(cx.reply);
        }
        confirm(cx, kind, Some(name));
    }
    Ok(())
}

fn publish(cx: &mut Context<'_>, args: Args<'_>, kind: Kind) -> Result {
    cx.reply.count(cx.engine.keyspace.hub().publish(kind, &args[1], &args[2]));
    if let Some(cluster) = &cx.engine.cluster {
        if !withheld::keep(kind, &args[1], &args[2], Audience::OtherNodes) {
            cluster.relay(kind, &args[1], &args[2]);
        }
    } else {
        let targets = cx.client.effects.targets;
        cx.client.effects.targets &= Targets::REPLICAS;
        cx.record(args.iter());
        cx.client.effects.targets = targets;
    }
    Ok(())
}

fn list(cx: &mut Context<'_>, args: Args<'_>, kind: Kind) -> Result {
    if args.len() > 3 {
        return Err(Error::Subcommand(cx.command.name));
    }
    let (pattern, mut names) =
        (Glob::new(args.get(2).unwrap_or(b"*")), cx.engine.keyspace.hub().names(kind));
    names.retain(|name| pattern.matches(name));
    cx.reply.bulks(names);
    Ok(())
}

fn count(cx: &mut Context<'_>, args: Args<'_>, kind: Kind) -> Result {
    cx.reply.array(2 * (args.len() - 2));
    for name in args.skip(2).iter() {
        cx.reply.bulk(name);
        cx.reply.count(cx.engine.keyspace.hub().count_subscribers(kind, name));
    }
    Ok(())
}

fn numpat(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.count(cx.engine.keyspace.hub().count_names(Pattern));
    Ok(())
}
