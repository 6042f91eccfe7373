//! One client's socket: read, run what has arrived, write the replies together.

use std::{
    io::{self, IoSlice},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use smallvec::SmallVec;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    command::{Client, Engine},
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

    pub async fn serve(mut self) {
        if let Err(error) = self.converse().await {
            tracing::debug!("lost a client: {error}");
        }
        self.engine.release(&mut self.client).await;
        self.engine.connections.open.fetch_sub(1, Ordering::Relaxed);
        close(self.stream).await;
    }

    async fn converse(&mut self) -> io::Result<()> {
        while !self.client.is_closing && self.read().await? > 0 {
            self.run_requests().await?;
        }
        self.finish_writing().await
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
        while !self.client.is_closing {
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
                self.write_some()?;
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
        self.client.is_closing = true;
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
