//! What a connection may hold, and for how long: its own limits, and its part of `maxmemory-clients`.

use std::{io, sync::Arc, time::Instant};

use bytes::BytesMut;

use super::input::Input;
use crate::{
    clients::{Budget, Membership, Presence},
    config::BufferLimit,
    engine::Client,
    resp::{Batch, Parser, Reply},
    throttle::Throttle,
};

/// About what a connection takes besides its buffers: its task, and its part of the server's tables.
const CONNECTION_BYTES: usize = 4096;

/// The memory that a connection works in.
pub struct Buffers {
    pub input: Input,
    pub parser: Parser,
    pub batch: Batch,
    pub reply: Reply,
}

impl Buffers {
    pub fn new(client: &Presence) -> Self {
        let mut reply = Reply::default();
        reply.meter = Some(client.account.clone());
        Self { input: Input::default(), parser: Parser::default(), batch: Batch::default(), reply }
    }

    pub fn into_input(self) -> BytesMut {
        self.input.bytes
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.input.allocated() + self.parser.memory() + self.reply.memory()
    }

    /// What [`Self::trim`] would free.
    #[inline]
    fn spare_bytes(&self) -> usize {
        self.input.spare_bytes()
            + if self.parser.is_midway() { 0 } else { self.parser.memory() }
            + if self.reply.is_empty() { self.reply.memory() } else { 0 }
    }

    /// Gives back the room that earlier requests and replies have needed.
    #[cold]
    pub fn trim(&mut self) {
        self.input.trim();
        self.batch = Batch::default();
        if !self.parser.is_midway() {
            self.parser = Parser::default();
        }
        if self.reply.is_empty() {
            self.reply = self.reply.sibling();
        }
    }
}

pub struct Limits {
    /// While a request waits: how many bytes its arguments are.
    pub waiting: Option<usize>,
    /// Since when it has been over the soft limit for replies.
    behind_since: Option<Instant>,
    _membership: Membership,
}

impl Limits {
    pub fn new(budget: &Arc<Budget>, client: &Presence) -> Self {
        let _membership = budget.enrol(client.id, &client.account);
        Self { waiting: None, behind_since: None, _membership }
    }

    /// This may evict any client. If that is this one, its mailbox rings.
    #[inline]
    pub fn measure(&self, client: &Client, buffers: &Buffers) {
        let requests = self.waiting.unwrap_or(0) + client.kept_bytes();
        client.presence.account.measure(CONNECTION_BYTES + buffers.bytes() + requests);
        client.presence.slack.note(buffers.spare_bytes());
    }

    /// Fails if the client has been killed or evicted, or is too far behind.
    #[inline(always)]
    pub fn take_mail(&mut self, client: &Client, reply: &mut Reply) -> io::Result<()> {
        let mailbox = &client.presence.mailbox;
        if mailbox.is_ringing() {
            mailbox.deliver(reply);
            if mailbox.is_closed() {
                return Err(io::Error::other("it was killed or evicted, or had too much mail"));
            }
        }
        self.check_output(client, reply)
    }

    #[inline(always)]
    fn check_output(&mut self, client: &Client, reply: &mut Reply) -> io::Result<()> {
        let limit = client.output_limit();
        reply.max_bytes = limit.hard_bytes;
        if limit.soft_bytes == 0 && reply.len() <= limit.hard_bytes && !reply.has_overflowed() {
            self.behind_since = None;
            return Ok(());
        }
        self.check_closely(client, reply, limit)
    }

    fn check_closely(
        &mut self,
        client: &Client,
        reply: &Reply,
        limit: BufferLimit,
    ) -> io::Result<()> {
        let is_over = |bytes| (1..reply.len()).contains(&bytes);
        self.behind_since =
            is_over(limit.soft_bytes).then(|| self.behind_since.unwrap_or_else(Instant::now));
        let is_late =
            self.behind_since.is_some_and(|since| since.elapsed().as_secs() >= limit.soft_seconds);
        if is_late || is_over(limit.hard_bytes) || reply.has_overflowed() {
            return Err(overflow(client));
        }
        Ok(())
    }

    pub fn check_idle_time(&self, client: &mut Client, reply: &Reply) -> io::Result<()> {
        client.refresh_config();
        let idle = client.pace.last_command.elapsed().as_secs();
        let is_excused = self.waiting.is_some() || client.is_listener() || !reply.is_empty();
        if !is_excused && (1..=idle).contains(&client.config.idle_seconds) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(())
    }
}

#[cold]
fn overflow(client: &Client) -> io::Error {
    // A reply is also cut short when its client has been told to close.
    if !client.presence.mailbox.is_closed() {
        client.stats.overflows.add(1);
        tracing::warn!(
            "dropping the client {}: it is over 'client-output-buffer-limit'",
            client.presence.address
        );
    }
    io::ErrorKind::OutOfMemory.into()
}

/// Tells the operator, if that is why the connection ends.
pub fn log_eviction(client: &Client) {
    static WARNINGS: Throttle = Throttle::new();
    let Some(bytes) = client.presence.account.evicted_bytes() else { return };
    let (Presence { id, address, .. }, user) = (&*client.presence, &client.user.name);
    let name = client.presence.status.lock().name.clone();
    let command = client.last_command.unwrap_or("NULL");
    WARNINGS.warn(
        format_args!(
            "dropping the client {address} (id={id} name={name:.64} user={user} cmd={command} tot-mem={bytes})"
        ),
        "the clients together are over 'maxmemory-clients', and it is the largest; have it read its \
        replies or ask for less at a time, raise the setting, or spare it with CLIENT NO-EVICT ON",
    );
}
