//! Deleting a page whose keys lie all over a cluster.
//!
//! # Why no key is left behind
//!
//! The scan has found every key, so it is enough to follow each to where it is now. A slot's owner
//! is asked first. It deals with no key that is in flight, so a key that it lacks has reached the
//! target that it names, which is asked next. A key that both had counts once.

use std::{ops::Range, sync::Arc};

use super::Sweep;
use crate::{
    cluster::{Cluster, Halt, Holder, MAX_HOPS, NodeId, Sweeper, Swept, stale_delays},
    command::{
        Client, Engine, TABLE,
        error::{Error, Result},
        hold::Hold,
    },
    stats::LoopStats,
};

/// One request stays far within the time that a node is given to answer.
const MAX_REQUEST_NAMES: usize = 4096;

impl Sweep {
    /// Goes on until it is done or is held up.
    pub async fn run_across(
        &mut self,
        cluster: &Cluster,
        engine: &Engine,
        client: &mut Client,
    ) -> Result<Option<Hold>> {
        let mut delays = stale_delays();
        client.pace.resume();
        while let Some(slot) = self.positions.get(self.done).map(|position| position.slot()) {
            let (view, before) = (cluster.view(), self.done);
            let owner = view.live_owner(slot).ok_or(Error::SlotUnreadable(slot))?;
            let rest = self.positions[self.done..].iter().take(MAX_REQUEST_NAMES);
            let owned = rest.take_while(|it| view.owner(it.slot()) == Some(owner)).count();
            let halt = self.follow(cluster, engine, client, owner, before..before + owned).await;
            if self.done > before {
                delays = stale_delays();
            }
            match halt {
                None => {}
                Some(Halt::Refused(error)) => return Err(Error::Relayed(error)),
                Some(Halt::Held) if owner == cluster.id() => return Ok(Some(self.hold(engine))),
                Some(Halt::Held) => return Ok(Some(Hold::OtherNode)),
                Some(Halt::NotHere) => {
                    tokio::time::sleep(delays.next().ok_or(Error::SlotUnreadable(slot))?).await;
                    client.pace.resume();
                }
            }
        }
        Ok(None)
    }

    /// Asks `owner` for the names in `range`, and then whoever has a share in the last slot it did.
    async fn follow(
        &mut self,
        cluster: &Cluster,
        engine: &Engine,
        client: &mut Client,
        owner: NodeId,
        mut range: Range<usize>,
    ) -> Option<Halt> {
        let (mut node, mut step) = (owner, self.step(Holder::Owner));
        for _ in 0..MAX_HOPS {
            let names = &self.names[range.clone()];
            let swept = if node == cluster.id() {
                engine.sweep(self.command, client, &step, names).await
            } else {
                let answer = cluster.sweep_at(node, step.clone(), names).await;
                client.pace.resume();
                let slot = self.positions[range.start].slot();
                let halt = || Some(Error::SlotUnreadable(slot).into());
                answer.unwrap_or_else(|_| Swept { halt: halt(), ..Swept::default() })
            };
            self.note_deleted(range.start, &swept);
            range.end = range.start + swept.done.min(range.len());
            let done = &self.positions[range.clone()];
            let Some((target, last)) = swept.also_at.zip(done.last()) else {
                self.done = range.end;
                return swept.halt;
            };
            range.start += done.partition_point(|position| position.slot() < last.slot());
            (self.done, node, step.asked_as) = (range.start, target, Holder::Target);
        }
        Some(Halt::NotHere)
    }
}

impl Engine {
    /// Serves other nodes, on the loop whose `stats` these are. As for a client, no answer leaves
    /// before the log has the deletions, nor after the lease that they were made under is lost.
    pub fn sweeper(self: &Arc<Self>, stats: Arc<LoopStats>) -> Sweeper {
        let engine = self.clone();
        Arc::new(move |step, names| {
            let (engine, stats) = (engine.clone(), stats.clone());
            Box::pin(async move {
                let command = TABLE.commands().iter().find(|row| row.name == "scandel")?;
                let mut client = Client::nobody(&engine, stats);
                let swept = engine.sweep(command, &mut client, &step, &names).await;
                engine.persistence.log.settle(client.receipt.log).await;
                engine.may_acknowledge(&mut client).then_some(swept)
            })
        })
    }
}
