//! The primary's side: a snapshot or the backlog, and then the stream.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::unix::fs::FileExt,
    pin::pin,
    sync::{OnceLock, atomic::Ordering},
    time::{Duration, Instant},
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf},
    time::{sleep, timeout},
};

use super::{
    Replication, TICK,
    replicas::{Registration, Stage},
};
use crate::{
    journal::StreamReader,
    net::Stream,
    number::parse_integer,
    persistence::{Export, Following},
    resp::{Limits, Parser},
};

const SEND_BYTES: u64 = 256 * 1024;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// A replica sends nothing longer than an acknowledgement.
const INPUT_LIMITS: Limits =
    Limits { max_bulk_bytes: 1024, max_request_bytes: 4096, authenticated: true };

/// What a replica has said with REPLCONF.
#[derive(Clone, Copy, Default)]
pub struct Handshake {
    pub listening_port: u16,
    pub announced_ip: Option<IpAddr>,
    pub wants_snapshot_only: bool,
    /// It can take a new id in `+CONTINUE`.
    pub knows_psync2: bool,
}

pub struct SyncRequest {
    pub handshake: Handshake,
    /// The stream that it has, and how much of it. `None` for SYNC, which gets no status line and
    /// sends no acknowledgements.
    pub history: Option<(String, Option<u64>)>,
}

struct Feed<'a> {
    replication: &'a Replication,
    request: SyncRequest,
    registration: Registration<'a>,
    reader: OnceLock<StreamReader>,
}

impl Replication {
    /// Serves a replica until the connection ends. `input` has been read from it already.
    pub async fn feed(
        &self,
        stream: Stream,
        peer: IpAddr,
        input: BytesMut,
        request: SyncRequest,
    ) -> io::Result<()> {
        let ip = request.handshake.announced_ip.unwrap_or(peer);
        let address = SocketAddr::new(ip, request.handshake.listening_port);
        let registration = self.replicas.add(address);
        let feed = Feed { replication: self, request, registration, reader: OnceLock::new() };
        let (from_replica, to_replica) = tokio::io::split(stream);
        let result = tokio::select! {
            result = feed.send(to_replica) => result,
            result = feed.listen(from_replica, input) => result,
            error = feed.supervise() => Err(error),
        };
        drop(feed);
        self.update_conditions();
        match &result {
            Ok(()) => tracing::info!("The replica {address} has left"),
            Err(error) => tracing::warn!("dropping the replica {address}: {error}"),
        }
        result
    }
}

impl Feed<'_> {
    async fn send(&self, mut socket: WriteHalf<Stream>) -> io::Result<()> {
        let reader = match self.resume() {
            Some(reader) => {
                let id = self.replication.keyspace.journal().stream_report().id;
                let id = if self.request.handshake.knows_psync2 {
                    format!(" {id}")
                } else {
                    String::new()
                };
                self.write(&mut socket, format!("+CONTINUE{id}\r\n").as_bytes()).await?;
                Some(self.reader.get_or_init(|| reader))
            }
            None => self.send_snapshot(&mut socket).await?,
        };
        let Some(reader) = reader else {
            socket.shutdown().await?;
            // Closing before the other side does could reset the connection under the last bytes.
            sleep(self.replication.timeout()).await;
            return Ok(());
        };
        self.registration.note(|status| status.stage = Stage::Online);
        self.replication.update_conditions();
        tracing::info!("The replica {} is online", self.registration.replica.report().address);
        let mut bytes = Vec::new();
        loop {
            reader.read(&mut bytes).await.ok_or_else(dropped)?;
            socket.write_all(&bytes).await?;
            socket.flush().await?;
        }
    }

    fn resume(&self) -> Option<StreamReader> {
        let (id, offset) = self.request.history.as_ref().filter(|(id, _)| id != "?")?;
        let reader = offset
            .and_then(|offset| self.replication.keyspace.journal().resume_reading(id, offset));
        let counts = &self.replication.syncs;
        (if reader.is_some() { &counts.partial } else { &counts.partial_refused })
            .fetch_add(1, Ordering::Relaxed);
        reader
    }

    /// Returns the reader of what follows it, unless the replica wants nothing more.
    async fn send_snapshot(
        &self,
        socket: &mut WriteHalf<Stream>,
    ) -> io::Result<Option<&StreamReader>> {
        self.replication.syncs.full.fetch_add(1, Ordering::Relaxed);
        let follows = !self.request.handshake.wants_snapshot_only;
        let Export { file, len, stream } = self.await_export(socket, follows).await?;
        let (history, reader) = stream.unzip();
        if self.request.history.is_some() {
            let (id, offset) = history.map_or(("0".repeat(40), 0), |it| (it.id, it.offset));
            self.write(socket, format!("+FULLRESYNC {id} {offset}\r\n").as_bytes()).await?;
        }
        let reader = reader.map(|reader| self.reader.get_or_init(|| reader));
        self.registration.note(|status| status.stage = Stage::ReceivingSnapshot);
        self.write(socket, format!("${len}\r\n").as_bytes()).await?;
        let mut buffer = vec![0; SEND_BYTES as usize];
        for offset in (0..len).step_by(buffer.len()) {
            let part = &mut buffer[..(len - offset).min(SEND_BYTES) as usize];
            file.read_exact_at(part, offset)?;
            self.write(socket, part).await?;
            tokio::task::yield_now().await;
        }
        Ok(reader)
    }

    async fn await_export(
        &self,
        socket: &mut WriteHalf<Stream>,
        follows: bool,
    ) -> io::Result<Export> {
        let following = if follows { Following::Yes } else { Following::No };
        let mut export = pin!(self.replication.persistence.export(following));
        let problem = loop {
            match timeout(KEEPALIVE_INTERVAL, &mut export).await {
                Err(_) => self.write(socket, b"\n").await?,
                Ok(Ok(Ok(export))) if export.stream.is_some() == follows => return Ok(export),
                Ok(Ok(Err(problem))) => break problem,
                Ok(_) => break "there is no data to follow".to_owned(),
            }
        };
        self.write(socket, b"-ERR BGSAVE failed, replication can't continue\r\n").await?;
        Err(io::Error::other(problem))
    }

    async fn write(&self, socket: &mut WriteHalf<Stream>, bytes: &[u8]) -> io::Result<()> {
        timeout(self.replication.timeout(), socket.write_all(bytes)).await??;
        timeout(self.replication.timeout(), socket.flush()).await?
    }

    async fn listen(&self, mut socket: ReadHalf<Stream>, mut input: BytesMut) -> io::Result<()> {
        let mut parser = Parser::default();
        while socket.read_buf(&mut input).await? > 0 {
            while let Some(request) =
                parser.parse(&input, INPUT_LIMITS).map_err(io::Error::other)?
            {
                let offset_after = |index, word: &[u8]| {
                    request.args.get(index).filter(|it| it.eq_ignore_ascii_case(word))?;
                    u64::try_from(parse_integer(request.args.get(index + 1)?)?).ok()
                };
                self.registration.note(|status| {
                    status.offset = status.offset.max(offset_after(1, b"ACK"));
                    status.durable_offset = status.durable_offset.max(offset_after(3, b"FACK"));
                });
                input.advance(request.len);
            }
        }
        Ok(())
    }

    /// Ends with the reason to drop the replica.
    async fn supervise(&self) -> io::Error {
        let mut last_within_soft_limit = Instant::now();
        loop {
            sleep(TICK).await;
            let config = self.replication.settings.current();
            let limit = config.output_limits.replica;
            let Some(lag) = self.reader.get().map_or(Some(0), StreamReader::lag) else {
                return dropped();
            };
            if !(1..lag).contains(&(limit.soft_bytes as u64)) {
                last_within_soft_limit = Instant::now();
            } else if last_within_soft_limit.elapsed().as_secs() >= limit.soft_seconds {
                return io::Error::other(
                    "it has been over the soft 'client-output-buffer-limit' for too long",
                );
            }
            let report = self.registration.replica.report();
            if self.request.history.is_some()
                && report.is_online()
                && report.lag_seconds >= config.replication.timeout_seconds
            {
                return io::Error::other("it has been silent for 'repl-timeout'");
            }
        }
    }
}

fn dropped() -> io::Error {
    io::Error::other(
        "it is over the hard 'client-output-buffer-limit', or this server's role or data has changed",
    )
}
