//! The queues of blocked clients, as a command reaches them in the stripes that it has locked.

use super::{
    access::Access,
    layout::{DbIndex, StripeIndex},
    waiters::{Interest, ReadyKey, Ticket, Waiters},
};

fn waiters<'a>(access: &'a mut Access<'_>, name: &[u8]) -> &'a mut Waiters {
    &mut access.stripe_mut(StripeIndex::of_key(name)).waiters
}

pub fn join(access: &mut Access<'_>, db: DbIndex, name: &[u8], ticket: Ticket, interest: Interest) {
    waiters(access, name).join(db, name, ticket, interest);
}

pub fn leave(access: &mut Access<'_>, db: DbIndex, name: &[u8], ticket: Ticket) {
    waiters(access, name).leave(db, name, ticket);
}

pub fn make_ready(access: &mut Access<'_>, db: DbIndex, name: &[u8]) {
    waiters(access, name).touch(db, name);
    access.stripe_mut(StripeIndex::of_key(name)).mark(db);
}

/// The one that has been ready for longest, of the locked stripes.
pub fn take_ready_key(access: &mut Access<'_>) -> Option<ReadyKey> {
    let all = access.stripes.iter_mut().map(|stripe| &mut stripe.waiters);
    all.filter(|it| it.ready_since().is_some()).min_by_key(|it| it.ready_since())?.take_ready_key()
}

pub fn put_back(access: &mut Access<'_>, key: ReadyKey) {
    waiters(access, &key.name).put_back(key);
}

/// The first in a key's queue after `after` who is interested in the key as it is now.
pub fn next_waiter(
    access: &mut Access<'_>,
    db: DbIndex,
    name: &[u8],
    after: Ticket,
) -> Option<Ticket> {
    access.select(db);
    let held = access.peek(name).map(|item| item.value().type_of());
    waiters(access, name).next(db, name, held, after)
}
