//! The clients that write, read, probe and scan throughout a run, and record what they see.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use fastrand::Rng;

use super::{
    cluster::Cluster,
    history::{Listing, Outcome, Probe, Read, Scan, Span, Time, Write},
    layout::{
        BUSY_KEYS_PER_TAG, KEYS_PER_TAG, NODE_TIMEOUT, NODES, TAGS, key, probe_key, slot_of, tag_of,
    },
    links::{Links, Routed, Silence, field},
    model::Nodes,
    network::node_at,
};
use crate::support::{SetOnDrop, Value};

/// The pauses that keep the load low.
const WRITER_REST: Duration = Duration::from_millis(250);
const PROBER_REST: Duration = Duration::from_millis(100);
const SCANNER_REST: Duration = Duration::from_millis(50);

const WRITES_PER_BATCH: usize = 3;
/// Long enough for a sync under `appendfsync everysec`, and a replica's next report.
const CONFIRMATION_MILLIS: u64 = 2200;
/// Longer than any pause, so that a paused node gets to answer what it was asked before.
const PATIENCE: Duration = NODE_TIMEOUT.saturating_mul(2);

/// Does `work` while the clients run.
pub fn under_load<T>(cluster: &Cluster, seed: u64, work: impl FnOnce() -> T) -> T {
    let (is_over, mut rng) = (&AtomicBool::new(false), Rng::with_seed(seed));
    let repeat = move |rest, step: &mut dyn FnMut()| {
        while !is_over.load(Ordering::Relaxed) {
            step();
            thread::sleep(rest);
        }
    };
    thread::scope(|scope| {
        let _end = SetOnDrop(is_over);
        for tag in 0..TAGS {
            let mut writer = Writer::new(cluster, tag, rng.fork());
            scope.spawn(move || repeat(WRITER_REST, &mut || writer.write_batch()));
        }
        for node in 0..NODES {
            let mut links = cluster.links(PATIENCE);
            scope.spawn(move || repeat(PROBER_REST, &mut || _ = probe(cluster, &mut links, node)));
        }
        let (mut scanner, mut links) =
            (Scanner::new(cluster, rng.fork()), cluster.links(NODE_TIMEOUT));
        scope.spawn(move || repeat(SCANNER_REST, &mut || _ = scanner.turn_page(&mut links)));
        work()
    })
}

/// Reads a key and records it. Returns the node that answered.
pub fn read(cluster: &Cluster, links: &mut Links, first: usize, name: &str) -> Option<usize> {
    let (Routed { node, reply, .. }, span) =
        cluster.timed(|| links.route(first, &format!("GET {name}")));
    let value = match reply.ok()? {
        Value::Error(_) => return None,
        Value::Null => None,
        value => Some(value.text()),
    };
    cluster.history.lock().key(name).reads.push(Read { value, node, span });
    Some(node)
}

/// The only writer of one tag's keys.
struct Writer<'a> {
    cluster: &'a Cluster,
    tag: usize,
    rng: Rng,
    links: Links,
    /// Where it asks first. Like any client, it stays with a node that serves it.
    node: usize,
    /// How many keys have had their first write.
    filled: usize,
    serial: u64,
}

/// A write that WAITAOF can confirm.
struct Pending {
    name: String,
    /// In the key's history.
    index: usize,
    node: usize,
}

impl<'a> Writer<'a> {
    fn new(cluster: &'a Cluster, tag: usize, rng: Rng) -> Self {
        let node = cluster.model.lock().tags[tag].writer;
        Self { cluster, tag, rng, links: cluster.links(PATIENCE), node, filled: 0, serial: 0 }
    }

    fn write_batch(&mut self) {
        let (began, breaks, mut pending) = (self.cluster.now(), self.links.breaks, Vec::new());
        for _ in 0..WRITES_PER_BATCH.max(KEYS_PER_TAG - self.filled) {
            if self.write_one(&mut pending).is_none() {
                self.node = self.rng.usize(..NODES);
                break;
            }
        }
        for node in pending.iter().map(|write| write.node).collect::<Nodes>() {
            // WAITAOF speaks only for the writes of its own connection.
            if self.links.breaks == breaks && self.is_on_every_copy(node, began) == Some(true) {
                let (now, mut history) = (self.cluster.now(), self.cluster.history.lock());
                for write in pending.iter().filter(|write| write.node == node) {
                    history.key(&write.name).writes[write.index].outcome = Outcome::Confirmed(now);
                }
            }
        }
    }

    /// It reads the key first, so that it covers up no loss.
    fn write_one(&mut self, pending: &mut Vec<Pending>) -> Option<()> {
        let is_new = self.filled < KEYS_PER_TAG;
        let name =
            key(self.tag, if is_new { self.filled } else { self.rng.usize(..BUSY_KEYS_PER_TAG) });
        self.node = read(self.cluster, &mut self.links, self.node, &name)?;
        self.serial += 1;
        let value = (is_new || self.rng.u8(..3) > 0).then(|| format!("{name}#{}", self.serial));
        let line = value.as_ref().map_or(format!("DEL {name}"), |it| format!("SET {name} {it}"));
        let (Routed { node, is_asked, reply }, span) =
            self.cluster.timed(|| self.links.route(self.node, &line));
        let outcome = match reply {
            Ok(Value::Error(_)) | Err(Silence::NotSent) => return None,
            Ok(_) => Outcome::Acknowledged,
            Err(Silence::Unanswered) => Outcome::Unknown,
        };
        let mut history = self.cluster.history.lock();
        let writes = &mut history.key(&name).writes;
        // After an ASK, the source may lack the key only through a deletion that it can still lose.
        let is_shaky = is_asked
            && writes.last().is_some_and(|last| !matches!(last.outcome, Outcome::Confirmed(_)));
        writes.push(Write { value, node, span, outcome });
        // A deletion that found nothing gives WAITAOF nothing to wait for.
        if reply.ok()? != Value::Integer(0) && !is_shaky {
            pending.push(Pending { name, index: writes.len() - 1, node });
        }
        self.filled += usize::from(is_new);
        Some(())
    }

    fn is_on_every_copy(&mut self, node: usize, began: Time) -> Option<bool> {
        let replicas = {
            let model = self.cluster.model.lock();
            model.shards[model.shard_of(node)?].members.len() - 1
        };
        let wait = format!("WAITAOF 1 {replicas} {CONFIRMATION_MILLIS}");
        let replies = self.links.pipeline(node, &[&wait, "INFO replication"]).ok()?;
        // The count alone could include a replica that belongs elsewhere.
        let replica = |index| {
            let line = field(&replies[1], &format!("slave{index}"))?;
            node_at(line.strip_prefix("ip=")?.split(',').next()?)
        };
        let copies: Nodes = (0..).map_while(replica).chain([node]).collect();
        Some(
            replies[0].to_string() == format!("[1 {replicas}]")
                && copies.len() == replicas + 1
                && self.cluster.model.lock().confirm(node, &copies, began),
        )
    }
}

/// Offers a node a write for every tag, whoever owns it, and lists its keys.
fn probe(cluster: &Cluster, links: &mut Links, node: usize) -> Option<()> {
    let mut own_tags = cluster.model.lock().tags_at(node);
    let writes: Vec<String> = (0..TAGS).map(|tag| format!("INCR {}", probe_key(tag))).collect();
    let mut lines = vec!["CLUSTER INFO"];
    lines.extend(writes.iter().map(String::as_str));
    lines.extend(["KEYS *", "CLUSTER INFO"]);
    let (replies, span) = cluster.timed(|| links.pipeline(node, &lines));
    let [before, answers @ .., keys, after] = &replies.ok()?[..] else { return None };
    let [before, after] = [before, after].map(|info| field(info, "cluster_my_epoch"));
    let epoch = before.filter(|before| Some(before) == after.as_ref())?.parse().unwrap();
    let mut tags: BTreeSet<usize> =
        (0..TAGS).filter(|&tag| matches!(answers[tag], Value::Integer(_))).collect();
    tags.first()?;

    let (mut model, mut history) = (cluster.model.lock(), cluster.history.lock());
    for &tag in &tags {
        history.probes.push(Probe { tag, node, epoch, span });
        let known = &mut model.tags[tag];
        if known.written < span.began {
            if known.writer != node {
                cluster.note(format_args!("node {node} takes writes for slot {}", slot_of(tag)));
            }
            (known.writer, known.written) = (node, span.began);
        }
    }
    if let Value::Array(keys) = keys {
        tags.extend(keys.iter().filter_map(|key| tag_of(&key.text())));
    }
    own_tags.extend(model.tags_at(node));
    history.listings.push(Listing { node, span, tags, own_tags });
    Some(())
}

/// Scans the cluster again and again, and asks another node for each page.
pub struct Scanner<'a> {
    cluster: &'a Cluster,
    rng: Rng,
    began: Time,
    cursor: String,
    keys: Vec<String>,
}

impl<'a> Scanner<'a> {
    pub fn new(cluster: &'a Cluster, rng: Rng) -> Self {
        Self { cluster, rng, began: cluster.now(), cursor: "0".to_owned(), keys: Vec::new() }
    }

    /// Succeeds if that page ended a scan.
    pub fn turn_page(&mut self, links: &mut Links) -> Result<(), String> {
        let line = format!("SCAN {} MATCH *key* COUNT {} CLUSTER", self.cursor, self.rng.u8(1..60));
        let page = links.call(self.rng.usize(..NODES), &line)?;
        self.cursor = page.items()[0].text();
        self.keys.extend(page.items()[1].texts());
        if self.cursor != "0" {
            return Err(format!("it is at cursor {}", self.cursor));
        }
        let span = Span { began: self.began, ended: self.cluster.now() };
        self.cluster.history.lock().scans.push(Scan { span, keys: std::mem::take(&mut self.keys) });
        self.began = span.ended;
        Ok(())
    }
}
