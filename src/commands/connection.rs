//! Commands about the connection itself.

use super::{client::label, info::mode, prelude::*};
use crate::{
    acl::DEFAULT_USER,
    engine::Replies,
    keyspace::{Conditions, DbIndex},
    number::parse_integer,
    resp::Protocol,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let before_auth = SESSION | FAST | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    in_category(Categories::CONNECTION, [
        Command::new("hello", -1, hello).with(before_auth).secrets(follows_auth)
            .about("[<protover> [AUTH <username> <password>] [SETNAME <name>]]", "Choose the protocol, and describe the server."),
        Command::new("auth", -2, auth).with(before_auth).secrets(|_, index| index > 0).about("[<username>] <password>", "Log in."),
        Command::new("quit", -1, quit).with(before_auth).never_queued().for_subscribers().about("", "Close the connection."),
        Command::new("reset", 1, reset).with(before_auth).scope(Scope::Watched).never_queued().for_subscribers()
            .about("", "Make the connection as it was when it opened."),
        Command::new("ping", -1, ping).with(FAST).hindered_by(Conditions::CLUSTER_FILE_FAILED).for_subscribers().tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
            .about("[<message>]", "Check that the server answers."),
        Command::new("echo", 2, echo_back).with(ANY_TIME | FAST).about("<message>", "Return the message."),
        Command::new("select", 2, select).with(ANY_TIME | FAST).about("<index>", "Use another database."),
    ])
}

/// Whether the argument may be a name or a password after AUTH or AUTH2.
pub fn follows_auth(args: Args<'_>, index: usize) -> bool {
    let is_auth = |arg| matches!(&*Keyword::new(arg), b"AUTH" | b"AUTH2");
    args.take(index).skip(index.saturating_sub(2)).iter().any(is_auth)
}

fn hello(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let protocol = match args.get(1).map(parse_integer) {
        None => cx.reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::NoProtocol),
        Some(None) => {
            return Err(Error::other("Protocol version is not an integer or out of range"));
        }
    };
    let (mut credentials, mut name) = (None, None);
    let mut options = Options::new(args.skip(2));
    while let Ok(option) = options.value() {
        let malformed =
            |_| Error::other(format!("Syntax error in HELLO option '{}'", echo(option)));
        match &*Keyword::new(option) {
            b"AUTH" => credentials = Some(options.values(2).map_err(malformed)?),
            b"SETNAME" => name = Some(label(options.value().map_err(malformed)?, "Client names")?),
            _ => return Err(malformed(Error::Syntax)),
        }
    }
    if let Some(credentials) = credentials {
        cx.client.log_in(&credentials[0], &credentials[1])?;
    }
    if cx.client.needs_password() {
        return Err(Error::NoAuth(
            "HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.client.presence.status.lock().name = name;
    }
    cx.reply.protocol = protocol;
    write_greeting(cx);
    Ok(())
}

fn write_greeting(cx: &mut Context<'_>) {
    let role = if cx.db.conditions().contains(Conditions::REPLICA) { "replica" } else { "master" };
    let (mode, id, reply) = (mode(cx), cx.client.presence.id, &mut *cx.reply);
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(crate::config::REDIS_VERSION);
    let version = reply.protocol.version();
    reply.field("proto").integer(version.into());
    reply.field("id").integer(id as i64);
    reply.field("mode").bulk(mode);
    reply.field("role").bulk(role);
    reply.field("modules").array(0);
}

fn auth(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match args.len() {
        2 if cx.engine.acl.default_user().takes_any_password() => Err(Error::other(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        2 => cx.client.log_in(DEFAULT_USER.as_bytes(), &args[1]),
        3 => cx.client.log_in(&args[1], &args[2]),
        _ => Err(Error::Syntax),
    }?;
    cx.reply.ok();
    Ok(())
}

fn quit(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.client.is_closing = true;
    cx.reply.ok();
    Ok(())
}

fn reset(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let client = &mut *cx.client;
    client.transaction = None;
    client.watch.clear(&mut cx.db);
    client.db = DbIndex::default();
    client.presence.status.lock().name.clear();
    client.presence.account.spare(false);
    cx.engine.keyspace.hub().unsubscribe_from_all(&client.presence);
    client.stop_monitoring(&cx.engine.traces);
    client.presence.mailbox.deliver(cx.reply);
    (client.replies, client.is_silenced, client.leaves_keys_untouched) =
        (Replies::On, false, false);
    client.routing.reads_replicas = false;
    client.log_out();
    cx.reply.protocol = Protocol::Resp2;
    cx.reply.status("RESET");
    Ok(())
}

fn ping(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match args.len() {
        1 | 2 if cx.reply.protocol == Protocol::Resp2 && cx.client.presence.is_subscriber() => {
            cx.reply.bulks([b"pong", args.get(1).unwrap_or_default()]);
        }
        1 => cx.reply.status("PONG"),
        2 => cx.reply.bulk(&args[1]),
        _ => return Err(Error::Arity(cx.command.name)),
    }
    Ok(())
}

fn select(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.engine.cluster.is_some() && options::integer(&args[1])? != 0 {
        return Err(Error::other("SELECT is not allowed in cluster mode"));
    }
    cx.client.db = options::database(&args[1], cx.db.layout())?;
    cx.reply.ok();
    Ok(())
}

fn echo_back(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.bulk(&args[1]);
    Ok(())
}
