//! One client's connections to the nodes. They go round the proxies, so no partition hides a node.

use std::{
    io::{BufReader, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use super::network::node_at;
use crate::support::Value;

const MAX_REDIRECTS: usize = 4;

pub struct Links {
    addresses: Vec<SocketAddr>,
    open: Vec<Option<BufReader<TcpStream>>>,
    patience: Duration,
    /// How many connections have failed.
    pub breaks: usize,
}

pub enum Silence {
    NotSent,
    Unanswered,
}

/// Where a command for a key ended up.
pub struct Routed {
    pub node: usize,
    /// It was sent on with ASK.
    pub is_asked: bool,
    pub reply: Result<Value, Silence>,
}

impl Links {
    pub fn new(addresses: Vec<SocketAddr>, patience: Duration) -> Self {
        Self { open: addresses.iter().map(|_| None).collect(), addresses, patience, breaks: 0 }
    }

    /// Sends inline commands all at once.
    pub fn pipeline(&mut self, node: usize, lines: &[&str]) -> Result<Vec<Value>, Silence> {
        let mut link =
            self.open[node].take().or_else(|| self.connect(node)).ok_or(Silence::NotSent)?;
        let replies = link
            .get_mut()
            .write_all((lines.join("\r\n") + "\r\n").as_bytes())
            .and_then(|()| lines.iter().map(|_| Value::read(&mut link)).collect());
        match replies {
            Ok(_) => self.open[node] = Some(link),
            Err(_) => self.breaks += 1,
        }
        replies.map_err(|_| Silence::Unanswered)
    }

    fn connect(&self, node: usize) -> Option<BufReader<TcpStream>> {
        let stream = TcpStream::connect_timeout(&self.addresses[node], self.patience).ok()?;
        stream.set_nodelay(true).ok()?;
        stream.set_read_timeout(Some(self.patience)).ok()?;
        Some(BufReader::new(stream))
    }

    /// The reply, or else the error in words.
    pub fn call(&mut self, node: usize, line: &str) -> Result<Value, String> {
        match self.pipeline(node, &[line]).map(|mut replies| replies.remove(0)) {
            Ok(Value::Error(error)) => Err(error),
            Ok(reply) => Ok(reply),
            Err(_) => Err("no reply".to_owned()),
        }
    }

    /// A field of the reply to INFO or CLUSTER INFO.
    pub fn info(&mut self, node: usize, command: &str, name: &str) -> Option<String> {
        field(&self.call(node, command).ok()?, name)
    }

    /// Starts at `node`, and follows redirects.
    pub fn route(&mut self, mut node: usize, line: &str) -> Routed {
        let mut is_asked = false;
        for _ in 0..MAX_REDIRECTS {
            let lines = &["ASKING", line][usize::from(!is_asked)..];
            let reply = self.pipeline(node, lines).map(|mut replies| replies.pop().unwrap());
            match reply.as_ref().ok().and_then(redirect) {
                Some(next) => (node, is_asked) = next,
                None => return Routed { node, is_asked, reply },
            }
        }
        Routed { node, is_asked, reply: Err(Silence::NotSent) }
    }
}

/// The node that a reply points to, and whether it is an ASK.
fn redirect(reply: &Value) -> Option<(usize, bool)> {
    let Value::Error(error) = reply else { return None };
    let [kind @ ("MOVED" | "ASK"), _, address] = error.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some((node_at(address.split_once(':')?.0)?, kind == "ASK"))
}

pub fn field(info: &Value, name: &str) -> Option<String> {
    let Value::Bulk(_) = info else { return None };
    let text = info.text();
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::to_owned)
}
