//! Which locks a request needs.

use super::client::Client;
use crate::{
    keyspace::{LockSet, StripeIndex},
    number::parse_integer,
    resp::Args,
    slot::Slot,
    spec::{Extent, KeySpec, Scope, Spec},
};

/// The usual case: the request's one key has been hashed already.
#[inline]
pub fn only_stripe(command: &Spec, client: &Client, args: Args<'_>) -> Option<StripeIndex> {
    match (command.scope, &command.key_specs[..]) {
        (Scope::Keys, [KeySpec { first: 1, extent: Extent::One, .. }]) => {
            client.located.as_ref()?.slot_of(&args[1]).map(StripeIndex::of)
        }
        _ => None,
    }
}

pub fn locks_needed(command: &Spec, client: &Client, args: Args<'_>) -> LockSet {
    match command.scope {
        Scope::All => LockSet::ALL,
        Scope::AllIf(roams) if roams(args) => LockSet::ALL,
        Scope::Keys | Scope::AllIf(_) | Scope::AllIfNested => {
            let keys = command.key_specs.iter().flat_map(|spec| spec.keys(args));
            let known = |key| client.located.as_ref()?.slot_of(key);
            keys.map(|key| StripeIndex::of(known(key).unwrap_or_else(|| Slot::of(key)))).collect()
        }
        Scope::Slot(index) => {
            let slot = parse_integer(&args[index]).and_then(|it| Slot::new(it.try_into().ok()?));
            slot.map(StripeIndex::of).into_iter().collect()
        }
        Scope::Watched => client.watch.locks(),
        Scope::Transaction => {
            let queued = client.transaction.as_ref().map(|transaction| transaction.locks);
            client.watch.locks().union(queued.unwrap_or_default())
        }
    }
}

/// The same inside a transaction or a script.
pub fn locks_needed_nested(command: &Spec, client: &Client, args: Args<'_>) -> LockSet {
    if command.spans_keyspace_if_nested() {
        LockSet::ALL
    } else {
        locks_needed(command, client, args)
    }
}
