//! One client's socket: read, run what has arrived, write the replies together.

use std::{
    io::{self, IoSlice},
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use smallvec::SmallVec;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    runtime::Handle,
};

use crate::{
    command::{Client, Engine, Sequel, Wait},
    replication::SyncRequest,
    resp::{Parser, ProtocolError, Reply},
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
    stream: TcpStream,
    engine: Arc<Engine>,
    client: Client,
    input: BytesMut,
    /// The most that `input` has held since it was allocated.
    input_peak: usize,
    parser: Parser,
    reply: Reply,
}

impl Connection {
    pub fn new(stream: TcpStream, engine: Arc<Engine>, client: Client) -> Self {
        engine.connections.open.fetch_add(1, Ordering::Relaxed);
        Self {
            stream,
            engine,
            client,
            input: BytesMut::new(),
            input_peak: 0,
            parser: Parser::default(),
            reply: Reply::default(),
        }
    }

    /// A client that turns out to be a replica moves to the loop `replicas`.
    pub async fn serve(mut self, replicas: Handle) {
        let request = self.converse().await.unwrap_or_else(|error| {
            tracing::debug!("lost a client: {error}");
            None
        });
        let Self { stream, engine, mut client, input, .. } = self;
        engine.release(&mut client).await;
        let Some(request) = request else {
            engine.connections.open.fetch_sub(1, Ordering::Relaxed);
            return close(stream).await;
        };
        let (stream, feeder) = (stream.into_std(), engine.clone());
        let feed =
            async move { feeder.replication.feed(stream?.try_into()?, input, request).await };
        let _ = replicas.spawn(feed).await;
        engine.connections.open.fetch_sub(1, Ordering::Relaxed);
    }

    async fn converse(&mut self) -> io::Result<Option<SyncRequest>> {
        loop {
            self.run_requests().await?;
            self.settle().await?;
            match self.client.sequel.take() {
                None if self.read().await? > 0 => {}
                None | Some(Sequel::Close) => return self.finish_writing().await.map(|()| None),
                Some(Sequel::Wait(wait)) => Box::pin(self.wait(wait)).await?,
                Some(Sequel::Feed(request)) => {
                    return self.finish_writing().await.map(|()| Some(request));
                }
            }
        }
    }

    /// No reply leaves before the log has the writes that it answers, nor after the lease that they
    /// were made under is lost.
    #[inline]
    async fn settle(&mut self) -> io::Result<()> {
        if let receipt @ 1.. = std::mem::take(&mut self.client.receipt.log) {
            Box::pin(self.engine.persistence.log.settle(receipt)).await;
        }
        let may_answer = self.engine.may_acknowledge(&mut self.client);
        may_answer.then_some(()).ok_or_else(|| io::Error::other("the lease ended before a reply"))
    }

    /// Earlier replies go out meanwhile, and later requests wait their turn.
    async fn wait(&mut self, wait: Wait) -> io::Result<()> {
        let (engine, needs_client) = (self.engine.clone(), wait.needs_client());
        let mut answer = pin!(wait.finish(&engine));
        let mut is_open = true;
        let answer = loop {
            let has_room = self.input.len() <= self.client.limits(&engine).max_request_bytes;
            tokio::select! {
                biased;
                answer = &mut answer => break answer,
                len = self.read(), if is_open && has_room => is_open = len.is_ok_and(|len| len > 0),
            }
            if !is_open && needs_client {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        };
        answer.give(&mut self.client, &mut self.reply);
        Ok(())
    }

    /// Sends pending replies while it waits for more input. A client may well send a whole
    /// pipeline before it reads anything, so waiting for it to read could wait forever.
    async fn read(&mut self) -> io::Result<usize> {
        if self.input.is_empty() && self.input_peak > KEPT_INPUT_BYTES {
            (self.input, self.input_peak) = (BytesMut::new(), 0);
        }
        self.input.reserve(READ_BYTES);
        self.write_some()?;
        let len = loop {
            if self.reply.is_empty() {
                break self.stream.read_buf(&mut self.input).await?;
            }
            tokio::task::yield_now().await;
            let (mut reader, writer) = self.stream.split();
            tokio::select! {
                len = reader.read_buf(&mut self.input) => break len?,
                ready = writer.writable() => ready?,
            }
            self.write_some()?;
        };
        self.input_peak = self.input_peak.max(self.input.len());
        self.client.stats.bytes_read.add(len as u64);
        Ok(len)
    }

    async fn run_requests(&mut self) -> io::Result<()> {
        self.client.pace.resume();
        while self.client.sequel.is_none() {
            let request = match self.parser.parse(&self.input, self.client.limits(&self.engine)) {
                Ok(Some(request)) => request,
                Ok(None) => break,
                Err(error) => {
                    return {
                        self.give_up(&error);
                        Ok(())
                    };
                }
            };
            let len = request.len;
            if !request.args.is_empty() {
                self.engine.execute(&mut self.client, request.args, &mut self.reply).await;
            }
            self.input.advance(len);
            if self.client.pace.is_turn_over() {
                // With writes to settle, the whole batch shares one wait for the log.
                if !self.client.has_unsettled_writes() {
                    self.write_some()?;
                }
                self.client.pace.yield_turn().await;
            }
        }
        Ok(())
    }

    fn give_up(&mut self, error: &ProtocolError) {
        tracing::debug!(
            "closing a connection after a protocol error: {}",
            error.to_string().escape_debug()
        );
        self.reply.error(format_args!("ERR Protocol error: {error}"));
        self.client.stats.error_replies.add(1);
        self.client.sequel = Some(Sequel::Close);
    }

    /// Sends what the socket takes without waiting.
    fn write_some(&mut self) -> io::Result<()> {
        if self.reply.is_empty() {
            return Ok(());
        }
        let slices: SmallVec<[IoSlice<'_>; WRITE_SLICES]> =
            self.reply.slices().take(WRITE_SLICES).collect();
        let written = match &slices[..] {
            [only] => self.stream.try_write(only),
            several => self.stream.try_write_vectored(several),
        };
        drop(slices);
        match written {
            Ok(len) => {
                self.reply.consume(len);
                self.client.stats.bytes_written.add(len as u64);
                Ok(())
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Sends the last replies. Further input is dropped, so that the client gets as far as reading.
    async fn finish_writing(&mut self) -> io::Result<()> {
        while !self.reply.is_empty() {
            tokio::select! {
                ready = self.stream.writable() => ready?,
                () = discard_input(&self.stream) => {}
            }
            self.write_some()?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Drops some input. After the end of the input it never completes.
async fn discard_input(stream: &TcpStream) {
    if stream.readable().await.is_err() || matches!(stream.try_read(&mut [0; READ_BYTES]), Ok(0)) {
        std::future::pending().await
    }
}

pub async fn refuse(mut stream: TcpStream, reason: &'static str) {
    if stream.write_all(format!("-{reason}\r\n").as_bytes()).await.is_ok() {
        close(stream).await;
    }
}

/// Closing with input unread would reset the connection, and the client could lose its last reply.
async fn close(mut stream: TcpStream) {
    if stream.shutdown().await.is_ok() {
        let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink()))
            .await;
    }
}
