//! One consumer's turn at its group, in XREADGROUP, XCLAIM or XAUTOCLAIM.
//!
//! What these do depends on the time, so they are recorded by their outcome, in commands that Redis
//! replays alike. A turn that only finds nothing is no change, and is not recorded.

use super::{group::CONSUMER_CREATED, no_key_or_group};
use crate::{
    clock::Timestamp,
    commands::prelude::*,
    value::stream::{Delivery, Entries, Group, Id, Progress, Stream},
};

#[derive(Clone, Copy)]
pub struct Visitor<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

pub struct Visit<'a> {
    pub entries: &'a Entries,
    /// Its pending entries are changed only through the methods below.
    pub group: &'a mut Group,
    pub consumer: &'a [u8],
    pub now: Timestamp,
    claims: Vec<(Id, Delivery)>,
    is_active: bool,
}

impl Visit<'_> {
    /// Makes an entry of the stream pending for this consumer.
    pub fn take(&mut self, id: Id, delivery: Delivery) {
        self.renew(id, delivery);
        self.is_active = true;
    }

    /// The same for one that it had already, which does not count as activity.
    pub fn renew(&mut self, id: Id, delivery: Delivery) {
        self.group.assign(id, self.consumer, delivery);
        self.claims.push((id, delivery));
    }

    /// Forgets a pending entry that has left the stream. A replayed claim of it does the same.
    pub fn forget(&mut self, id: Id) {
        self.claims.extend(self.group.acknowledge(id).map(|pending| (id, pending.delivery)));
    }
}

struct Changes {
    is_new_consumer: bool,
    claims: Vec<(Id, Delivery)>,
    progress: Progress,
    has_moved: bool,
}

impl Visitor<'_> {
    /// Creates the consumer if need be. The key and the group are known to exist.
    pub fn visit<R>(
        self,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Visit<'_>, &mut Reply) -> R,
    ) -> Result<R> {
        let now = cx.db.now();
        let visited = cx.db.entry(self.key).amend(|stream: &mut Stream| {
            let visited = stream.edit_group(self.group, |group, entries| {
                self.in_group(group, entries, now, |visit| work(visit, cx.reply))
            });
            Outcome::changed_if(visited.as_ref().is_some_and(|(_, it)| it.has_any()), visited)
        })?;
        let (result, changes) = visited.flatten().ok_or_else(|| self.no_group(""))?;
        if changes.is_new_consumer {
            cx.db.notify(&CONSUMER_CREATED, self.key);
        }
        if cx.engine.keyspace.journal().is_on() {
            self.record(cx, &changes);
        }
        Ok(result)
    }

    pub fn no_group(self, ending: &str) -> Error {
        no_key_or_group(self.key, self.group, ending)
    }

    fn in_group<R>(
        self,
        group: &mut Group,
        entries: &Entries,
        now: Timestamp,
        work: impl FnOnce(&mut Visit<'_>) -> R,
    ) -> (R, Changes) {
        let Self { consumer, .. } = self;
        let (is_new_consumer, former) = (group.add_consumer(consumer, now), group.progress);
        let mut visit = Visit { entries, group, consumer, now, claims: vec![], is_active: false };
        let result = work(&mut visit);
        let Visit { claims, is_active, .. } = visit;
        if let Some(consumer) = group.consumer_mut(consumer) {
            consumer.seen = now;
            consumer.active = is_active.then_some(now).or(consumer.active);
        }
        let progress = group.progress;
        (result, Changes { is_new_consumer, claims, progress, has_moved: progress != former })
    }

    fn record(self, cx: &mut Context<'_>, changes: &Changes) {
        let (Self { key, group, consumer }, last_id) = (self, changes.progress.last_id.text());
        if changes.is_new_consumer {
            cx.record([b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer]);
        }
        for (id, delivery) in &changes.claims {
            let [mut time, mut count] = [itoa::Buffer::new(); 2];
            let id = id.text();
            let parts: [&[&[u8]]; 4] = [
                &[b"XCLAIM", key, group, consumer, b"0", &id],
                &[b"TIME", time.format(delivery.time.0).as_bytes()],
                &[b"RETRYCOUNT", count.format(delivery.count).as_bytes()],
                &[b"FORCE", b"JUSTID", b"LASTID", &last_id],
            ];
            cx.record(parts.into_iter().flatten().copied());
        }
        if changes.has_moved {
            let read = changes.progress.entries_read.unwrap_or(-1).to_string();
            let read = read.as_bytes();
            cx.record([&b"XGROUP"[..], b"SETID", key, group, &last_id, b"ENTRIESREAD", read]);
        }
    }
}

impl Changes {
    fn has_any(&self) -> bool {
        self.is_new_consumer || self.has_moved || !self.claims.is_empty()
    }
}
