//! Carries out the rounds of a schedule.

use std::{thread, time::Duration};

use rustix::process::Signal;

use super::{
    cluster::{Cluster, Failed},
    layout::{NODE_TIMEOUT, NODES, SHARDS},
    network::Cut,
    operator,
    restart::{Backup, kill_and_start},
    schedule::{Disaster, Fault, Shape, Step, Who},
};

/// How long the survivors of a disaster serve by themselves.
const TIME_ALONE: Duration = Duration::from_millis(500);

/// Returns when every fault has ended, and every job of the operator is done.
pub fn burst(cluster: &Cluster, steps: &[Step], backups: &[Backup]) {
    let began = cluster.now();
    thread::scope(|scope| {
        for &Step { at, who, fault } in steps {
            thread::sleep((began + at).saturating_sub(cluster.now()));
            let node = match fault {
                Fault::Kill { .. } | Fault::Pause(_) => claim(cluster, find(cluster, who)),
                _ => Some(find(cluster, who)),
            };
            let Some(node) = node else { continue };
            cluster.model.lock().last_victim = node;
            cluster.note(format_args!("node {node} ({who:?}): {fault:?}"));
            scope.spawn(move || inflict(cluster, node, fault, backups));
        }
    });
}

fn find(cluster: &Cluster, who: Who) -> usize {
    let leader = || {
        let mut links = cluster.links(NODE_TIMEOUT / 10);
        let id = (0..NODES).find_map(|it| links.info(it, "CLUSTER INFO", "cluster_raft_leader"))?;
        (0..NODES).find(|&node| cluster.id(node) == id)
    };
    match who {
        Who::PrimaryOf(shard) => cluster.model.lock().primary(shard),
        Who::ReplicaOf(shard, pick) => cluster.model.lock().replica(shard, pick),
        Who::Leader => leader().unwrap_or_else(|| find(cluster, Who::Same)),
        Who::Same => cluster.model.lock().last_victim,
    }
}

/// Marks the node as stopped, or if it is already, another of its shard.
fn claim(cluster: &Cluster, node: usize) -> Option<usize> {
    let mut model = cluster.model.lock();
    let mates = model.shard_of(node).map(|shard| model.shards[shard].members.clone());
    let claimed =
        [node].into_iter().chain(mates.unwrap_or_default()).find(|&it| model.stopped.insert(it));
    if claimed.is_none() {
        cluster.note(format_args!("skipped: node {node} and its whole shard are stopped already"));
    }
    claimed
}

fn inflict(cluster: &Cluster, node: usize, fault: Fault, backups: &[Backup]) -> Result<(), Failed> {
    let (process, shard) = (&cluster.nodes[node], cluster.model.lock().shard_of(node));
    let skip = |reason| cluster.note(format_args!("skipped: node {node} {reason}"));
    let fail_over = |option| {
        // It may be refused, for whatever else is going on.
        let _ = operator::fail_over(cluster, &mut cluster.links(4 * NODE_TIMEOUT), node, option);
    };
    match fault {
        Fault::Kill { down, files } => kill_and_start(cluster, node, down, files, backups)?,
        Fault::Pause(length) => {
            process.pause();
            thread::sleep(length);
            cluster.note(format_args!("node {node} resumes"));
            process.resume();
            cluster.model.lock().stopped.remove(&node);
        }
        Fault::Partition { length, shape, ports, manner } => {
            let cut = Cut { sides: sides(node, shape), ports, manner };
            cluster.note(format_args!("{:?} are cut apart", cut.sides));
            cluster.network.cut(&cut);
            thread::sleep(length);
            cluster.note(format_args!("{:?} are joined again", cut.sides));
            cluster.network.mend(&cut);
        }
        // A server that cannot write as it starts is right to exit.
        Fault::FillDisk { .. }
            if cluster.links(NODE_TIMEOUT).call(node, "CLUSTER MYID").is_err() =>
        {
            skip("is not up");
        }
        Fault::FillDisk { length, bytes } => {
            process.limit_files(Some(bytes));
            thread::sleep(length);
            cluster.note(format_args!("node {node} has room again"));
            process.limit_files(None);
        }
        Fault::MoveReplica(pick) => match shard {
            Some(shard) => operator::move_replica(cluster, pick, shard)?,
            None => skip("is moving"),
        },
        Fault::Reshard { pick, hops } => match shard {
            Some(shard) => operator::reshard(cluster, shard, pick, (shard + hops) % SHARDS)?,
            None => skip("is moving"),
        },
        Fault::Failover => fail_over(""),
        Fault::ForcedFailover if cluster.model.lock().is_holder(node) => fail_over("FORCE"),
        Fault::ForcedFailover => skip("may lack confirmed writes"),
    }
    Ok(())
}

fn has_bit(bits: u8, node: usize) -> bool {
    bits >> node & 1 == 1
}

fn sides(node: usize, shape: Shape) -> [Vec<usize>; 2] {
    let others = (0..NODES).filter(|&other| other != node);
    let (mut near, far): (Vec<usize>, _) = match shape {
        Shape::Alone => (Vec::new(), others.collect()),
        Shape::With(bits) => others.partition(|&other| has_bit(bits, other)),
        Shape::Without(bits) => (Vec::new(), others.filter(|&it| has_bit(bits, it)).collect()),
    };
    near.push(node);
    [near, far]
}

/// The majority is stopped, and not merely cut off: one that still runs goes on serving after a
/// TAKEOVER, as in Redis.
pub fn disaster(cluster: &Cluster, disaster: &Disaster) -> Result<(), Failed> {
    let survivors = disaster.survivors.map(|who| find(cluster, who));
    let victims = || (0..NODES).filter(|node| !survivors.contains(node));
    let is_paused = |node: usize| has_bit(disaster.paused, node);
    let (paused, killed): (Vec<usize>, Vec<usize>) = victims().partition(|&node| is_paused(node));
    cluster.note(format_args!("nodes {paused:?} are paused, and {killed:?} killed"));
    paused.iter().for_each(|&node| cluster.nodes[node].pause());
    killed.iter().for_each(|&node| _ = cluster.nodes[node].stop(Signal::KILL));
    thread::sleep(disaster.delay);

    survivors.iter().try_for_each(|&node| operator::promote(cluster, node, "TAKEOVER"))?;
    let since = cluster.now();
    cluster.eventually("the survivors serve", |_| cluster.has_served_since(since))?;
    thread::sleep(TIME_ALONE);

    for node in victims() {
        cluster.note(format_args!("node {node} returns"));
        if is_paused(node) {
            cluster.nodes[node].resume()
        } else {
            cluster.nodes[node].start()
        }
        thread::sleep(disaster.stagger);
    }
    Ok(())
}
