//! Clusters of processes on loopback.

mod cli;
mod copies;
mod failover;
mod membership;
mod pubsub;
mod quorum;
mod recipes;
mod routing;
mod scan;
mod scripts;
mod security;
mod tools;

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use tempfile::TempDir;

use crate::support::*;

const TIMEOUT: Duration = Duration::from_secs(2);

struct Node {
    process: Process,
    id: String,
    bus_port: u16,
    settings: String,
    dir: TempDir,
}

impl Node {
    fn start(settings: &str) -> Self {
        Self::start_in(TempDir::new().unwrap(), settings.to_owned())
    }

    /// It gets new ports each time.
    fn start_in(dir: TempDir, settings: String) -> Self {
        Self::start_at((free_port(), free_port()), dir, settings)
    }

    fn start_at((port, bus_port): (u16, u16), dir: TempDir, settings: String) -> Self {
        let timeout = TIMEOUT.as_millis();
        let all = format!(
            "--save '' --shards 2 --cluster-enabled yes --port {port} --cluster-port {bus_port} \
             --cluster-node-timeout {timeout} {settings}"
        );
        let mut process = Process::spawn(&dir, Process::KEYSWEEP, &all);
        process.port = port;
        let process = process.once_it_answers();
        Self { id: process.client().call("CLUSTER MYID").text(), process, bus_port, settings, dir }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Oldest first.
    fn files_set_aside(&self) -> Vec<String> {
        let names = fs::read_dir(&self.dir).unwrap().map(|it| it.unwrap().file_name());
        let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
        names.retain(|name| name.starts_with("dump.rdb.aside-"));
        names.sort();
        names
    }

    fn voters(&self) -> Vec<String> {
        let voters = self.client().call("CLUSTER VOTERS");
        voters.items().iter().map(|voter| voter.items()[1].text()).collect()
    }

    fn client(&self) -> Client {
        self.process.client()
    }

    fn meet(&self, other: &Self) -> Value {
        self.client()
            .call(format!("CLUSTER MEET 127.0.0.1 {} {}", other.process.port, other.bus_port))
    }

    fn info(&self, field: &str) -> String {
        let text = self.client().call("CLUSTER INFO").text();
        text.lines()
            .find_map(|line| line.strip_prefix(&format!("cluster_{field}:")))
            .unwrap()
            .to_owned()
    }

    fn is_primary(&self) -> bool {
        self.client().info("role") == "master"
    }

    /// Its line for `other` in CLUSTER NODES.
    fn line_for(&self, other: &Self) -> String {
        let text = self.client().call("CLUSTER NODES").text();
        text.lines().find(|line| line.starts_with(&other.id)).unwrap_or_default().to_owned()
    }
}

/// The primaries come first, and then their replicas in turn.
struct Cluster(Vec<Node>);

impl std::ops::Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.0[index]
    }
}

impl Cluster {
    fn form(primaries: usize, replicas: usize, settings: &str) -> Self {
        let cluster = Self((0..primaries + replicas).map(|_| Node::start(settings)).collect());
        for (index, node) in cluster.0.iter().enumerate() {
            if index < primaries {
                let bounds = [index * 16384 / primaries, (index + 1) * 16384 / primaries - 1];
                node.client()
                    .check(format!("CLUSTER ADDSLOTSRANGE {} {}", bounds[0], bounds[1]), "OK");
            }
            assert_eq!(node.meet(&cluster[0]).to_string(), "OK");
            if index >= primaries {
                node.client()
                    .check(format!("CLUSTER REPLICATE {}", cluster[index % primaries].id), "OK");
            }
        }
        cluster.wait_until_sound();
        cluster
    }

    /// Every node serves, has all its voters, and sees every other online where it is.
    fn wait_until_sound(&self) {
        let voters = [1, 1, 3, 3].get(self.0.len() - 1).unwrap_or(&5);
        wait_until("the cluster is sound", || {
            self.0.iter().all(|node| {
                let shards = node.client().call("CLUSTER SHARDS").to_string();
                shards.matches(r#""health" "online""#).count() == self.0.len()
                    && self
                        .0
                        .iter()
                        .all(|other| shards.contains(&format!(r#""port" {} "#, other.process.port)))
                    && [node.info("state"), node.info("raft_voters")]
                        == ["ok".to_owned(), voters.to_string()]
            })
        });
    }

    fn router(&self) -> Router {
        Router::new(self.0.iter().map(|node| node.process.port).collect())
    }

    fn leader(&self) -> usize {
        let id = self[0].info("raft_leader");
        self.0.iter().position(|node| node.id == id).unwrap()
    }

    fn kill(&mut self, index: usize) {
        self.0[index].process.kill();
    }

    fn stop(&mut self, index: usize) {
        self.0[index].process.signal("TERM");
        assert!(self.0[index].process.wait().success());
    }

    /// Starts it again where it was.
    fn resume(&mut self, index: usize) {
        let Node { process, bus_port, dir, settings, .. } = self.0.remove(index);
        let ports = (process.port, bus_port);
        drop(process);
        self.0.insert(index, Node::start_at(ports, dir, settings));
    }

    /// Starts it again on new ports.
    fn restart(&mut self, index: usize) {
        let Node { process, dir, settings, .. } = self.0.remove(index);
        drop(process);
        self.0.insert(index, Node::start_in(dir, settings));
    }

    /// Waits until each replica has all that its primary has.
    fn wait_for_replicas(&self) {
        for replica in self.0.iter().filter(|node| !node.is_primary()) {
            replica.client().wait_for_info("master_link_status", "up");
            let port = replica.client().info_number("master_port") as u16;
            replica.client().catch_up_with(&mut Client::connect(port).unwrap());
        }
    }
}

/// As `cp -r` does, it writes into files that are there.
fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir_all(to).unwrap();
        let names = fs::read_dir(from).unwrap().map(|entry| entry.unwrap().file_name());
        names.for_each(|name| copy(&from.join(&name), &to.join(&name)));
    } else {
        fs::copy(from, to).unwrap();
    }
}

/// Moves a slot's keys, `batch` at a time, and calls `between` before each batch.
fn move_slot(slot: usize, source: &Node, target: &Node, batch: usize, mut between: impl FnMut()) {
    let (mut from, mut to) = (source.client(), target.client());
    to.check(format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id), "OK");
    from.check(format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id), "OK");
    while let keys @ [_, ..] =
        &from.call(format!("CLUSTER GETKEYSINSLOT {slot} {batch}")).texts()[..]
    {
        between();
        let reply = from.call(format!(
            "MIGRATE 127.0.0.1 {} '' 0 10000 KEYS {}",
            target.process.port,
            keys.join(" ")
        ));
        assert!(["OK", "NOKEY"].contains(&&*reply.to_string()), "{reply}");
    }
    for client in [&mut to, &mut from] {
        client.check(format!("CLUSTER SETSLOT {slot} NODE {}", target.id), "OK");
    }
}
