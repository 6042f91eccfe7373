//! Killing a node and starting it from other files, with what that does to the promises.

use std::{path::PathBuf, thread, time::Duration};

use rustix::process::Signal;

use super::{
    cluster::{Cluster, Failed},
    history::{Rollback, Time},
    layout::{NODES, TAGS, keys_of},
    model::Model,
    operator,
    schedule::{Files, Part},
};

/// Enough for a shard's primary to take a probe.
const PROOF_OF_ROLE: Duration = Duration::from_millis(250);

/// The files of every node, from a moment when the cluster was sound.
pub struct Backup {
    dir: PathBuf,
    at: Time,
    /// By node: its id and its shard.
    owners: Vec<(String, Option<usize>)>,
}

impl Backup {
    pub fn take(cluster: &Cluster, number: usize) -> Self {
        let (dir, at) = (cluster.root.join(format!("backup{number}")), cluster.now());
        let owner = |node: usize| {
            cluster.nodes[node].back_up(&dir.join(node.to_string()));
            (cluster.id(node), cluster.model.lock().shard_of(node))
        };
        let owners = (0..NODES).map(owner).collect();
        Self { dir, at, owners }
    }
}

/// The caller has put the node into [`Model::stopped`]. The last of `backups` is the newest.
pub fn kill_and_start(
    cluster: &Cluster,
    node: usize,
    down: Duration,
    files: Files,
    backups: &[Backup],
) -> Result<(), Failed> {
    if let Some(status) = cluster.nodes[node].crash() {
        return Err(cluster.fail(format!("crash: node {node} ended by itself with {status}")));
    }
    cluster.nodes[node].stop(Signal::KILL);
    let killed = cluster.now();
    thread::sleep(if let Files::Older(..) = files { down.max(PROOF_OF_ROLE) } else { down });

    let mut model = cluster.model.lock();
    let shard = model.shard_of(node);
    let is_changed = shard.is_some_and(|shard| {
        Tampering { cluster, model: &mut model, node, shard, killed }.apply(files, backups)
    });
    let files = if is_changed { files } else { Files::Intact };
    let has_lost_raft = is_changed && model.amnesiac == Some(node);
    drop(model);
    cluster.note(format_args!("node {node} starts with its files {files:?}"));
    cluster.nodes[node].start();
    cluster.model.lock().stopped.remove(&node);

    if let (Files::Wiped(Part::Folder), Some(shard)) = (files, shard) {
        operator::replace(cluster, node, shard)?;
    }
    if has_lost_raft {
        cluster
            .eventually(&format!("node {node} serves again"), |it| Cluster::is_sound(it, node))?;
        cluster.model.lock().amnesiac = None;
    }
    Ok(())
}

/// A change to the files of a dead node.
struct Tampering<'a> {
    cluster: &'a Cluster,
    model: &'a mut Model,
    node: usize,
    shard: usize,
    killed: Time,
}

impl Tampering<'_> {
    /// Tells whether it was done. It is not if that could destroy a last copy by accident.
    fn apply(&mut self, files: Files, backups: &[Backup]) -> bool {
        let (Files::Wiped(part) | Files::Older(part, _)) = files else { return false };
        let (node, now) = (&self.cluster.nodes[self.node], self.cluster.now());
        if self.model.amnesiac.is_some_and(|other| other == self.node || part != Part::Data) {
            return false;
        }
        if let Files::Older(_, age) = files {
            let backup = &backups[backups.len().saturating_sub(age + 1)];
            if backup.owners[self.node].0 != self.cluster.id(self.node) {
                return false;
            }
            if part != Part::ClusterFile {
                if self.may_be_primary() {
                    self.roll_back(backup);
                } else if !self.model.give_up_copy(self.node, now) {
                    return false;
                }
            }
            node.restore(&backup.dir.join(self.node.to_string()), part);
        } else if self.model.give_up_copy(self.node, now) {
            node.wipe(part);
        } else {
            return false;
        }
        if part != Part::Data {
            self.model.amnesiac = Some(self.node);
        }
        true
    }

    /// It is not if another node has taken its shard's writes since it died.
    fn may_be_primary(&self) -> bool {
        self.model.last_writer(self.shard).1 < self.killed
            || self.model.contenders.contains(&self.node)
    }

    /// A primary that starts from a backup has been restored, and its replicas take that data.
    fn roll_back(&mut self, backup: &Backup) {
        let (shard, at) = (self.shard, self.cluster.now());
        self.cluster.note(format_args!("shard {shard} may go back to {:.3?}", backup.at));
        self.model.rely_on(shard, self.node, at);
        let mut history = self.cluster.history.lock();
        for (tag, known) in (0..TAGS).zip(self.model.tags) {
            if known.shard != shard && known.target != Some(shard) {
                continue;
            }
            let is_in_backup = backup.owners[self.node].1 == Some(shard)
                && known.arrived < backup.at
                && known.target.is_none();
            let to = if is_in_backup { backup.at } else { Time::ZERO };
            for name in keys_of(tag) {
                let key = history.key(&name);
                key.rollbacks.push(Rollback { at, to });
                key.doubled = key.doubled.or(known.target.map(|_| at));
            }
        }
    }
}
