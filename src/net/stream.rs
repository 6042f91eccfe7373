//! A connected socket.

use std::{
    io::{self, ErrorKind, IoSlice},
    net::SocketAddr,
    os::fd::{AsFd, BorrowedFd},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpSocket, TcpStream, UnixStream, lookup_host},
};
use tokio_rustls::{
    TlsConnector, TlsStream,
    rustls::{ClientConfig, ServerConfig},
};

use super::tls;

/// TLS holds back some of what is written until it is flushed.
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Does the same with each kind.
macro_rules! each {
    ($stream:expr, $inner:ident => $work:expr) => {
        match $stream {
            Stream::Tcp($inner) => $work,
            Stream::Unix($inner) => $work,
            Stream::Tls($inner) => $work,
        }
    };
}

/// Tries each address of `host` from each address of `source` that is of the same family.
async fn connect_from(source: &str, host: &str, port: u16) -> io::Result<TcpStream> {
    let blame = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot use 'bind-source-addr' {source}: {error}"))
    };
    let sources: Vec<SocketAddr> = lookup_host((source, 0)).await.map_err(blame)?.collect();
    let mut failure = blame(io::Error::other(format!("{host} has no address of its family")));
    for target in lookup_host((host, port)).await? {
        for &source in sources.iter().filter(|source| source.is_ipv4() == target.is_ipv4()) {
            let socket = if source.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            failure = match socket.bind(source) {
                Ok(()) => match socket.connect(target).await {
                    Ok(stream) => return Ok(stream),
                    Err(error) => error,
                },
                Err(error) => blame(error),
            };
        }
    }
    Err(failure)
}

impl Stream {
    /// With an empty `source`, the system chooses the address to connect from.
    pub async fn connect(
        source: &str,
        host: &str,
        port: u16,
        tls: Option<Arc<ClientConfig>>,
    ) -> io::Result<Self> {
        let stream = match source {
            "" => TcpStream::connect((host, port)).await?,
            source => connect_from(source, host, port).await?,
        };
        stream.set_nodelay(true)?;
        let Some(config) = tls else { return Ok(Self::Tcp(stream)) };
        let secured = TlsConnector::from(config).connect(tls::server_name(host)?, stream).await?;
        Ok(Self::Tls(Box::new(secured.into())))
    }

    /// Answers the TLS handshake of one who has connected, if there is to be one. It logs a failure.
    pub async fn secured(
        self,
        tls: Option<Arc<ServerConfig>>,
        patience: Duration,
    ) -> io::Result<Self> {
        match (self, tls) {
            (Self::Tcp(stream), Some(config)) => Ok(Self::Tls(Box::new(
                Box::pin(tls::accept(stream, config, patience)).await?.into(),
            ))),
            (stream, _) => Ok(stream),
        }
    }

    /// Makes the calling event loop the one that watches it.
    pub fn moved_here(self) -> io::Result<Self> {
        Ok(match self {
            Self::Tcp(stream) => Self::Tcp(stream.into_std()?.try_into()?),
            Self::Unix(stream) => Self::Unix(stream.into_std()?.try_into()?),
            Self::Tls(mut stream) => {
                let socket = stream.get_mut().0;
                *socket =
                    std::net::TcpStream::from(socket.as_fd().try_clone_to_owned()?).try_into()?;
                Self::Tls(stream)
            }
        })
    }

    pub fn tcp(&self) -> Option<&TcpStream> {
        match self {
            Self::Tcp(stream) => Some(stream),
            Self::Unix(_) => None,
            Self::Tls(stream) => Some(stream.get_ref().0),
        }
    }

    pub fn local_address(&self) -> Option<SocketAddr> {
        self.tcp()?.local_addr().ok()
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes).await?;
        self.flush().await
    }

    /// Sends what it can without waiting, and tells how much of `slices` it has taken.
    #[inline]
    pub fn send_some(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        // macOS refuses a write of 2 GiB or more, where Linux takes a part.
        let is_refused = cfg!(target_os = "macos")
            && slices.iter().map(|slice| slice.len()).sum::<usize>() > i32::MAX as usize;
        let slices = if is_refused { &slices[..1] } else { slices };
        let written = match (self, slices) {
            (Self::Tcp(stream), [only]) => stream.try_write(only),
            (Self::Tcp(stream), _) => stream.try_write_vectored(slices),
            (Self::Unix(stream), _) => stream.try_write_vectored(slices),
            (Self::Tls(stream), _) => {
                let mut context = Context::from_waker(Waker::noop());
                let taken = Pin::new(&mut **stream).poll_write_vectored(&mut context, slices)?;
                let _ = Pin::new(&mut **stream).poll_flush(&mut context)?;
                Ok(if let Poll::Ready(len) = taken { len } else { 0 })
            }
        };
        written
            .or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
    }

    /// If so, [`Self::send_some`] must be called again, even with nothing new.
    #[inline]
    pub fn holds_output(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.get_ref().1.wants_write())
    }

    pub fn poll_writable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Tcp(stream) => stream.poll_write_ready(context),
            Self::Unix(stream) => stream.poll_write_ready(context),
            Self::Tls(stream) => stream.get_ref().0.poll_write_ready(context),
        }
    }

    /// Whether it is open, with nothing to read. If not, it is of no more use.
    pub fn is_idle(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        Pin::new(self).poll_read(&mut context, &mut ReadBuf::new(&mut [0])).is_pending()
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(stream) => stream.as_fd(),
            Self::Unix(stream) => stream.as_fd(),
            Self::Tls(stream) => stream.get_ref().0.as_fd(),
        }
    }
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        each!(self.get_mut(), it => Pin::new(it).poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        each!(self.get_mut(), it => Pin::new(it).poll_write(context, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        each!(self.get_mut(), it => Pin::new(it).poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        each!(self.get_mut(), it => Pin::new(it).poll_shutdown(context))
    }
}
