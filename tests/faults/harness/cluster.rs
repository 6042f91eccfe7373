//! The nodes of one run, with all that is known of them.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;

use super::{
    history::{History, Span, Time},
    layout::{NODE_TIMEOUT, NODES, SHARDS, SLOTS, TAGS, slot_of},
    links::Links,
    model::Model,
    network::{Network, ip_of},
    node::Node,
    transcript::Transcript,
};

/// How long the cluster gets for anything that it must do in the end.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// The run cannot go on. [`Cluster::problems`] has the reason.
pub struct Failed;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Partitions {
    Possible,
    /// For a server that lacks `bind-source-addr`.
    Impossible,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub network: Network,
    pub root: PathBuf,
    pub transcript: Arc<Transcript>,
    /// Whoever needs both locks takes this one first.
    pub model: Mutex<Model>,
    pub history: Mutex<History>,
    pub problems: Mutex<Vec<String>>,
}

impl Cluster {
    pub fn new(root: &Path, program: &str, settings: &str, partitions: Partitions) -> Self {
        let (network, transcript) = (Network::whole(), Arc::new(Transcript::begin()));
        let node = |index| {
            let settings = match partitions {
                Partitions::Possible => format!("{settings} --bind-source-addr {}", ip_of(index)),
                Partitions::Impossible => settings.to_owned(),
            };
            Node::new(index, root, &network, transcript.clone(), program, &settings)
        };
        Self {
            nodes: (0..NODES).map(node).collect(),
            network,
            root: root.to_owned(),
            transcript,
            model: Mutex::new(Model::at_start()),
            history: Mutex::default(),
            problems: Mutex::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.transcript.now()
    }

    pub fn timed<T>(&self, work: impl FnOnce() -> T) -> (T, Span) {
        let (began, result) = (self.now(), work());
        (result, Span { began, ended: self.now() })
    }

    pub fn note(&self, text: impl Display) {
        self.transcript.note(text);
    }

    pub fn fail(&self, problem: String) -> Failed {
        self.note(&problem);
        self.problems.lock().push(problem);
        Failed
    }

    pub fn links(&self, patience: Duration) -> Links {
        Links::new(self.nodes.iter().map(|node| node.address).collect(), patience)
    }

    pub fn id(&self, node: usize) -> String {
        self.nodes[node].id.lock().clone()
    }

    /// Tries until `attempt` succeeds. If it never does, the run fails with its last error.
    pub fn eventually<T>(
        &self,
        what: &str,
        mut attempt: impl FnMut(&mut Links) -> Result<T, String>,
    ) -> Result<T, Failed> {
        let (deadline, mut links) = (self.now() + PATIENCE, self.links(5 * NODE_TIMEOUT));
        loop {
            for (index, node) in self.nodes.iter().enumerate() {
                if let Some(status) = node.crash() {
                    self.fail(format!("crash: node {index} ended by itself with {status}"));
                }
            }
            if !self.problems.lock().is_empty() {
                return Err(Failed);
            }
            match attempt(&mut links) {
                Ok(result) => return Ok(result),
                Err(error) if self.now() > deadline => {
                    return Err(self.fail(format!("stuck: gave up waiting until {what}: {error}")));
                }
                Err(_) => thread::sleep(RETRY_DELAY),
            }
        }
    }

    /// Sends a command until it succeeds.
    pub fn insist(&self, node: usize, line: &str) -> Result<(), Failed> {
        self.eventually(&format!("node {node} accepts {line}"), |links| {
            links.call(node, line).map(drop)
        })
    }

    pub fn learn_id(&self, node: usize) -> Result<(), Failed> {
        let what = format!("node {node} answers");
        let id = self.eventually(&what, |links| links.call(node, "CLUSTER MYID"))?.text();
        self.note(format_args!("node {node} is {id}"));
        *self.nodes[node].id.lock() = id;
        Ok(())
    }

    pub fn meet_command(&self, other: usize) -> String {
        let [port, bus_port] = self.nodes[other].announced_ports;
        format!("CLUSTER MEET {} {port} {bus_port}", ip_of(other))
    }

    pub fn form(&self) -> Result<(), Failed> {
        self.nodes.iter().for_each(Node::start);
        for node in 0..NODES {
            self.learn_id(node)?;
            if node < SHARDS {
                let share = SLOTS.div_ceil(SHARDS);
                let (first, last) = (node * share, SLOTS.min((node + 1) * share) - 1);
                self.insist(node, &format!("CLUSTER ADDSLOTSRANGE {first} {last}"))?;
            }
            if node > 0 {
                self.insist(node, &self.meet_command(0))?;
            }
            if node >= SHARDS {
                self.insist(node, &format!("CLUSTER REPLICATE {}", self.id(node % SHARDS)))?;
            }
        }
        self.eventually("the cluster has formed", Self::are_all_sound)
    }

    /// Whether a node serves, and sees all others online.
    pub fn is_sound(links: &mut Links, node: usize) -> Result<(), String> {
        let mut ask = |line| links.call(node, line).map_err(|it| format!("node {node}: {it}"));
        ask("PING")?;
        if !ask("CLUSTER INFO")?.text().contains("cluster_state:ok") {
            return Err(format!("node {node} says that the cluster is down"));
        }
        let shards = ask("CLUSTER SHARDS")?.to_string();
        match [r#""health""#, r#""health" "online""#].map(|it| shards.matches(it).count()) {
            [NODES, NODES] => Ok(()),
            [known, online] => Err(format!("node {node} sees {online} of {known} nodes online")),
        }
    }

    fn are_all_sound(links: &mut Links) -> Result<(), String> {
        (0..NODES).try_for_each(|node| Self::is_sound(links, node))
    }

    /// Whether every slot that has keys has taken a write since then.
    pub fn has_served_since(&self, since: Time) -> Result<(), String> {
        let tags = self.model.lock().tags;
        let idle = (0..TAGS).find(|&tag| tags[tag].written < since);
        idle.map_or(Ok(()), |tag| Err(format!("slot {} takes no writes", slot_of(tag))))
    }

    /// Waits until all nodes are sound, and have confirmed a write that began after this call.
    pub fn await_health(&self) -> Result<(), Failed> {
        let since = self.now();
        self.eventually("the cluster has healed", |links| {
            self.has_served_since(since)?;
            let lagging = self.model.lock().shards.iter().position(|it| it.confirmed < since);
            if let Some(shard) = lagging {
                return Err(format!("shard {shard} confirms no write on all its nodes"));
            }
            Self::are_all_sound(links)
        })?;
        self.note("the cluster is sound");
        Ok(())
    }

    /// Puts what each node thinks into the transcript.
    pub fn interview(&self) {
        let mut links = self.links(NODE_TIMEOUT);
        for node in 0..NODES {
            for line in ["CLUSTER NODES", "CLUSTER INFO", "INFO replication"] {
                let reply = links.call(node, line).map_or_else(|error| error, |reply| reply.text());
                self.transcript.quote(node, format_args!("{line}:\n{}", reply.replace('\r', "")));
            }
        }
    }
}
