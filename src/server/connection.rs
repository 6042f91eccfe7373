//! One client's socket: read, run what has arrived, write the replies together.

use std::{
    convert::Infallible,
    future::poll_fn,
    io::{self, IoSlice},
    os::fd::{AsFd, AsRawFd},
    pin::pin,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use bytes::{Buf, BytesMut};
use smallvec::SmallVec;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    runtime::Handle,
};

use crate::{
    clients::Role,
    commands::TABLE,
    engine::{self, Client, Ending, Engine, Next, Pending, Runner, route::may_acknowledge},
    keyspace::{Located, warm},
    net::{Stream, has_stopped_sending},
    replication::SyncRequest,
    resp::{Batch, Parser, ProtocolError, Reply},
};

/// The least room that a read is given. The buffer grows only with bytes that have arrived.
const READ_BYTES: usize = 16 * 1024;
/// A buffer that has held more than this is let go once it is empty.
const KEPT_INPUT_BYTES: usize = 256 * 1024;
/// One write sends at most this many pieces of a reply, so that other clients get their turn.
const WRITE_SLICES: usize = 8;
/// How long a closing connection waits for the client to stop sending.
const LINGER: Duration = Duration::from_secs(1);

pub struct Connection {
    stream: Stream,
    runner: Runner,
    client: Client,
    /// What the last request has left to do.
    next: Option<Next>,
    input: BytesMut,
    /// The most that `input` has held since it was allocated.
    input_peak: usize,
    parser: Parser,
    batch: Batch,
    reply: Reply,
    /// While a request waits: how many bytes its arguments are.
    waiting: Option<usize>,
    /// Since when it has been over the soft limit for replies.
    behind_since: Option<Instant>,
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
        Self {
            stream,
            runner: TABLE.runner(engine),
            client,
            next: None,
            input: BytesMut::new(),
            input_peak: 0,
            parser: Parser::default(),
            batch: Batch::default(),
            reply: Reply::default(),
            waiting: None,
            behind_since: None,
        }
    }

    /// A client that turns out to be a replica moves to the loop `replicas`.
    pub async fn serve(mut self, replicas: Handle) {
        let request = self.converse().await.unwrap_or_else(|error| {
            tracing::debug!("lost a client: {error}");
            None
        });
        let Self { stream, runner: Runner { engine, .. }, mut client, input, .. } = self;
        engine::release(&engine, &mut client).await;
        let presence = client.presence;
        let Some(request) = request else {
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
        self.waiting = Some(wait.argument_bytes());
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
        self.waiting = None;
        engine::leave_queues(&self.runner.engine, &mut self.client).await;
        match ending {
            Ending::Answered(answer) => answer.give(&mut self.client, &mut self.reply),
            Ending::Released(held, turn) => {
                // It may have gone just before, and this loop not have heard yet.
                self.take_mail()?;
                if needs_client && has_stopped_sending(&self.stream) {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                let Self { runner, client, reply, .. } = self;
                self.next = engine::resume(runner, *held, turn, client, reply).await;
            }
        }
        Ok(())
    }

    /// Minds the socket during a wait: earlier replies go out, and later requests are kept for their
    /// turn. It ends when the connection is to.
    async fn attend(&mut self, needs_client: bool) -> io::Result<Infallible> {
        while self.input.len() <= self.client.limits().max_request_bytes && self.read().await? {}
        if needs_client {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        loop {
            self.take_mail()?;
            self.write_some()?;
            tokio::task::yield_now().await;
            self.next_event(false).await?;
        }
    }

    #[inline]
    fn measure_input(&mut self) {
        self.client.traffic.input_bytes = self.input.len();
        self.client.traffic.input_room = self.input.capacity() - self.input.len();
    }

    #[inline]
    fn report(&mut self) {
        self.measure_input();
        self.client.report(&self.reply, self.waiting.unwrap_or(0));
    }

    /// Sends pending replies and mail while it waits for more input, and tells whether there was any.
    /// A client may well send a whole pipeline before it reads anything, so waiting for it to read
    /// could wait forever.
    async fn read(&mut self) -> io::Result<bool> {
        if self.input.is_empty() && self.input_peak > KEPT_INPUT_BYTES {
            (self.input, self.input_peak) = (BytesMut::new(), 0);
        }
        self.input.reserve(READ_BYTES);
        let len = loop {
            self.take_mail()?;
            self.report();
            self.write_some()?;
            if self.has_output() {
                tokio::task::yield_now().await;
            }
            match self.next_event(true).await? {
                Event::Read(len) => break len,
                Event::Mail => self.check_idle_time()?,
                Event::Writable => {}
            }
        };
        self.input_peak = self.input_peak.max(self.input.len());
        self.measure_input();
        self.client.traffic.note_read(len);
        self.client.stats.bytes_read.add(len as u64);
        Ok(len > 0)
    }

    fn has_output(&self) -> bool {
        !self.reply.is_empty() || self.stream.holds_output()
    }

    async fn next_event(&mut self, reads: bool) -> io::Result<Event> {
        poll_fn(|context| {
            if reads
                && let Poll::Ready(len) = pin!(self.stream.read_buf(&mut self.input)).poll(context)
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

    /// Fails if the client has been killed, or is too far behind.
    #[inline]
    fn take_mail(&mut self) -> io::Result<()> {
        let mailbox = &self.client.presence.mailbox;
        if mailbox.is_ringing() {
            mailbox.deliver(&mut self.reply);
            if mailbox.is_closed() {
                return Err(io::Error::other("it was killed, or had too many messages waiting"));
            }
        }
        self.check_output()
    }

    #[inline]
    fn check_output(&mut self) -> io::Result<()> {
        let limit = self.client.output_limit();
        self.reply.max_bytes = limit.hard_bytes;
        let is_over = |bytes| (1..self.reply.len()).contains(&bytes);
        self.behind_since =
            is_over(limit.soft_bytes).then(|| self.behind_since.unwrap_or_else(Instant::now));
        let is_late =
            self.behind_since.is_some_and(|since| since.elapsed().as_secs() >= limit.soft_seconds);
        if is_late || is_over(limit.hard_bytes) || self.reply.has_overflowed() {
            self.client.stats.overflows.add(1);
            tracing::warn!(
                "dropping the client {}: it is over 'client-output-buffer-limit'",
                self.client.presence.address
            );
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    fn check_idle_time(&mut self) -> io::Result<()> {
        self.client.refresh_config();
        let idle = self.client.pace.last_command.elapsed().as_secs();
        let is_excused =
            self.waiting.is_some() || self.client.is_listener() || !self.reply.is_empty();
        if !is_excused && (1..=idle).contains(&self.client.config.idle_seconds) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(())
    }

    async fn run_requests(&mut self) -> io::Result<()> {
        self.client.pace.resume();
        self.take_mail()?;
        let mut located = SmallVec::<[_; 32]>::new();
        while !self.must_stop() && !self.input.is_empty() {
            let limits = self.client.limits();
            let is_plain = limits.authenticated && !self.parser.is_midway();
            self.batch.fill(if is_plain { &self.input } else { &[] });
            if self.batch.len() == 0 {
                match self.parser.parse(&self.input, limits) {
                    Ok(Some(request)) if request.args.is_empty() => self.input.advance(request.len),
                    Ok(Some(request)) => {
                        if let Some(rest) = engine::execute(
                            &self.runner,
                            &mut self.client,
                            request.args,
                            &mut self.reply,
                        ) {
                            self.next = rest.await;
                        }
                        self.input.advance(request.len);
                    }
                    Ok(None) => break,
                    Err(error) => self.give_up(&error),
                }
                self.take_mail()?;
            }
            let seed = self.runner.engine.keyspace.seed();
            located.clear();
            located
                .extend(self.batch.all(&self.input).map(|args| Located::new(args.get(1)?, seed)));
            warm(&self.runner.engine.keyspace, self.client.db, &located);
            for (index, key) in located.iter().enumerate() {
                let request = self.batch.request(index, &self.input);
                self.client.located = *key;
                if let Some(rest) =
                    engine::execute(&self.runner, &mut self.client, request.args, &mut self.reply)
                {
                    self.next = rest.await;
                }
                self.client.located = None;
                self.input.advance(request.len);
                self.take_mail()?;
                if self.must_stop() || self.client.pace.is_turn_over() {
                    break;
                }
            }
            if self.client.pace.is_turn_over() {
                // With writes to settle, the whole batch shares one wait for the log.
                if !self.client.has_unsettled_writes() {
                    self.write_some()?;
                }
                self.client.pace.yield_turn().await;
                self.client.rejoin_loop();
            }
        }
        Ok(())
    }

    /// Whether later requests must wait for something that the last has left to do.
    #[inline]
    fn must_stop(&self) -> bool {
        self.next.is_some() || self.client.is_closing
    }

    fn give_up(&mut self, error: &ProtocolError) {
        tracing::debug!(
            "closing a connection after a protocol error: {}",
            error.to_string().escape_debug()
        );
        self.client.fail(&mut self.reply, format_args!("ERR Protocol error: {error}"));
        self.client.is_closing = true;
    }

    /// Sends what the socket takes without waiting.
    fn write_some(&mut self) -> io::Result<()> {
        if !self.has_output() {
            return Ok(());
        }
        let slices: SmallVec<[IoSlice<'_>; WRITE_SLICES]> =
            self.reply.slices().take(WRITE_SLICES).collect();
        let len = self.stream.send_some(&slices)?;
        drop(slices);
        self.reply.consume(len);
        self.client.presence.note_written(len);
        self.client.stats.bytes_written.add(len as u64);
        Ok(())
    }

    /// Sends the last replies. Further input is dropped, so that the client gets as far as reading.
    async fn finish_writing(&mut self) -> io::Result<()> {
        let (kept, mut is_open) = (self.input.len(), true);
        while self.has_output() {
            self.input.reserve(READ_BYTES);
            match self.next_event(is_open).await? {
                Event::Read(len) => is_open = len > 0,
                Event::Mail => self.take_mail()?,
                Event::Writable => {}
            }
            self.input.truncate(kept);
            self.write_some()?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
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
