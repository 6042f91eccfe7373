//! Which locks a request needs.

use super::client::Client;
use crate::{
    keyspace::{Layout, ShardSet},
    resp::Args,
    spec::{Extent, KeySpec, Scope, Spec},
};

#[inline]
pub fn shards_needed(command: &Spec, client: &Client, args: Args<'_>, layout: Layout) -> ShardSet {
    match command.scope {
        Scope::AllIf(roams) if roams(args) => layout.all_shards(),
        Scope::Keys
            if let [KeySpec { first: 1, extent: Extent::One, .. }] = command.key_specs[..]
                && let Some(slot) = client.located.as_ref().and_then(|it| it.slot_of(&args[1])) =>
        {
            layout.shard_of(slot).into()
        }
        Scope::Keys | Scope::AllIf(_) => {
            let keys = command.key_specs.iter().flat_map(|spec| spec.keys(args));
            keys.map(|key| layout.shard_of_key(key)).collect()
        }
        Scope::All => layout.all_shards(),
        Scope::Watched => client.watch.shards(),
        Scope::Transaction => {
            let queued = client.transaction.as_ref().map(|transaction| transaction.shards);
            client.watch.shards().union(queued.unwrap_or_default())
        }
    }
}
