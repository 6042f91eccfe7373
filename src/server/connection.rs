//! One client's socket: read, run what has arrived, write the replies together.

use std::{
    convert::Infallible,
    future::poll_fn,
    io::{self, IoSlice},
    os::fd::{AsFd, AsRawFd},
    pin::pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use bytes::Buf;
use futures_util::FutureExt;
use smallvec::SmallVec;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    runtime::Handle,
};

use super::{
    input::Input,
    limits::{Buffers, Limits, log_eviction},
};
use crate::{
    clients::Role,
    commands::TABLE,
    engine::{self, Client, Ending, Engine, Next, Pending, Runner, route::may_acknowledge},
    keyspace::{Located, warm},
    net::{Stream, has_stopped_sending},
    replication::SyncRequest,
    resp::{ProtocolError, Reply},
    spec::Spec,
};

/// One write sends at most this many pieces of a reply, so that other clients get their turn.
const WRITE_SLICES: usize = 8;
/// How long a closing connection waits for the client to stop sending.
const LINGER: Duration = Duration::from_secs(1);

/// This many brief commands may share one reading of the clock, unless SLOWLOG looks for times below
/// `MIN_SLOW_MICROS`. They take less than the first bucket of the histograms together.
const MAX_SHARED_LAP: usize = 8;
const MIN_SLOW_MICROS: u64 = 1000;

pub struct Connection {
    stream: Stream,
    runner: Runner,
    client: Client,
    /// What the last request has left to do.
    next: Option<Next>,
    buffers: Buffers,
    limits: Limits,
}

enum Event {
    /// This many bytes have been added to the input.
    Read(usize),
    Mail,
    Writable,
}

impl Connection {
    /// The client is among the engine's open connections, from which this removes it in the end.
    pub fn new(stream: Stream, engine: Arc<Engine>, client: Client) -> Self {
        let mut status = client.presence.status.lock();
        status.descriptor = Some(stream.as_fd().as_raw_fd());
        status.event_loop = client.stats.index;
        drop(status);
        let buffers = Buffers::new(&client.presence);
        let limits = Limits::new(&engine.connections.budget, &client.presence);
        Self { stream, runner: TABLE.runner(engine), client, next: None, buffers, limits }
    }

    /// A client that turns out to be a replica moves to the loop `replicas`.
    pub async fn serve(mut self, replicas: Handle) {
        let request = self.converse().await.unwrap_or_else(|error| {
            tracing::debug!("lost a client: {error}");
            None
        });
        let Self { stream, runner: Runner { engine, .. }, mut client, buffers, limits, .. } = self;
        log_eviction(&client);
        // The memory is freed before anything is waited for, since others may be waiting for it.
        let request = request.map(|request| (request, buffers.into_input()));
        client.transaction = None;
        drop(limits);
        engine::release(&engine, &mut client).await;
        let presence = client.presence;
        let Some((request, input)) = request else {
            engine.connections.open.remove(presence.id);
            return close(stream).await;
        };
        presence.status.lock().role = Role::Replica;
        let (feeder, peer) = (engine.clone(), presence.address.ip());
        let mut feed = replicas.spawn(async move {
            feeder.replication.feed(stream.moved_here()?, peer, input, request).await
        });
        while !presence.mailbox.is_closed() {
            tokio::select! {
                _ = &mut feed => break,
                () = presence.mailbox.rings() => presence.mailbox.deliver(&mut Reply::default()),
            }
        }
        feed.abort();
        engine.connections.open.remove(presence.id);
    }

    async fn converse(&mut self) -> io::Result<Option<SyncRequest>> {
        loop {
            self.run_requests().await?;
            self.client.turn = None;
            self.settle().await?;
            match self.next.take().filter(|_| !self.client.is_closing) {
                None if !self.client.is_closing && self.read().await? => {}
                None => return self.finish_writing().await.map(|()| None),
                Some(Next::Wait(wait)) => Box::pin(self.wait(wait)).await?,
                Some(Next::Feed(request)) => {
                    return self.finish_writing().await.map(|()| Some(request));
                }
            }
        }
    }

    /// No reply leaves before the log has the writes that it answers, nor after the lease that they
    /// were made under is lost.
    #[inline]
    async fn settle(&mut self) -> io::Result<()> {
        if self.client.receipt.log > self.client.settled {
            self.client.settled = self.client.receipt.log;
            Box::pin(self.runner.engine.persistence.log.settle(self.client.settled)).await;
        }
        let may_answer = may_acknowledge(self.runner.engine.cluster.as_deref(), &mut self.client);
        may_answer.then_some(()).ok_or_else(|| io::Error::other("the lease ended before a reply"))
    }

    /// Every wait of a client's goes through here.
    async fn wait(&mut self, wait: Pending) -> io::Result<()> {
        let (runner, presence) = (self.runner.clone(), self.client.presence.clone());
        if wait.is_for_keys() {
            presence.share_socket(&self.stream);
        }
        let needs_client = wait.needs_client();
        self.limits.waiting = Some(wait.argument_bytes());
        self.client.pace.end_idleness();
        self.report();
        let mut ending = Box::pin(async move { wait.finish(&runner, &presence).await });
        let ending = tokio::select! {
            biased;
            ending = &mut ending => ending,
            Err(error) = self.attend(needs_client) => {
                if !needs_client {
                    tokio::spawn(ending);
                }
                return Err(error);
            }
        };
        self.limits.waiting = None;
        engine::leave_queues(&self.runner.engine, &mut self.client).await;
        match ending {
            Ending::Answered(answer) => answer.give(&mut self.client, &mut self.buffers.reply),
            Ending::Released(held, turn) => {
                // It may have gone just before, and this loop not have heard yet.
                self.take_mail()?;
                if needs_client && has_stopped_sending(&self.stream) {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                let Self { runner, client, buffers: Buffers { reply, .. }, .. } = self;
                self.next = engine::resume(runner, *held, turn, client, reply).await;
            }
        }
        Ok(())
    }

    /// Minds the socket during a wait: earlier replies go out, and later requests are kept for their
    /// turn. It ends when the connection is to.
    async fn attend(&mut self, needs_client: bool) -> io::Result<Infallible> {
        while self.buffers.input.bytes.len() <= self.client.limits().max_request_bytes
            && self.read().await?
        {}
        if needs_client {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        loop {
            self.take_mail()?;
            self.write_some()?;
            self.measure();
            tokio::task::yield_now().await;
            self.next_event(false).await?;
        }
    }

    #[inline]
    fn measure_input(&mut self) {
        self.client.traffic.input_bytes = self.buffers.input.bytes.len();
        self.client.traffic.input_room =
            self.buffers.input.bytes.capacity() - self.buffers.input.bytes.len();
    }

    #[inline]
    fn report(&mut self) {
        self.measure_input();
        self.client.report(&self.buffers.reply, self.limits.waiting.unwrap_or(0));
    }

    #[inline]
    fn measure(&self) {
        self.limits.measure(&self.client, &self.buffers);
    }

    /// Sends pending replies and mail while it waits for more input, and tells whether there was any.
    /// A client may well send a whole pipeline before it reads anything, so waiting for it to read
    /// could wait forever.
    async fn read(&mut self) -> io::Result<bool> {
        self.buffers.input.make_room(&self.buffers.parser);
        let mut len = loop {
            self.take_mail()?;
            if self.client.presence.slack.take_claim() {
                self.buffers.trim();
            }
            self.report();
            self.write_some()?;
            self.measure();
            if self.has_output() {
                tokio::task::yield_now().await;
            }
            match self.next_event(true).await? {
                Event::Read(len) => break len,
                Event::Mail => {
                    self.limits.check_idle_time(&mut self.client, &self.buffers.reply)?
                }
                Event::Writable => {}
            }
        };
        if self.buffers.input.is_cramped() {
            self.buffers.input.make_room(&self.buffers.parser);
            len += self
                .stream
                .read_buf(&mut self.buffers.input.bytes)
                .now_or_never()
                .unwrap_or(Ok(0))?;
        }
        self.measure_input();
        self.client.traffic.note_read(len);
        self.client.stats.bytes_read.add(len as u64);
        Ok(len > 0)
    }

    fn has_output(&self) -> bool {
        !self.buffers.reply.is_empty() || self.stream.holds_output()
    }

    async fn next_event(&mut self, reads: bool) -> io::Result<Event> {
        poll_fn(|context| {
            if reads
                && let Poll::Ready(len) =
                    pin!(self.stream.read_buf(&mut self.buffers.input.bytes)).poll(context)
            {
                Poll::Ready(len.map(Event::Read))
            } else if pin!(self.client.presence.mailbox.rings()).poll(context).is_ready() {
                Poll::Ready(Ok(Event::Mail))
            } else if self.has_output() {
                self.stream.poll_writable(context).map_ok(|()| Event::Writable)
            } else {
                self.client.pace.rest();
                Poll::Pending
            }
        })
        .await
    }

    #[inline]
    fn take_mail(&mut self) -> io::Result<()> {
        self.limits.take_mail(&self.client, &mut self.buffers.reply)
    }

    async fn run_requests(&mut self) -> io::Result<()> {
        self.client.pace.resume();
        self.give_way().await?;
        let mut located = SmallVec::new();
        while self.may_go_on() && !self.buffers.input.bytes.is_empty() {
            let Buffers { input, parser, batch, .. } = &mut self.buffers;
            let takes_batch = self.client.limits().authenticated && !parser.is_midway();
            batch.fill(if takes_batch { &input.bytes } else { &[] });
            if batch.len() == 0 {
                if !self.run_parsed().await? {
                    break;
                }
                self.end_turn_if_over().await?;
                continue;
            }
            self.locate_keys(&mut located);
            let mut index = 0;
            while index < located.len() && self.may_go_on() {
                let Self { runner, client, next, buffers, limits, .. } = self;
                let Buffers { input: Input { bytes: input, .. }, batch, reply, .. } = buffers;
                let request = batch.request(index, input);
                client.located = located[index];
                client.pace.shares_lap = batch.is_repeated(index)
                    && index % MAX_SHARED_LAP != MAX_SHARED_LAP - 1
                    && client.config.diagnostics.slow_micros as u64 >= MIN_SLOW_MICROS;
                if let Some(rest) = engine::execute(runner, client, request.args, reply) {
                    *next = rest.await;
                }
                (client.located, client.pace.shares_lap, index) = (None, false, index + 1);
                input.advance(request.len);
                limits.take_mail(client, reply)?;
                if client.pace.is_turn_over() {
                    self.end_turn_if_over().await?;
                }
            }
        }
        if !self.buffers.reply.is_empty() {
            let_others_read().await;
        }
        Ok(())
    }

    #[inline]
    fn may_go_on(&self) -> bool {
        self.next.is_none() && !self.client.is_closing
    }

    /// Runs a request that no batch takes, and tells whether a whole one has arrived.
    async fn run_parsed(&mut self) -> io::Result<bool> {
        let Self { runner, client, next, buffers, limits, .. } = self;
        let Buffers { input: Input { bytes: input, .. }, parser, reply, .. } = buffers;
        match parser.parse(input, client.limits()) {
            Ok(Some(request)) if request.args.is_empty() => input.advance(request.len),
            Ok(Some(request)) => {
                if let Some(rest) = engine::execute(runner, client, request.args, reply) {
                    *next = rest.await;
                }
                input.advance(request.len);
            }
            Ok(None) => return Ok(false),
            Err(error) => give_up(client, reply, &error),
        }
        limits.take_mail(client, reply).map(|()| true)
    }

    /// Hashes the first key of each request of the batch, and starts to fetch those keys.
    #[inline]
    fn locate_keys(&mut self, located: &mut SmallVec<[Option<Located>; 32]>) {
        let (engine, client) = (&*self.runner.engine, &mut self.client);
        let seed = engine.keyspace.seed();
        located.clear();
        for args in self.buffers.batch.all(&self.buffers.input.bytes) {
            // Only a longer request can have a key that is not its first argument, and is worth a look.
            let command = (args.len() > 3).then(|| client.resolve(engine.catalog, args).ok());
            let key = args.get(command.flatten().map_or(1, Spec::likely_key_index));
            located.push(key.and_then(|key| Located::new(key, seed)));
        }
        warm(&engine.keyspace, client.db, located);
    }

    async fn end_turn_if_over(&mut self) -> io::Result<()> {
        if !self.client.pace.is_turn_over() {
            return Ok(());
        }
        // With writes to settle, the whole batch shares one wait for the log.
        if !self.client.has_unsettled_writes() {
            self.write_some()?;
        }
        self.measure();
        self.client.pace.yield_turn().await;
        self.client.rejoin_loop();
        self.give_way().await
    }

    /// Lets evicted clients free their memory before this one takes more.
    #[inline]
    async fn give_way(&mut self) -> io::Result<()> {
        self.take_mail()?;
        while self.runner.engine.connections.budget.is_draining() {
            self.client.pace.yield_turn().await;
            self.take_mail()?;
        }
        Ok(())
    }

    /// Sends what the socket takes without waiting.
    fn write_some(&mut self) -> io::Result<()> {
        if !self.has_output() {
            return Ok(());
        }
        let slices: SmallVec<[IoSlice<'_>; WRITE_SLICES]> =
            self.buffers.reply.slices().take(WRITE_SLICES).collect();
        let len = self.stream.send_some(&slices)?;
        drop(slices);
        self.buffers.reply.consume(len);
        self.client.presence.note_written(len);
        self.client.stats.bytes_written.add(len as u64);
        Ok(())
    }

    /// Sends the last replies. Further input is dropped, so that the client gets as far as reading.
    async fn finish_writing(&mut self) -> io::Result<()> {
        let (kept, mut is_open) = (self.buffers.input.bytes.len(), true);
        while self.has_output() {
            self.buffers.input.make_room(&self.buffers.parser);
            match self.next_event(is_open).await? {
                Event::Read(len) => is_open = len > 0,
                Event::Mail => self.take_mail()?,
                Event::Writable => {}
            }
            self.buffers.input.bytes.truncate(kept);
            self.write_some()?;
            self.measure();
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Goes to the back of the loop's queue, which unlike `yield_now` costs no system call. The replies to all the
/// clients that were ready then leave together, and wake the other end less often. That saves some 5% of a request.
async fn let_others_read() {
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn give_up(client: &mut Client, reply: &mut Reply, error: &ProtocolError) {
    tracing::debug!(
        "closing a connection after a protocol error: {}",
        error.to_string().escape_debug()
    );
    client.fail(reply, format_args!("ERR Protocol error: {error}"));
    client.is_closing = true;
}

pub async fn refuse(mut stream: Stream, reason: &'static str) {
    if stream.send(format!("-{reason}\r\n").as_bytes()).await.is_ok() {
        close(stream).await;
    }
}

/// Closing with input unread would reset the connection, and the client could lose its last reply.
async fn close(mut stream: Stream) {
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = tokio::time::timeout(LINGER, linger).await;
}
