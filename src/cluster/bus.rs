//! Calls between nodes.
//!
//! A request or an answer is a RESP array: the protocol's name, a JSON document, and then the names
//! in a page of a scan, or published messages. A connection carries one call at a time,
//! after the exchange in [`super::proof`].

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, ErrorKind},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use bytes::{Buf, BytesMut};
use parking_lot::{Mutex, MutexGuard};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{io::AsyncReadExt, sync::watch, time::timeout};

use super::{
    NodeId, Topology,
    directory::Directory,
    message::{Envelope, Greeting, Introduction, Request},
};
use crate::{
    config::{Address, Settings},
    net::Stream,
    resp::{Limits, Parser, write_request},
};

const PROTOCOL: &[u8] = b"keysweep-bus-1";
const MAX_IDLE_CONNECTIONS_PER_PEER: usize = 8;
const READ_BYTES: usize = 16 * 1024;

pub type Names = Vec<Vec<u8>>;

pub struct Channel {
    stream: Stream,
    input: BytesMut,
}

impl Channel {
    pub fn new(stream: Stream) -> Self {
        Self { stream, input: BytesMut::new() }
    }

    pub async fn send(
        &mut self,
        message: &(impl Serialize + Sync),
        names: &[Vec<u8>],
    ) -> io::Result<()> {
        let (json, mut bytes) = (serde_json::to_vec(message)?, Vec::new());
        write_request(
            &mut bytes,
            [PROTOCOL, &json].into_iter().chain(names.iter().map(Vec::as_slice)),
        );
        self.stream.send(&bytes).await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self, limits: Limits) -> io::Result<(T, Names)> {
        let mut parser = Parser::default();
        loop {
            if let Some(frame) = parser.parse(&self.input, limits).map_err(io::Error::other)? {
                let json = frame.args.get(1).filter(|_| frame.args[0] == *PROTOCOL);
                let message =
                    serde_json::from_slice(json.ok_or_else(|| {
                        io::Error::other("that is no cluster port of Keysweep's")
                    })?)?;
                let names = frame.args.skip(2).iter().map(Vec::from).collect();
                self.input.advance(frame.len);
                return Ok((message, names));
            }
            self.input.reserve(READ_BYTES);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

pub struct Bus {
    topology: watch::Receiver<Topology>,
    settings: Arc<Settings>,
    directory: Mutex<Directory>,
    idle: Mutex<HashMap<Address, Vec<Channel>>>,
    /// This node's own, as its last connection had it.
    own_ip: Mutex<Option<IpAddr>>,
}

impl Bus {
    pub fn new(topology: watch::Receiver<Topology>, settings: Arc<Settings>) -> Self {
        let (directory, idle, own_ip) = Default::default();
        Self { topology, settings, directory, idle, own_ip }
    }

    pub fn own_ip(&self) -> Option<IpAddr> {
        *self.own_ip.lock()
    }

    pub fn note_connection(&self, channel: &Channel) {
        if let Some(address) = channel.stream.local_address() {
            *self.own_ip.lock() = Some(address.ip().to_canonical());
        }
    }

    pub fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock()
    }

    fn recorded_address(&self, id: NodeId) -> Option<Address> {
        self.topology.borrow().nodes.get(&id).map(|node| node.profile.endpoints.for_bus())
    }

    pub fn address_of(&self, id: NodeId) -> Option<Address> {
        let recorded = self.recorded_address(id);
        self.directory().address_of(id, recorded)
    }

    /// The nodes that this one has seen where its topology does not have them.
    pub fn news_of_moves(&self) -> BTreeMap<NodeId, Address> {
        let mut seen: BTreeMap<_, _> =
            self.directory().worth_telling().map(|(id, address)| (id, address.clone())).collect();
        seen.retain(|&id, address| self.recorded_address(id).as_ref() != Some(address));
        seen
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        id: NodeId,
        request: Request,
        patience: Duration,
    ) -> io::Result<T> {
        Ok(self.call_with_names(id, request, &[], patience).await?.0)
    }

    pub async fn call_with_names<T: DeserializeOwned>(
        &self,
        id: NodeId,
        request: Request,
        names: &[Vec<u8>],
        patience: Duration,
    ) -> io::Result<(T, Names)> {
        let to = Some((self.topology.borrow().id, id));
        self.deliver(id, Envelope { to, request, from: None }, names, patience).await
    }

    /// For a node that may be in another generation. The answer must show that it is that node's.
    pub async fn call_across<T: DeserializeOwned>(
        &self,
        id: NodeId,
        request: Request,
        patience: Duration,
    ) -> io::Result<T> {
        Ok(self.deliver(id, Envelope { to: None, request, from: None }, &[], patience).await?.0)
    }

    /// Whoever is at that node's address answers.
    pub async fn greet(
        &self,
        id: NodeId,
        own: &Introduction,
        patience: Duration,
    ) -> io::Result<Greeting> {
        let address = self.address_of(id).ok_or(ErrorKind::NotFound)?;
        let greeting = self.greet_at(&address, own, patience).await;
        let is_right = |it: &Greeting| it.introduction.as_ref().is_none_or(|it| it.id == id);
        if !greeting.as_ref().is_ok_and(is_right) {
            self.directory().note_failure(id, &address);
        }
        greeting
    }

    pub async fn greet_at(
        &self,
        address: &Address,
        own: &Introduction,
        patience: Duration,
    ) -> io::Result<Greeting> {
        let envelope = Envelope { to: None, request: Request::Hello, from: Some(own.clone()) };
        Ok(timeout(patience, self.exchange(address, envelope, &[])).await??.0)
    }

    /// For a node of any cluster.
    pub async fn call_at<T: DeserializeOwned>(
        &self,
        address: &Address,
        request: Request,
        patience: Duration,
    ) -> io::Result<T> {
        let envelope = Envelope { to: None, request, from: None };
        Ok(timeout(patience, self.exchange(address, envelope, &[])).await??.0)
    }

    async fn deliver<T: DeserializeOwned>(
        &self,
        id: NodeId,
        envelope: Envelope,
        names: &[Vec<u8>],
        patience: Duration,
    ) -> io::Result<(T, Names)> {
        let address = self.address_of(id).ok_or(ErrorKind::NotFound)?;
        let answer = timeout(patience, self.exchange(&address, envelope, names)).await;
        let answer = answer.map_err(io::Error::from).flatten();
        answer.inspect_err(|_| self.directory().note_failure(id, &address))
    }

    async fn exchange<T: DeserializeOwned>(
        &self,
        address: &Address,
        envelope: Envelope,
        names: &[Vec<u8>],
    ) -> io::Result<(T, Names)> {
        let idle = self.idle.lock().get_mut(address).and_then(|idle| {
            std::iter::from_fn(|| idle.pop()).find_map(|mut it| it.stream.is_idle().then_some(it))
        });
        let mut channel = match idle {
            Some(channel) => channel,
            None => {
                let config = self.settings.current();
                let (source, tls) = (&config.source_host, config.tls.calling_nodes());
                let stream = Stream::connect(source, &address.host, address.port, tls);
                let mut channel = Channel::new(stream.await?);
                channel.prove_as_caller(&config).await?;
                channel
            }
        };
        self.note_connection(&channel);
        channel.send(&envelope, names).await?;
        let answer = channel.receive(Limits::NONE).await?;
        let mut idle = self.idle.lock();
        let idle = idle.entry(address.clone()).or_default();
        if idle.len() < MAX_IDLE_CONNECTIONS_PER_PEER {
            channel.input = BytesMut::new();
            idle.push(channel);
        }
        Ok(answer)
    }
}
