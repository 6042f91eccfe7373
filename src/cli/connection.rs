//! One blocking connection, whose replies are read a value at a time.
//!
//! `redis-protocol` starts a frame over with each piece that arrives, and allocates for each array.
//! So it is given only the leaves, and a reply of any size costs linear time.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    os::unix::net::UnixStream,
    time::Duration,
};

use memchr::memchr;
use redis_protocol::resp2::{decode::decode_range, types::RangeFrame};
use tokio_rustls::rustls::{ClientConnection, StreamOwned};

use super::{
    name::Escaped,
    target::{Address, Transport},
};
use crate::{net::tls, resp::write_request};

const READ_BYTES: usize = 256 * 1024;
const MAX_LINE_BYTES: usize = 64 * 1024;

pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub fn open(
    address: &Address,
    transport: &Transport,
    timeout: Duration,
) -> io::Result<Box<dyn Stream>> {
    if let (Transport::Unix(path), 0) = (transport, address.port) {
        let stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        return Ok(Box::new(stream));
    }
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for candidate in (&*address.host, address.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&candidate, timeout));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    let Transport::Tls(config, name) = transport else { return Ok(Box::new(stream)) };
    let name = tls::server_name(name.as_ref().unwrap_or(&address.host))?;
    let session = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
    Ok(Box::new(StreamOwned::new(session, stream)))
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{}", Escaped(.0))]
    Refused(Vec<u8>),
    #[error("the reply is not one that a Keysweep server gives")]
    Garbled,
    #[error("it is no longer a node of this cluster")]
    Stranger,
}

enum Value<'a> {
    /// That many values follow.
    Array(usize),
    Text(&'a [u8]),
    Integer(i64),
}

pub struct Connection {
    stream: Box<dyn Stream>,
    /// What has arrived and not been taken lies from `start` to `end`.
    input: Vec<u8>,
    start: usize,
    end: usize,
}

impl Connection {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, input: Vec::new(), start: 0, end: 0 }
    }

    pub fn send<'a>(
        &mut self,
        args: impl IntoIterator<Item = &'a [u8], IntoIter: Clone>,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        write_request(&mut bytes, args);
        self.stream.write_all(&bytes)?;
        self.stream.flush()
    }

    /// For a command whose reply is one string.
    pub fn call(&mut self, args: &[&[u8]]) -> Result<&[u8], CallError> {
        self.send(args.iter().copied())?;
        self.text()
    }

    pub fn array(&mut self) -> Result<usize, CallError> {
        let Value::Array(len) = self.value()? else { return Err(CallError::Garbled) };
        Ok(len)
    }

    pub fn array_of(&mut self, len: usize) -> Result<(), CallError> {
        if self.array()? == len { Ok(()) } else { Err(CallError::Garbled) }
    }

    pub fn text(&mut self) -> Result<&[u8], CallError> {
        let Value::Text(text) = self.value()? else { return Err(CallError::Garbled) };
        Ok(text)
    }

    pub fn integer(&mut self) -> Result<i64, CallError> {
        let Value::Integer(integer) = self.value()? else { return Err(CallError::Garbled) };
        Ok(integer)
    }

    pub fn count(&mut self) -> Result<u64, CallError> {
        self.integer()?.try_into().map_err(|_| CallError::Garbled)
    }

    fn value(&mut self) -> Result<Value<'_>, CallError> {
        loop {
            let (at, rest) = (self.start, &self.input[self.start..self.end]);
            match memchr(b'\n', &rest[..rest.len().min(MAX_LINE_BYTES)]) {
                None if rest.len() >= MAX_LINE_BYTES => return Err(CallError::Garbled),
                None => {}
                Some(line_end) if rest[0] == b'*' => {
                    let len = str::from_utf8(rest[1..line_end].trim_ascii_end()).ok();
                    self.start += line_end + 1;
                    return len
                        .and_then(|it| it.parse().ok())
                        .map(Value::Array)
                        .ok_or(CallError::Garbled);
                }
                Some(line_end) => match decode_range(rest).map_err(|_| CallError::Garbled)? {
                    Some((frame, len)) => {
                        self.start += len;
                        return leaf(frame, &self.input[at..]);
                    }
                    // Only a bulk string goes on past its first line.
                    None if rest[0] == b'$' && rest[..line_end].ends_with(b"\r") => {}
                    None => return Err(CallError::Garbled),
                },
            }
            self.read_more()?;
        }
    }

    /// The buffer grows with what arrives, never with what a header claims.
    fn read_more(&mut self) -> io::Result<()> {
        if self.start > 0 {
            self.input.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.input.resize(self.input.len().max(self.end + READ_BYTES), 0);
        match self.stream.read(&mut self.input[self.end..]) {
            Ok(0) => return Err(io::Error::other("the server closed the connection")),
            Ok(len) => self.end += len,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(ErrorKind::TimedOut.into());
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

fn leaf(frame: RangeFrame, input: &[u8]) -> Result<Value<'_>, CallError> {
    match frame {
        RangeFrame::SimpleString((start, end)) | RangeFrame::BulkString((start, end)) => {
            Ok(Value::Text(&input[start..end]))
        }
        RangeFrame::Integer(integer) => Ok(Value::Integer(integer)),
        RangeFrame::Error((start, end)) => Err(CallError::Refused(input[start..end].to_vec())),
        RangeFrame::Array(_) | RangeFrame::Null => Err(CallError::Garbled),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives its bytes in pieces of the given size.
    struct Trickle(io::Cursor<Vec<u8>>, usize);

    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..self.1])
        }
    }

    impl Write for Trickle {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn receiving(reply: impl Into<Vec<u8>>, piece: usize) -> Connection {
        Connection::new(Box::new(Trickle(io::Cursor::new(reply.into()), piece)))
    }

    #[test]
    fn a_reply_may_arrive_in_any_pieces() {
        let long = "\r\n*".repeat(100_000);
        for piece in [1, 7, 4096] {
            let reply =
                format!("*3\r\n$0\r\n\r\n${}\r\n{long}\r\n:-1\r\n-ERR \x1b\r\n", long.len());
            let mut connection = receiving(reply, piece);
            assert_eq!(connection.array().unwrap(), 3);
            assert_eq!(connection.text().unwrap(), b"");
            assert_eq!(connection.text().unwrap(), long.as_bytes());
            assert_eq!(connection.integer().unwrap(), -1);
            assert_eq!(connection.text().unwrap_err().to_string(), r"ERR \x1b");
            assert!(matches!(connection.text(), Err(CallError::Io(_))));
        }
    }

    #[test]
    fn nonsense_is_an_error() {
        let endless = "+".repeat(2 * MAX_LINE_BYTES);
        for reply in ["\n", "*\n", "*-1\r\n", "$-7\r\n", "+a\nb", "HTTP/1.1 400\r\n", &endless] {
            assert!(
                matches!(receiving(reply, 4096).text(), Err(CallError::Garbled)),
                "{reply:.20}"
            );
        }
        assert!(receiving("$9223372036854775807\r\nx", 4096).text().is_err());
    }
}
