//! The Raft log and the state machine. Both are small, so they live in memory and in one file.

use std::{fmt::Debug, io, ops::RangeBounds, path::PathBuf, sync::Arc};

use futures_util::{Stream, TryStreamExt};
use openraft::{
    EntryPayload, LogState, RaftLogReader, RaftSnapshotBuilder, StoredMembership,
    alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf},
    storage::{EntryResponder, IOFlushed, RaftLogStorage, RaftStateMachine, Snapshot},
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    ClusterFile, Membership, Types,
    file::{Contents, Record},
};
use crate::cluster::Topology;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    /// It is held during I/O, and taken first. It is `None` once the store is closed.
    file: Mutex<Option<ClusterFile>>,
    contents: Mutex<Contents>,
}

impl Store {
    /// `first` is for a node that has no file yet.
    pub fn open(path: PathBuf, first: impl FnOnce() -> Membership) -> io::Result<Self> {
        let (mut file, contents) = ClusterFile::open(path)?;
        let contents =
            contents.unwrap_or_else(|| Contents { membership: first(), ..Contents::default() });
        file.rewrite(contents.clone())?;
        Ok(Self(Arc::new(Shared { file: Mutex::new(Some(file)), contents: Mutex::new(contents) })))
    }

    /// Closes this store, and puts an empty one for another group in its file.
    pub fn succeed(&self, membership: Membership) -> io::Result<Self> {
        let (mut held, contents) =
            (self.0.file.lock(), Contents { membership, ..Contents::default() });
        held.as_mut().ok_or_else(closed)?.rewrite(contents.clone())?;
        Ok(Self(Arc::new(Shared { file: Mutex::new(held.take()), contents: Mutex::new(contents) })))
    }

    pub fn membership(&self) -> Membership {
        self.0.contents.lock().membership.clone()
    }

    /// The newest that is known to be committed.
    pub fn topology(&self) -> Topology {
        let (committed, joined) = (self.committed_topology(), self.membership().at_joining);
        if committed.version >= joined.version { committed } else { joined }
    }

    /// Whether the log has come as far as this node's joining.
    pub fn has_caught_up(&self) -> bool {
        let joined = self.0.contents.lock().membership.at_joining.version;
        self.committed_topology().version >= joined
    }

    fn committed_topology(&self) -> Topology {
        let mut machine = Machine::new(self.clone(), watch::Sender::default());
        let contents = self.0.contents.lock();
        for entry in contents.entries.values() {
            if Some(entry.log_id) > machine.meta.last_log_id
                && Some(entry.log_id) <= contents.committed
            {
                let _ = machine.apply_entry(entry.clone());
            }
        }
        machine.topology
    }

    async fn write(&self, records: Vec<Record>) -> io::Result<()> {
        let shared = self.0.clone();
        let write = move || {
            let mut file = shared.file.lock();
            let file = file.as_mut().ok_or_else(closed)?;
            file.append(&records)?;
            let shrinks = matches!(records[..], [Record::Purge(_)]);
            let mut contents = shared.contents.lock();
            records.into_iter().for_each(|record| contents.apply(record));
            let compacted = shrinks.then(|| contents.clone());
            drop(contents);
            compacted.map_or(Ok(()), |contents| file.rewrite(contents))
        };
        tokio::task::spawn_blocking(write).await?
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
        let last = contents.entries.last_key_value().map(|(_, entry)| entry.log_id);
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id: last.or(contents.purged) })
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
    meta: SnapshotMetaOf<Types>,
    topology: Topology,
    /// It hears of each topology that is newer than the one it has.
    latest: watch::Sender<Topology>,
}

impl Machine {
    pub fn new(store: Store, latest: watch::Sender<Topology>) -> Self {
        let contents = store.0.contents.lock();
        let genesis = || (Default::default(), contents.membership.genesis.clone());
        let (meta, topology) = contents.snapshot.clone().unwrap_or_else(genesis);
        drop(contents);
        Self { store, meta, topology, latest }
    }

    /// Returns the version that it leads to.
    fn apply_entry(&mut self, entry: EntryOf<Types>) -> Result<u64, String> {
        self.meta.last_log_id = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(change) => self.topology.apply(change)?,
            EntryPayload::Membership(members) => {
                self.meta.last_membership = StoredMembership::new(Some(entry.log_id), members);
            }
        }
        Ok(self.topology.version)
    }

    fn publish(&self) {
        self.latest.send_if_modified(|latest| {
            let is_newer = latest.id == self.topology.id && latest.version < self.topology.version;
            is_newer.then(|| latest.clone_from(&self.topology)).is_some()
        });
    }

    async fn save_snapshot(&self) -> io::Result<()> {
        self.store
            .write(vec![Record::Snapshot(self.meta.clone(), self.topology.clone().into())])
            .await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Topology;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Topology>> {
        self.save_snapshot().await?;
        Ok(Snapshot { meta: self.meta.clone(), snapshot: self.topology.clone() })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Topology;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.meta.last_log_id, self.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let outcome = self.apply_entry(entry);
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
        (self.meta, self.topology) = (meta.clone(), topology);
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
        Store::open(dir.path().join("nodes.conf"), || Membership {
            genesis,
            ..Membership::default()
        })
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
}
