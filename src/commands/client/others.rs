//! Listing and killing connections.

use super::super::prelude::*;
use crate::{
    clients::{Presence, Role},
    net::Endpoint,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Replica,
    Subscriber,
    /// The link to the primary, which is no client here.
    Primary,
}

impl Class {
    fn parse(text: &[u8]) -> Result<Self> {
        match &*Keyword::new(text) {
            b"NORMAL" => Ok(Self::Normal),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::Subscriber),
            b"MASTER" | b"PRIMARY" => Ok(Self::Primary),
            _ => Err(Error::other(format!("Unknown client type '{}'", echo(text)))),
        }
    }

    fn of(client: &Presence) -> Self {
        match client.status.lock().role {
            Role::Replica => Self::Replica,
            _ if client.is_subscriber() => Self::Subscriber,
            _ => Self::Normal,
        }
    }
}

pub fn info(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    write_clients(cx, args, [&*cx.client.presence.clone()]);
    Ok(())
}

pub fn list(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut clients = cx.engine.connections.open.all();
    match (args.get(2).map(Keyword::new).as_deref(), args.len()) {
        (None, _) => {}
        (Some(b"TYPE"), 4) => {
            let class = Class::parse(&args[3])?;
            clients.retain(|client| Class::of(client) == class);
        }
        (Some(b"ID"), 4..) => {
            let ids = args.skip(3).iter().map(|id| options::at_least(1, id, "Invalid client ID"));
            let ids: std::collections::BTreeSet<usize> = ids.collect::<Result<_>>()?;
            clients.retain(|client| ids.contains(&(client.id as usize)));
        }
        _ => return Err(Error::Syntax),
    }
    write_clients(cx, args, clients.iter().map(|client| &**client));
    Ok(())
}

fn write_clients<'a>(
    cx: &mut Context<'_>,
    args: Args<'_>,
    clients: impl IntoIterator<Item = &'a Presence>,
) {
    cx.client.pace.lap();
    cx.client.report(cx.reply, args.total_bytes());
    let text: String = clients.into_iter().map(|client| client.describe() + "\n").collect();
    cx.reply.verbatim(&text);
}

pub fn kill(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut clients, own_id) = (cx.engine.connections.open.all(), cx.client.presence.id);
    let is_at = |address: &Endpoint, text: &[u8]| address.to_string().as_bytes() == text;
    let (mut cuts_link, mut spares_self) = (false, args.len() > 3);
    if args.len() == 3 {
        clients.retain(|client| is_at(&client.address, &args[2]));
        clients.first().ok_or_else(|| Error::other("No such client"))?;
    }
    for (name, value) in
        args.skip(if args.len() == 3 { 3 } else { 2 }).pairs().ok_or(Error::Syntax)?
    {
        match &*Keyword::new(name) {
            b"ID" => {
                let id = options::at_least(1, value, "client-id should be greater than 0")?;
                clients.retain(|client| client.id == id as u64);
            }
            b"TYPE" => {
                let class = Class::parse(value)?;
                cuts_link = class == Class::Primary && args.len() == 4;
                clients.retain(|client| Class::of(client) == class);
            }
            b"MAXAGE" => {
                let seconds = options::at_least(1, value, "maxage should be greater than 0")?;
                clients.retain(|client| client.connected.elapsed().as_secs() >= seconds as u64);
            }
            b"ADDR" => clients.retain(|client| is_at(&client.address, value)),
            b"LADDR" => clients.retain(|client| is_at(&client.local_address, value)),
            b"USER" => {
                let missing = || Error::other(format!("No such user '{}'", echo(value)));
                let user = cx.engine.acl.find(value).ok_or_else(missing)?;
                clients.retain(|client| client.status.lock().user.1 == user.id);
            }
            b"SKIPME" if value.eq_ignore_ascii_case(b"yes") => spares_self = true,
            b"SKIPME" if value.eq_ignore_ascii_case(b"no") => spares_self = false,
            _ => return Err(Error::Syntax),
        }
    }
    clients.retain(|client| !(spares_self && client.id == own_id));
    for client in &clients {
        if client.id == own_id {
            cx.client.is_closing = true;
        } else {
            client.mailbox.close();
            cx.engine.keyspace.hub().unsubscribe_from_all(client);
        }
    }
    let links = usize::from(cuts_link && cx.engine.replication.reconnect());
    if args.len() == 3 {
        cx.reply.ok()
    } else {
        cx.reply.count(clients.len() + links)
    }
    Ok(())
}
