//! Commands about the connection itself.

use subtle::ConstantTimeEq;

use super::{
    info::{REDIS_VERSION, mode},
    prelude::*,
};
use crate::{
    command::Sequel,
    keyspace::{Conditions, DbIndex},
    number::parse_integer,
    resp::Protocol,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let before_auth = SESSION | FAST | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    let mut rows = in_category(Categories::CONNECTION, [
        Command::new("hello", -1, hello).with(before_auth),
        Command::new("auth", -2, auth).with(before_auth),
        Command::new("quit", -1, quit).with(before_auth).never_queued(),
        Command::new("reset", 1, reset).with(before_auth).scope(Scope::Watched).never_queued(),
        Command::new("ping", -1, ping).with(FAST).tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
        Command::new("echo", 2, |cx, args| {
            let _: () = cx.reply.bulk(&args[1]);
            Ok(())
        }).with(ANY_TIME | FAST),
        Command::new("select", 2, select).with(ANY_TIME | FAST),
    ]);
    rows.push(Command::container("client").subcommands(in_category(Categories::CONNECTION, [
        Command::new("client|id", 2, |cx, _| {
            let _: () = cx.reply.integer(cx.client.id as i64);
            Ok(())
        }).with(SESSION)
            .about("", "Return the number of this connection."),
        Command::new("client|setname", 3, client_setname).with(SESSION)
            .about("<name>", "Name this connection."),
        Command::new("client|getname", 2, client_getname).with(SESSION)
            .about("", "Return the name of this connection."),
        Command::new("client|setinfo", 4, client_setinfo).with(SESSION)
            .about("(LIB-NAME <name> | LIB-VER <version>)", "Say which client library this is."),
        Command::new("client|info", 2, client_info).with(SESSION).tips(UNPREDICTABLE)
            .about("", "Describe this connection."),
        Command::help("client|help"),
    ])));
    rows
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
        authenticate(cx, &credentials[0], &credentials[1])?;
    }
    if cx.client.needs_password() {
        return Err(Error::NoAuth(
            "HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.client.name = name;
    }
    cx.reply.protocol = protocol;
    write_greeting(cx);
    Ok(())
}

fn write_greeting(cx: &mut Context<'_>) {
    let role = if cx.db.conditions().contains(Conditions::REPLICA) { "replica" } else { "master" };
    let (mode, id, reply) = (mode(cx), cx.client.id, &mut *cx.reply);
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    let version = reply.protocol.version();
    reply.field("proto").integer(version.into());
    reply.field("id").integer(id as i64);
    reply.field("mode").bulk(mode);
    reply.field("role").bulk(role);
    reply.field("modules").array(0);
}

fn auth(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match args.len() {
        2 if cx.client.config.password.is_empty() => Err(Error::other(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        2 => authenticate(cx, b"default", &args[1]),
        3 => authenticate(cx, &args[1], &args[2]),
        _ => Err(Error::Syntax),
    }?;
    cx.reply.ok();
    Ok(())
}

fn authenticate(cx: &mut Context<'_>, user: &[u8], password: &[u8]) -> Result {
    let required = &cx.client.config.password;
    if user != b"default" || !(required.is_empty() || required.ct_eq(password).into()) {
        return Err(Error::WrongPassword);
    }
    cx.client.authenticated = true;
    Ok(())
}

fn quit(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.client.sequel = Some(Sequel::Close);
    cx.reply.ok();
    Ok(())
}

fn reset(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let client = &mut *cx.client;
    client.transaction = None;
    client.watch.clear(&mut cx.db);
    client.db = DbIndex::default();
    client.name.clear();
    client.routing.reads_replicas = false;
    client.authenticated = client.config.password.is_empty();
    cx.reply.protocol = Protocol::Resp2;
    cx.reply.status("RESET");
    Ok(())
}

fn ping(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match args.len() {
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

/// Text that is safe in a line of CLIENT INFO.
fn label(text: &[u8], what: &str) -> Result<String> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::other(format!(
            "{what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

fn client_setname(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.client.name = label(&args[2], "Client names")?;
    cx.reply.ok();
    Ok(())
}

fn client_getname(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.bulk_or_null(Some(&cx.client.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn client_setinfo(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let attribute = match &*Keyword::new(&args[2]) {
        b"LIB-NAME" => &mut cx.client.library_name,
        b"LIB-VER" => &mut cx.client.library_version,
        _ => return Err(Error::other(format!("Unrecognized option '{}'", echo(&args[2])))),
    };
    *attribute = label(&args[3], &echo(&args[2]))?;
    cx.reply.ok();
    Ok(())
}

fn client_info(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let client = &*cx.client;
    let line = format!(
        "id={} addr={} laddr={} name={} age={} db={} user=default resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.addresses.0,
        client.addresses.1,
        client.name,
        client.connected.elapsed().as_secs(),
        client.db.get(),
        cx.reply.protocol.version(),
        client.library_name,
        client.library_version,
    );
    cx.reply.verbatim(&line);
    Ok(())
}
