//! Sending keys to another server, for MIGRATE.
//!
//! No lock is held on the way. The keys are marked as in flight instead, and a write to one waits.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::timeout;

use super::parts::Parts;
use crate::{
    cluster::{Cluster, NodeId},
    config::{Address, Config},
    keyspace::{Conditions, DbIndex, StripeIndex},
    replication::{Reach, Wire},
    spec::{Error, Result},
};

/// A reshard sends many small batches to one server, so its connection is kept for a while.
const KEPT_FOR: Duration = Duration::from_secs(10);
const MAX_KEPT: usize = 16;
/// How often a wait for replicas looks whether one of them has failed.
const RECOUNT_INTERVAL: Duration = Duration::from_millis(100);

pub struct Transfers {
    server: Arc<Parts>,
    cluster: Option<Arc<Cluster>>,
    /// It turns on under the locks of the keys, so a write to one of them sees it.
    has_any: AtomicBool,
    /// By name, the databases in which a key is in flight.
    in_flight: Mutex<HashMap<Vec<u8>, Vec<DbIndex>>>,
    kept: Mutex<Vec<(Address, Wire, Instant)>>,
}

impl Transfers {
    pub fn new(server: Arc<Parts>, cluster: Option<Arc<Cluster>>) -> Self {
        let (has_any, in_flight, kept) = Default::default();
        Self { server, cluster, has_any, in_flight, kept }
    }

    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(Ordering::Acquire)
    }

    /// In any database, since a transaction may select another.
    pub fn holds(&self, key: &[u8]) -> bool {
        self.in_flight.lock().contains_key(key)
    }

    /// The keys' stripes are locked.
    pub fn claim(self: &Arc<Self>, db: DbIndex, keys: Vec<Vec<u8>>) -> Result<Claim> {
        let mut in_flight = self.in_flight.lock();
        if keys
            .iter()
            .any(|key| in_flight.get(key).is_some_and(|databases| databases.contains(&db)))
        {
            return Err(Error::other("a key is being migrated already"));
        }
        keys.iter().for_each(|key| in_flight.entry(key.clone()).or_default().push(db));
        self.has_any.store(true, Ordering::Release);
        Ok(Claim { transfers: self.clone(), db, keys })
    }

    async fn connect(
        &self,
        target: &Address,
        config: &Config,
        patience: Duration,
    ) -> io::Result<Wire> {
        let kept = {
            let mut kept = self.kept.lock();
            kept.retain_mut(|(_, wire, since)| since.elapsed() < KEPT_FOR && wire.is_idle());
            kept.iter().position(|(address, ..)| address == target).map(|at| kept.swap_remove(at).1)
        };
        match kept {
            Some(wire) => Ok(wire.with_patience(patience)),
            None => {
                Wire::connect(&config.source_host, target, config.tls.calling_nodes(), patience)
                    .await
            }
        }
    }
}

/// Keys that are in flight until this is dropped.
pub struct Claim {
    transfers: Arc<Transfers>,
    db: DbIndex,
    keys: Vec<Vec<u8>>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut in_flight = self.transfers.in_flight.lock();
        for key in self.keys.drain(..) {
            let mut databases = in_flight.remove(&key).unwrap_or_default();
            databases.retain(|&db| db != self.db);
            if !databases.is_empty() {
                in_flight.insert(key, databases);
            }
        }
        self.transfers.has_any.store(!in_flight.is_empty(), Ordering::Release);
    }
}

pub struct Transfer {
    pub claim: Claim,
    pub target: Address,
    pub patience: Duration,
    /// AUTH and SELECT.
    pub opening: Vec<Vec<Vec<u8>>>,
    /// A request for each key.
    pub restores: Vec<u8>,
    /// The target, if it is of this cluster.
    pub node: Option<NodeId>,
    pub keeps_keys: bool,
}

impl Transfer {
    pub async fn run(self) -> Result {
        let replies = self.send().await?;
        let arrived = self.claim.keys.iter().zip(&replies).filter(|(_, reply)| *reply == "+OK");
        if !self.keeps_keys {
            delete(self.server(), self.claim.db, arrived.map(|(key, _)| key).collect()).await?;
            let _ = timeout(self.patience, self.await_own_replicas()).await;
        }
        replies.iter().try_for_each(|reply| require_ok(reply))
    }

    fn server(&self) -> &Parts {
        &self.claim.transfers.server
    }

    /// Returns the reply for each key.
    async fn send(&self) -> Result<Vec<String>> {
        let (transfers, config) = (&self.claim.transfers, self.server().settings.current());
        let mut wire = transfers
            .connect(&self.target, &config, self.patience)
            .await
            .map_err(Error::Transfer)?;
        for request in &self.opening {
            let args: Vec<&[u8]> = request.iter().map(Vec::as_slice).collect();
            require_ok(&wire.call(&args).await.map_err(Error::Transfer)?)?;
        }
        let exchange = async {
            wire.send_bytes(&self.restores).await?;
            let mut replies = Vec::new();
            for _ in &self.claim.keys {
                replies.push(wire.line().await?);
            }
            self.await_replicas(&mut wire).await.map(|()| replies)
        };
        let replies = exchange.await.map_err(Error::Transfer)?;
        // One that has a password must not serve a caller who has none.
        let mut kept = transfers.kept.lock();
        if kept.len() < MAX_KEPT && self.opening.len() == 1 {
            kept.push((self.target.clone(), wire, Instant::now()));
        }
        Ok(replies)
    }

    /// A replica that took over with the keys would serve them in place of the target's newer ones.
    /// So writes to them are held until it has deleted them too.
    async fn await_own_replicas(&self) {
        let Some(cluster) = self.claim.transfers.cluster.as_ref().filter(|_| self.node.is_some())
        else {
            return;
        };
        let offset = self.server().keyspace.journal().stream_report().offset();
        while let Ok(wanted) = cluster.count_successors(cluster.id()).await {
            let confirmed = self.server().replication.wait_for_acks(offset, Reach::Memory, wanted);
            if timeout(RECOUNT_INTERVAL, confirmed).await.is_ok() {
                return;
            }
        }
    }

    /// The keys must outlive a failover of the target before they are deleted here.
    async fn await_replicas(&self, wire: &mut Wire) -> io::Result<()> {
        let Some((cluster, node)) = self.claim.transfers.cluster.as_ref().zip(self.node) else {
            return Ok(());
        };
        let (started, millis) = (
            Instant::now(),
            RECOUNT_INTERVAL.min(self.patience / 2).as_millis().max(1).to_string(),
        );
        while let wanted @ 1.. = cluster.count_successors(node).await.map_err(io::Error::other)? {
            let reply =
                wire.call(&[b"WAIT", wanted.to_string().as_bytes(), millis.as_bytes()]).await?;
            match reply.strip_prefix(':').and_then(|count| count.parse::<usize>().ok()) {
                Some(count) if count >= wanted => break,
                Some(_) if started.elapsed() < self.patience => {}
                _ => return Err(io::Error::other("its replicas did not confirm the keys")),
            }
        }
        Ok(())
    }
}

fn require_ok(reply: &str) -> Result {
    let problem = || {
        Error::other(format!(
            "Target instance replied with error: {}",
            reply.trim_start_matches('-')
        ))
    };
    (reply == "+OK").then_some(()).ok_or_else(problem)
}

async fn delete(server: &Parts, db: DbIndex, keys: Vec<&Vec<u8>>) -> Result {
    let journal = server.keyspace.journal();
    let locks = keys.iter().map(|key| StripeIndex::of_key(key)).collect();
    loop {
        {
            let mut access = server.keyspace.lock(locks).await;
            if access.conditions().contains(Conditions::REPLICA) {
                return Err(Error::ReadOnly);
            }
            if !access.conditions().intersects(Conditions::PASSIVE) {
                let deleted = keys.iter().filter(|key| access.entry_in(db, key).remove());
                deleted.for_each(|key| journal.record_deletion(db.get(), key));
                break;
            }
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    server.persistence.log.settle(journal.log_end()).await;
    Ok(())
}
