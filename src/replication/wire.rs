//! A connection to another server's client port, for replication and for MIGRATE.

use std::{
    fs::File,
    io::{self, ErrorKind, IoSlice, Write},
    sync::Arc,
    time::Duration,
};

use bytes::{Buf, BytesMut};
use memchr::{memchr, memmem};
use tokio::{io::AsyncReadExt, time::timeout};

use crate::{
    config::{Address, ReplicationConfig},
    net::{Stream, tls::ClientConfig},
    resp::write_request,
};

const READ_BYTES: usize = 256 * 1024;
const MAX_LINE_BYTES: usize = 4096;
const END_MARK_BYTES: usize = 40;

pub struct Wire {
    stream: Stream,
    pub input: BytesMut,
    /// How long any one step may take.
    patience: Duration,
}

pub fn unexpected(what: &str, line: &str) -> io::Error {
    io::Error::other(format!("the primary answered {what} with '{}'", line.escape_debug()))
}

impl Wire {
    pub async fn connect(
        source: &str,
        to: &Address,
        tls: Option<Arc<ClientConfig>>,
        patience: Duration,
    ) -> io::Result<Self> {
        let stream = timeout(patience, Stream::connect(source, &to.host, to.port, tls)).await??;
        Ok(Self { stream, input: BytesMut::new(), patience })
    }

    pub async fn send(&mut self, args: &[&[u8]]) -> io::Result<()> {
        let mut bytes = Vec::new();
        write_request(&mut bytes, args.iter().copied());
        self.send_bytes(&bytes).await
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        for part in bytes.chunks(READ_BYTES) {
            timeout(self.patience, self.stream.send(part)).await??;
        }
        Ok(())
    }

    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Whether it is open, with nothing to read.
    pub fn is_idle(&mut self) -> bool {
        self.stream.is_idle()
    }

    /// For a command whose reply is one line.
    pub async fn call(&mut self, args: &[&[u8]]) -> io::Result<String> {
        self.send(args).await?;
        self.line().await
    }

    pub async fn log_in(&mut self, config: &ReplicationConfig) -> io::Result<()> {
        if config.password.is_empty() {
            return Ok(());
        }
        let words = [&b"AUTH"[..], &config.user, &config.password];
        let reply =
            self.call(&words.into_iter().filter(|it| !it.is_empty()).collect::<Vec<_>>()).await?;
        if reply == "+OK" { Ok(()) } else { Err(unexpected("AUTH", &reply)) }
    }

    /// Tells the primary that this side is busy, not gone.
    pub fn keep_alive(&mut self) {
        let _ = self.stream.send_some(&[IoSlice::new(b"\n")]);
    }

    /// Adds to `input`. It has no time limit, and can be cancelled.
    pub async fn read(&mut self) -> io::Result<()> {
        self.input.reserve(READ_BYTES);
        match self.stream.read_buf(&mut self.input).await? {
            0 => Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "the other side closed the connection",
            )),
            _ => Ok(()),
        }
    }

    /// Copies a snapshot, which has its length before it or a mark both before and after.
    pub async fn receive_snapshot(&mut self, mut file: &File) -> io::Result<()> {
        let header = self.line().await?;
        if let Some(mark) = header.strip_prefix("$EOF:").filter(|it| it.len() == END_MARK_BYTES) {
            loop {
                if let Some(end) = memmem::find(&self.input, mark.as_bytes()) {
                    return file.write_all(&self.input.split_to(end + mark.len())[..end]);
                }
                file.write_all(&self.input.split_to(self.input.len().saturating_sub(mark.len())))?;
                timeout(self.patience, self.read()).await??;
            }
        }
        let len = header.strip_prefix('$').and_then(|len| len.parse::<usize>().ok());
        let mut left = len.ok_or_else(|| unexpected("PSYNC", &header))?;
        loop {
            let part = self.input.split_to(self.input.len().min(left));
            file.write_all(&part)?;
            left -= part.len();
            if left == 0 {
                return Ok(());
            }
            timeout(self.patience, self.read()).await??;
        }
    }

    /// The next line that is not empty. Empty ones are the primary's keep-alives.
    pub async fn line(&mut self) -> io::Result<String> {
        loop {
            self.input.advance(self.input.len() - self.input.trim_ascii_start().len());
            match memchr(b'\n', &self.input) {
                Some(end) => {
                    return Ok(String::from_utf8_lossy(self.input.split_to(end + 1).trim_ascii())
                        .into_owned());
                }
                None if self.input.len() > MAX_LINE_BYTES => {
                    return Err(io::Error::other("the other side sent an endless line"));
                }
                None => timeout(self.patience, self.read()).await??,
            }
        }
    }
}
