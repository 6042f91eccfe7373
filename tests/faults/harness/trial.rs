//! The frame of a run: form a cluster, do something to it under load, and give a verdict.

use std::{collections::BTreeMap, fmt, fs, path::PathBuf, time::Duration};

use fastrand::Rng;
use tempfile::TempDir;

use super::{
    checks::{Data, check, difference},
    clients::{Scanner, read, under_load},
    cluster::{Cluster, Failed, Partitions},
    history::{History, Outcome},
    layout::{SHARDS, TAGS, keys_of},
    links::Links,
};
use crate::support::Value;

const PROBLEMS_SHOWN_PER_KIND: usize = 3;

pub struct Trial<'a> {
    pub seed: u64,
    pub program: &'a str,
    pub settings: &'a str,
    pub partitions: Partitions,
}

pub struct Verdict {
    pub problems: Vec<String>,
    /// How much was checked.
    pub summary: String,
    /// What was done, with times.
    pub notes: String,
    /// If there are problems: a file with the notes amid the nodes' logs, beside the nodes' folders.
    pub transcript: Option<PathBuf>,
}

impl Trial<'_> {
    /// `work` must leave the cluster sound.
    pub fn run(&self, work: impl FnOnce(&Cluster) -> Result<(), Failed>) -> Verdict {
        let prefix = format!("faults-{}-", self.seed);
        let root = TempDir::with_prefix(prefix).unwrap();
        let cluster = Cluster::new(root.path(), self.program, self.settings, self.partitions);
        let loaded = || cluster.await_health().and_then(|()| work(&cluster));
        // A failure is among the cluster's problems.
        let _ = cluster
            .form()
            .and_then(|()| under_load(&cluster, self.seed, loaded))
            .and_then(|()| audit(&cluster, self.seed));

        let mut problems = check(&cluster.history.lock());
        problems.append(&mut cluster.problems.lock());
        let transcript = (!problems.is_empty()).then(|| {
            cluster.interview();
            let path = root.path().join("transcript.log");
            fs::write(&path, cluster.transcript.all() + &problems.join("\n") + "\n").unwrap();
            path
        });
        let summary = summarize(&cluster.history.lock(), cluster.now());
        let notes = cluster.transcript.notes();
        drop(cluster);
        if transcript.is_some() {
            let _ = root.keep();
        }
        Verdict { problems, summary, notes, transcript }
    }
}

/// With the clients gone: reads every key, scans once more, and compares replicas with primaries.
fn audit(cluster: &Cluster, seed: u64) -> Result<(), Failed> {
    for tag in 0..TAGS {
        let (first, mut names) = (cluster.model.lock().tags[tag].writer, keys_of(tag).peekable());
        cluster.eventually("every key is read", |links| {
            while names.next_if(|name| read(cluster, links, first, name).is_some()).is_some() {}
            names.peek().map_or(Ok(()), |name| Err(format!("{name} is not served")))
        })?;
    }
    let mut scanner = Scanner::new(cluster, Rng::with_seed(seed));
    cluster.eventually("a scan ends", |links| scanner.turn_page(links))?;
    for shard in 0..SHARDS {
        let members = cluster.model.lock().shards[shard].members.clone();
        let primary = cluster.model.lock().primary(shard);
        cluster.eventually("every replica equals its primary", |links| {
            let expected = data_of(links, primary)?;
            members.iter().try_for_each(|&node| {
                difference(&expected, &data_of(links, node)?)
                    .map_or(Ok(()), |difference| Err(format!("on node {node}, {difference}")))
            })
        })?;
    }
    Ok(())
}

fn data_of(links: &mut Links, node: usize) -> Result<Data, String> {
    links.call(node, "READONLY")?;
    let names = links.call(node, "KEYS *")?.texts();
    let entry = |name: String| {
        let value = links.call(node, &format!("GET {name}"));
        let value = value.as_ref().map_or_else(String::clone, Value::to_string);
        (name, value)
    };
    Ok(names.into_iter().map(entry).collect())
}

fn summarize(history: &History, length: Duration) -> String {
    let writes = || history.keys.values().flat_map(|key| &key.writes);
    format!(
        "{:.1} s, {} writes ({} confirmed), {} reads, {} probes, {} scans",
        length.as_secs_f64(),
        writes().count(),
        writes().filter(|write| matches!(write.outcome, Outcome::Confirmed(_))).count(),
        history.keys.values().map(|key| key.reads.len()).sum::<usize>(),
        history.probes.len(),
        history.scans.len()
    )
}

impl Verdict {
    /// Panics if there are problems, and prints the nodes' logs first.
    #[track_caller]
    pub fn assert_clean(&self, context: impl fmt::Display) {
        if let Some(path) = &self.transcript {
            println!("{}", fs::read_to_string(path).unwrap());
        }
        println!("{}", self.summary);
        assert!(self.problems.is_empty(), "{context}\n{self}");
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "what happened, by the second:\n{}", self.notes)?;
        let mut kinds: BTreeMap<_, Vec<&String>> = BTreeMap::new();
        self.problems.iter().for_each(|it| kinds.entry(it.split(':').next()).or_default().push(it));
        for problems in kinds.values() {
            problems
                .iter()
                .take(PROBLEMS_SHOWN_PER_KIND)
                .try_for_each(|it| writeln!(out, "{it}"))?;
            if let more @ 1.. = problems.len().saturating_sub(PROBLEMS_SHOWN_PER_KIND) {
                writeln!(out, "  and {more} more of that kind")?;
            }
        }
        self.transcript.iter().try_for_each(|path| writeln!(out, "logs: {}", path.display()))
    }
}
