//! MIGRATE.

use std::time::Duration;

use super::{connection::follows_auth, prelude::*};
use crate::{
    admin::Transfer, cluster::NodeId, config::Address, engine::Wait, rdb, resp::write_request,
};

const DEFAULT_PATIENCE_MILLIS: u64 = 1000;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![
        Command::write("migrate", -6, migrate).key(3, READ_DELETE)
            .found_keys(Search::Keyword { word: "KEYS", from: -2, last: -1, limit: 0 }, listed_keys, READ_DELETE).unrouted()
            .secrets(|args, index| index > 6 && follows_auth(args, index) && (index < 8 || !args[index - 2].eq_ignore_ascii_case(b"AUTH")))
            .category(Categories::KEYSPACE | Categories::DANGEROUS).tips(UNPREDICTABLE)
            .about("<host> <port> <key> <index> <timeout> [COPY] [REPLACE] [AUTH <password> | AUTH2 <username> <password>] [KEYS <key> [<key> ...]]",
                "Move keys to another server."),
    ]
}

fn listed_keys(args: Args<'_>) -> Args<'_> {
    let mut options = Options::new(args.skip(6));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"KEYS" => break,
            b"AUTH" => _ = options.values(1),
            b"AUTH2" => _ = options.values(2),
            _ => {}
        }
    }
    options.rest()
}

fn migrate(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut keeps_keys, mut replaces, mut credentials, mut keys) =
        (false, false, None, args.skip(3).take(1));
    let mut options = Options::new(args.skip(6));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"COPY" => keeps_keys = true,
            b"REPLACE" => replaces = true,
            b"AUTH" => credentials = Some(options.values(1)?),
            b"AUTH2" => credentials = Some(options.values(2)?),
            b"KEYS" if args[3].is_empty() => keys = options.rest(),
            b"KEYS" => {
                return Err(Error::other(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            _ => return Err(Error::Syntax),
        }
    }
    let millis = u64::try_from(options::integer(&args[5])?).ok().filter(|&millis| millis > 0);
    let select = vec![b"SELECT".to_vec(), options::integer(&args[4])?.to_string().into()];
    let named = Address::parse(&args[1], &args[2])
        .ok()
        .flatten()
        .ok_or_else(|| Error::other("Invalid host or port"))?;

    let (names, restores) = encode_keys(cx, keys, replaces);
    if names.is_empty() {
        cx.reply.status("NOKEY");
        return Ok(());
    }
    let auth =
        credentials.map(|it| [&b"AUTH"[..]].into_iter().chain(it.iter()).map(Vec::from).collect());
    let (target, node) = locate(cx, named);
    let transfer = Transfer {
        claim: cx.engine.transfers.claim(cx.db.selected(), names)?,
        target,
        patience: Duration::from_millis(millis.unwrap_or(DEFAULT_PATIENCE_MILLIS)),
        opening: auth.into_iter().chain([select]).collect(),
        restores,
        node,
        keeps_keys,
    };
    cx.wait_for(Wait::task(transfer.run()))
}

/// The keys that exist, each once, and the requests that make them on the target.
fn encode_keys(cx: &mut Context<'_>, keys: Args<'_>, replaces: bool) -> (Vec<Vec<u8>>, Vec<u8>) {
    let command: &[u8] = if cx.engine.cluster.is_some() { b"RESTORE-ASKING" } else { b"RESTORE" };
    let (mut names, mut restores, now) = (Vec::new(), Vec::new(), cx.db.now());
    for key in keys.iter().collect::<std::collections::BTreeSet<_>>() {
        let Some(item) = cx.db.get(key) else { continue };
        let ttl = item.deadline().map_or(0, |deadline| (deadline.0 - now.0).max(1)).to_string();
        let payload = rdb::dump(item.value(), cx.client.config.snapshots.compresses);
        let args = [command, key, ttl.as_bytes(), &payload, b"REPLACE"];
        write_request(&mut restores, args[..args.len() - usize::from(!replaces)].iter().copied());
        names.push(key.to_vec());
    }
    (names, restores)
}

/// An operator names a node as clients know it. Returns where this node reaches it, and its id.
fn locate(cx: &Context<'_>, named: Address) -> (Address, Option<NodeId>) {
    let Some(view) = cx.engine.cluster.as_ref().map(|cluster| cluster.view()) else {
        return (named, None);
    };
    let found = view.topology.nodes.iter().find(|(_, node)| {
        let endpoints = &node.profile.endpoints;
        !node.is_failed
            && endpoints.port == named.port
            && [&endpoints.ip, &endpoints.hostname].contains(&&named.host)
    });
    found.map_or((named, None), |(&id, node)| (node.profile.endpoints.for_data(), Some(id)))
}
