//! A cluster of the last release is upgraded one node at a time, while clients write and scan.

use rustix::process::Signal;

use crate::{
    harness::{
        cluster::{Cluster, Failed, Partitions},
        history::{Outcome, Time},
        layout::{NODES, SHARDS},
        operator,
        trial::Trial,
    },
    support::{Process, path_from},
};

#[test]
#[ignore = "needs the last release's server in KEYSWEEP_RELEASED_SERVER"]
fn a_rolling_upgrade_loses_nothing() {
    let program = &path_from("KEYSWEEP_RELEASED_SERVER");
    let settings = "--appendfsync always";
    let trial = Trial { seed: 0, program, settings, partitions: Partitions::Impossible };
    let verdict = trial.run(|cluster| {
        let primaries: Vec<usize> =
            (0..SHARDS).map(|it| cluster.model.lock().primary(it)).collect();
        (0..NODES).filter(|it| !primaries.contains(it)).try_for_each(|it| upgrade(cluster, it))?;

        // A new replica takes over from an old primary that dies, and then the other way round.
        let crashes_began = cluster.now();
        cluster.await_health()?;
        crash_primary(cluster, 1)?;
        crash_primary(cluster, 1)?;
        let crashes_ended = cluster.now();

        for (shard, &node) in primaries.iter().enumerate() {
            if cluster.model.lock().primary(shard) == node {
                let successor = cluster.model.lock().replica(shard, 0);
                operator::promote(cluster, successor, "")?;
                cluster.await_health()?;
            }
            upgrade(cluster, node)?;
        }
        trust_acknowledgements(cluster, |time| !(crashes_began..crashes_ended).contains(&time));
        Ok(())
    });
    verdict.assert_clean("the upgrade failed");
}

fn upgrade(cluster: &Cluster, index: usize) -> Result<(), Failed> {
    cluster.note(format_args!("node {index} is upgraded"));
    let node = &cluster.nodes[index];
    let status = node.stop(Signal::TERM);
    if !status.is_some_and(|status| status.success()) {
        return Err(cluster.fail(format!("crash: node {index} shut down with {status:?}")));
    }
    *node.program.lock() = Process::KEYSWEEP.to_owned();
    node.start();
    cluster.await_health()
}

/// It stays down until a replica has taken over.
fn crash_primary(cluster: &Cluster, shard: usize) -> Result<(), Failed> {
    let node = cluster.model.lock().primary(shard);
    cluster.note(format_args!("node {node} is killed"));
    cluster.nodes[node].stop(Signal::KILL);
    let since = cluster.now();
    cluster.eventually("a replica takes over", |_| cluster.has_served_since(since))?;
    cluster.nodes[node].start();
    cluster.await_health()
}

/// Planned steps must lose no acknowledged write, whether WAITAOF confirmed it or not.
fn trust_acknowledgements(cluster: &Cluster, is_planned: impl Fn(Time) -> bool) {
    let mut history = cluster.history.lock();
    for write in history.keys.values_mut().flat_map(|key| &mut key.writes) {
        if write.outcome == Outcome::Acknowledged && is_planned(write.span.ended) {
            write.outcome = Outcome::Confirmed(write.span.ended);
        }
    }
}
