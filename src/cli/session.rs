//! Calls that outlast a restart or a failover.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::{
    Failure, Result,
    connection::{self, CallError, Connection},
    target::{Address, Target},
};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// Refusals that pass by themselves.
const PASSING: [&str; 7] = [
    "LOADING ",
    "CLUSTERDOWN ",
    "TRYAGAIN ",
    "BUSY ",
    "MASTERDOWN ",
    "NOREPLICAS ",
    "ERR max number of clients",
];

pub struct Session {
    target: Target,
    connection: Option<Connection>,
    /// The address that was given, and then those of the cluster's nodes.
    addresses: Vec<Address>,
    /// Which of them is in use.
    turn: usize,
    /// Empty unless the server is a cluster node.
    node_ids: BTreeSet<String>,
    has_answered: bool,
}

impl Session {
    pub fn new(target: Target) -> Self {
        let addresses = vec![target.address.clone()];
        Self {
            target,
            connection: None,
            addresses,
            turn: 0,
            node_ids: BTreeSet::new(),
            has_answered: false,
        }
    }

    /// The server and database, for people.
    pub fn describe(&self) -> String {
        let Target { address, db, .. } = &self.target;
        if self.node_ids.is_empty() {
            format!("database {db} of {address}")
        } else {
            format!("the cluster of {address}")
        }
    }

    /// Repeats `exchange` until it works. In between, `pause` waits that long for that reason.
    pub fn call<T>(
        &mut self,
        mut exchange: impl FnMut(&mut Connection) -> std::result::Result<T, CallError>,
        mut pause: impl FnMut(Duration, &str) -> Result,
    ) -> Result<T> {
        let (mut deadline, mut wait) = (None, FIRST_PAUSE);
        loop {
            let error = match self.attempt(&mut exchange) {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let reason = format!("{}: {error}{}", self.addresses[self.turn], hint(&error));
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + self.target.retry_for);
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() || !self.may_pass(&error) {
                return Err(Failure::Server(reason));
            }
            pause(wait.min(left), &reason)?;
            wait = MAX_PAUSE.min(2 * wait);
            self.turn = (self.turn + 1) % self.addresses.len();
        }
    }

    /// A connection on which anything failed is dropped, as it may be in the middle of a reply.
    fn attempt<T>(
        &mut self,
        exchange: impl FnOnce(&mut Connection) -> std::result::Result<T, CallError>,
    ) -> std::result::Result<T, CallError> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let reply = exchange(&mut connection)?;
        self.connection = Some(connection);
        Ok(reply)
    }

    fn may_pass(&self, error: &CallError) -> bool {
        match error {
            // An address that has never answered is more likely mistyped than restarting.
            CallError::Io(_) => self.has_answered,
            CallError::Refused(text) => {
                PASSING.iter().any(|start| text.starts_with(start.as_bytes()))
            }
            CallError::Stranger => true,
            CallError::Garbled => false,
        }
    }

    fn connect(&mut self) -> std::result::Result<Connection, CallError> {
        let Target { user, password, db, timeout, transport, .. } = &self.target;
        let mut connection =
            Connection::new(connection::open(&self.addresses[self.turn], transport, *timeout)?);
        match (user, password) {
            (Some(user), _) => {
                _ = connection.call(&[b"AUTH", user, password.as_deref().unwrap_or_default()])?
            }
            (None, Some(password)) => _ = connection.call(&[b"AUTH", password])?,
            (None, None) => {}
        }
        if *db != 0 {
            connection.call(&[b"SELECT", db.to_string().as_bytes()])?;
        }
        let nodes = match connection.call(&[b"CLUSTER", b"NODES"]) {
            Ok(nodes) => String::from_utf8_lossy(nodes).into_owned(),
            // It is no cluster node, or this user may not ask.
            Err(error @ CallError::Refused(_)) if !self.may_pass(&error) => String::new(),
            Err(error) => return Err(error),
        };
        self.has_answered = true;
        self.learn(&nodes)?;
        Ok(connection)
    }

    /// An address may have passed to another server, whose keys must not be listed or deleted.
    fn learn(&mut self, cluster_nodes: &str) -> std::result::Result<(), CallError> {
        let nodes: Vec<_> = cluster_nodes.lines().filter_map(parse_node).collect();
        if !self.node_ids.is_empty() && !nodes.iter().any(|(id, _)| self.node_ids.contains(*id)) {
            return Err(CallError::Stranger);
        }
        for (id, addresses) in nodes {
            self.node_ids.insert(id.to_owned());
            for address in addresses {
                if !address.host.is_empty() && !self.addresses.contains(&address) {
                    self.addresses.push(address);
                }
            }
        }
        Ok(())
    }
}

/// Reads `id ip:port@bus-port[,hostname] …`.
fn parse_node(line: &str) -> Option<(&str, [Address; 2])> {
    let mut fields = line.split(' ');
    let (id, (place, rest)) = (fields.next()?, fields.next()?.split_once('@')?);
    let (ip, port) = place.rsplit_once(':')?;
    let (hostname, port) = (rest.split(',').nth(1).unwrap_or_default(), port.parse().ok()?);
    Some((id, [hostname, ip].map(|host| Address { host: host.to_owned(), port })))
}

fn hint(error: &CallError) -> &'static str {
    match error {
        CallError::Refused(text) if text.starts_with(b"ERR syntax") => {
            " (is it a Keysweep server?)"
        }
        _ => "",
    }
}
