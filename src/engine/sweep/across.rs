//! Deleting a page whose keys lie all over a cluster.
//!
//! # Why no key is left behind
//!
//! The scan has found every key, so it is enough to follow each to where it is now. A slot's owner
//! is asked first. It deals with no key that is in flight, so a key that it lacks has reached the
//! target that it names, which is asked next. A key that both had counts once.

use std::{ops::Range, sync::Arc};

use super::{local::delete_here, tally::Sweep};
use crate::{
    cluster::{Cluster, Halt, Holder, MAX_HOPS, NodeId, Sweeper, Swept, stale_delays},
    engine::{client::Client, context::Runner, hold::Hold, route::may_acknowledge},
    spec::{Error, Result},
    stats::LoopStats,
};

/// One request stays far within the time that a node is given to answer.
const MAX_REQUEST_NAMES: usize = 4096;

/// Goes on until it is done or is held up.
pub async fn run(
    sweep: &mut Sweep,
    cluster: &Cluster,
    runner: &Runner,
    client: &mut Client,
) -> Result<Option<Hold>> {
    let mut delays = stale_delays();
    client.pace.resume();
    while let Some(slot) = sweep.positions.get(sweep.done).map(|position| position.slot()) {
        let (view, before) = (cluster.view(), sweep.done);
        let owner = view.live_owner(slot).ok_or(Error::SlotUnreadable(slot))?;
        let rest = sweep.positions[sweep.done..].iter().take(MAX_REQUEST_NAMES);
        let owned = rest.take_while(|it| view.owner(it.slot()) == Some(owner)).count();
        let halt = follow(sweep, cluster, runner, client, owner, before..before + owned).await;
        if sweep.done > before {
            delays = stale_delays();
        }
        match halt {
            None => {}
            Some(Halt::Refused(error)) => return Err(Error::Relayed(error)),
            Some(Halt::Held) if owner == cluster.id() => {
                return Ok(Some(sweep.hold(&runner.engine.keyspace)));
            }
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
    sweep: &mut Sweep,
    cluster: &Cluster,
    runner: &Runner,
    client: &mut Client,
    owner: NodeId,
    mut range: Range<usize>,
) -> Option<Halt> {
    let (mut node, mut step) = (owner, sweep.step(Holder::Owner));
    for _ in 0..MAX_HOPS {
        let names = &sweep.names[range.clone()];
        let swept = if node == cluster.id() {
            delete_here(runner, sweep.command, client, &step, names).await
        } else {
            let answer = cluster.sweep_at(node, step.clone(), names).await;
            client.pace.resume();
            let slot = sweep.positions[range.start].slot();
            let halt = || Some(Error::SlotUnreadable(slot).into());
            answer.unwrap_or_else(|_| Swept { halt: halt(), ..Swept::default() })
        };
        sweep.note_deleted(range.start, &swept);
        range.end = range.start + swept.done.min(range.len());
        let done = &sweep.positions[range.clone()];
        let Some((target, last)) = swept.also_at.zip(done.last()) else {
            sweep.done = range.end;
            return swept.halt;
        };
        range.start += done.partition_point(|position| position.slot() < last.slot());
        (sweep.done, node, step.asked_as) = (range.start, target, Holder::Target);
    }
    Some(Halt::NotHere)
}

/// Serves other nodes, on the loop whose `stats` these are. As for a client, no answer leaves
/// before the log has the deletions, nor after the lease that they were made under is lost.
pub fn sweeper(runner: Runner, stats: Arc<LoopStats>) -> Sweeper {
    Arc::new(move |step, names| {
        let (runner, stats) = (runner.clone(), stats.clone());
        Box::pin(async move {
            let engine = &runner.engine;
            let command = engine.catalog.row_named(b"scandel")?;
            let mut client = engine.nobody(stats);
            let swept = delete_here(&runner, command, &mut client, &step, &names).await;
            engine.persistence.log.settle(client.receipt.log).await;
            may_acknowledge(engine.cluster.as_deref(), &mut client).then_some(swept)
        })
    })
}
