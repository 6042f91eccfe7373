//! The Raft log and the state machine. Both are small, so they live in memory and in one file.

use std::{
    fmt::Debug,
    io,
    ops::RangeBounds,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use futures_util::{Stream, TryStreamExt};
use openraft::{
    LogState, RaftLogReader, RaftSnapshotBuilder,
    alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf},
    storage::{EntryResponder, IOFlushed, RaftLogStorage, RaftStateMachine, Snapshot},
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    Types,
    contents::{Applied, Contents, Membership, Record},
    file::ClusterFile,
};
use crate::cluster::Topology;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    /// It is held during I/O, and taken first. It is `None` once the store is closed.
    file: Mutex<Option<ClusterFile>>,
    contents: Mutex<Contents>,
    /// After a failed write it takes no more, and only a successor can.
    error: OnceLock<String>,
}

impl Store {
    /// See [`ClusterFile::open`].
    pub fn open(
        path: PathBuf,
        data_ledger: &Path,
        first: impl FnOnce() -> Membership,
    ) -> io::Result<Self> {
        let (file, contents) = ClusterFile::open(path, data_ledger, || first().into())?;
        Ok(Self::new(Some(file), contents))
    }

    fn new(file: Option<ClusterFile>, contents: Contents) -> Self {
        Self(Arc::new(Shared {
            file: file.into(),
            contents: contents.into(),
            error: OnceLock::new(),
        }))
    }

    /// Closes this store, and puts another in its file.
    pub fn succeed(&self, contents: Contents) -> io::Result<Self> {
        let mut held = self.0.file.lock();
        let written = held.as_mut().ok_or_else(closed)?.rewrite(contents.clone());
        self.0.noting_error(written).map(|()| Self::new(held.take(), contents))
    }

    pub fn error(&self) -> Option<String> {
        self.0.error.get().cloned()
    }

    pub fn contents(&self) -> Contents {
        self.0.contents.lock().clone()
    }

    pub fn membership(&self) -> Membership {
        self.0.contents.lock().membership.clone()
    }

    pub fn is_unsure(&self) -> bool {
        self.0.contents.lock().membership.is_unsure
    }

    /// A leader says that this node once confirmed that entry.
    pub fn doubt_unless_it_has(&self, entry: LogIdOf<Types>) {
        let mut contents = self.0.contents.lock();
        if contents.last_log_id() < Some(entry) && !contents.membership.is_unsure {
            tracing::warn!(
                "the cluster file has lost entries, so they are taken from the other nodes"
            );
            contents.membership.is_unsure = true;
        }
    }

    pub fn topology(&self) -> Topology {
        self.0.contents.lock().committed_topology()
    }

    pub fn has_caught_up(&self) -> bool {
        self.0.contents.lock().has_caught_up()
    }

    async fn write(&self, records: Vec<Record>) -> io::Result<()> {
        let shared = self.0.clone();
        tokio::task::spawn_blocking(move || shared.noting_error(shared.write(records))).await?
    }
}

impl Shared {
    fn write(&self, records: Vec<Record>) -> io::Result<()> {
        let mut file = self.file.lock();
        let file = file.as_mut().ok_or_else(closed)?;
        file.append(&records)?;
        let shrinks = matches!(records[..], [Record::Purge(_)]);
        let mut contents = self.contents.lock();
        records.into_iter().for_each(|record| contents.apply(record));
        let compacted = shrinks.then(|| contents.clone());
        drop(contents);
        compacted.map_or(Ok(()), |contents| file.rewrite(contents))
    }

    fn noting_error(&self, outcome: io::Result<()>) -> io::Result<()> {
        outcome.inspect_err(|error| _ = self.error.set(error.to_string()))
    }
}

fn closed() -> io::Error {
    io::Error::other("the node has left this group")
}

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        // `BTreeMap::range` panics on a range that runs backwards.
        let contents = self.0.contents.lock();
        let from_start = contents.entries.range((range.start_bound(), std::ops::Bound::Unbounded));
        Ok(from_start
            .take_while(|(index, _)| range.contains(index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.contents.lock().vote)
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = self.0.contents.lock();
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id: contents.last_log_id() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.write(vec![Record::Vote(*vote)]).await
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.write(vec![Record::Commit(committed)]).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.0.contents.lock().committed)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        self.write(entries.into_iter().map(Record::Entry).collect()).await?;
        callback.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.write(vec![Record::TruncateFrom(last.map_or(0, |last| last.index + 1))]).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.write(vec![Record::Purge(last)]).await
    }
}

/// It starts from the last snapshot, and Raft applies the log from there.
#[derive(Clone)]
pub struct Machine {
    store: Store,
    applied: Applied,
    /// It hears of each topology that is newer than the one it has.
    latest: watch::Sender<Topology>,
}

impl Machine {
    pub fn new(store: Store, latest: watch::Sender<Topology>) -> Self {
        let applied = store.0.contents.lock().applied_up_to(None);
        Self { store, applied, latest }
    }

    fn publish(&self) {
        self.latest.send_if_modified(|latest| {
            let is_newer = latest.id == self.applied.topology.id
                && latest.version < self.applied.topology.version;
            is_newer.then(|| latest.clone_from(&self.applied.topology)).is_some()
        });
    }

    async fn save_snapshot(&self) -> io::Result<()> {
        self.store
            .write(vec![Record::Snapshot(
                self.applied.meta.clone(),
                self.applied.topology.clone().into(),
            )])
            .await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Topology;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Topology>> {
        self.save_snapshot().await?;
        Ok(Snapshot { meta: self.applied.meta.clone(), snapshot: self.applied.topology.clone() })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Topology;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.applied.meta.last_log_id, self.applied.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let outcome = self.applied.apply(entry);
            self.publish();
            responder.into_iter().for_each(|responder| responder.send(outcome.clone()));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        topology: Topology,
    ) -> io::Result<()> {
        self.applied = Applied { meta: meta.clone(), topology };
        self.save_snapshot().await.map(|()| self.publish())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Topology>>> {
        Ok(self
            .store
            .0
            .contents
            .lock()
            .snapshot
            .clone()
            .map(|(meta, snapshot)| Snapshot { meta, snapshot }))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use openraft::{
        StorageError, Vote,
        testing::log::{StoreBuilder, Suite},
    };
    use tempfile::TempDir;

    use super::*;
    use crate::cluster::{Node, NodeId};

    fn open(dir: &TempDir) -> io::Result<Store> {
        let genesis = Topology {
            nodes: [(NodeId::default(), Node::default())].into(),
            ..Topology::default()
        };
        let [file, ledger] = ["nodes.conf", "data-ledger"].map(|name| dir.path().join(name));
        Store::open(file, &ledger, || Membership::founding(NodeId::default(), genesis))
    }

    struct Builder;

    impl StoreBuilder<Types, Store, Machine, TempDir> for Builder {
        async fn build(&self) -> Result<(TempDir, Store, Machine), StorageError<Types>> {
            let dir = TempDir::new().unwrap();
            let store = open(&dir).unwrap();
            Ok((dir, store.clone(), Machine::new(store, watch::Sender::default())))
        }
    }

    #[tokio::test]
    async fn openrafts_storage_suite_passes() {
        Suite::test_all(Builder).await.unwrap();
    }

    #[tokio::test]
    async fn a_torn_last_record_is_dropped_and_any_other_damage_is_refused() {
        let dir = TempDir::new().unwrap();
        let (path, votes) =
            (dir.path().join("nodes.conf"), [7, 8].map(|term| Vote::new(term, 1.into())));
        let mut store = open(&dir).unwrap();
        assert!(open(&dir).err().unwrap().to_string().contains("another server"));
        for vote in &votes {
            store.save_vote(vote).await.unwrap();
        }
        drop(store);
        let sound = fs::read_to_string(&path).unwrap();
        for (text, vote) in [(&sound[..], votes[1]), (&sound[..sound.len() - 5], votes[0])] {
            fs::write(&path, text).unwrap();
            assert_eq!(open(&dir).unwrap().read_vote().await.unwrap(), Some(vote));
        }
        for damaged in
            [sound.replace("\"term\":7", "\"term\":9"), "vars currentEpoch 0\n".to_owned()]
        {
            fs::write(&path, &damaged).unwrap();
            assert!(open(&dir).err().unwrap().to_string().contains("nodes.conf: offset "));
            assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
        }
    }

    #[tokio::test]
    async fn a_file_that_was_put_back_leaves_the_node_unsure_across_restarts() {
        let dir = TempDir::new().unwrap();
        let path = dir.path().join("nodes.conf");
        drop(open(&dir).unwrap());
        let mut store = open(&dir).unwrap();
        assert!(!store.is_unsure());
        let backup = fs::read(&path).unwrap();
        store.save_vote(&Vote::new(7, 1.into())).await.unwrap();
        drop(store);
        fs::write(&path, backup).unwrap();
        assert_eq!([(); 2].map(|()| open(&dir).unwrap().is_unsure()), [true; 2]);
    }
}
