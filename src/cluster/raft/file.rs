//! The cluster file: who this node is, and its part of the Raft group.
//!
//! It is a line `keysweep-cluster 1`, and then a line `<CRC-32C in hex> <JSON>` for each record.
//! Records are appended, and a snapshot rewrites the file.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use openraft::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf};
use serde::{Deserialize, Serialize};

use super::Types;
use crate::{
    cluster::{NodeId, Topology},
    persistence::files::{self, FileLock, about, if_present},
};

const FIRST_LINE: &str = "keysweep-cluster 1\n";

/// How a node came to be in its cluster.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Membership {
    pub id: NodeId,
    /// What the group's log starts from.
    pub genesis: Topology,
    /// How things stood when it joined. It serves until the log has come that far.
    pub at_joining: Topology,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Record {
    Member(Box<Membership>),
    Vote(VoteOf<Types>),
    Entry(EntryOf<Types>),
    TruncateFrom(u64),
    Purge(LogIdOf<Types>),
    Commit(Option<LogIdOf<Types>>),
    Snapshot(SnapshotMetaOf<Types>, Box<Topology>),
}

/// What the records add up to.
#[derive(Clone, Default)]
pub struct Contents {
    pub membership: Membership,
    pub vote: Option<VoteOf<Types>>,
    pub entries: BTreeMap<u64, EntryOf<Types>>,
    pub purged: Option<LogIdOf<Types>>,
    pub committed: Option<LogIdOf<Types>>,
    pub snapshot: Option<(SnapshotMetaOf<Types>, Topology)>,
}

impl Contents {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Member(membership) => self.membership = *membership,
            Record::Vote(vote) => self.vote = Some(vote),
            Record::Entry(entry) => _ = self.entries.insert(entry.log_id.index, entry),
            Record::TruncateFrom(index) => _ = self.entries.split_off(&index),
            Record::Purge(last) => {
                self.entries = self.entries.split_off(&(last.index + 1));
                self.purged = Some(last);
            }
            Record::Commit(committed) => self.committed = committed,
            Record::Snapshot(meta, topology) => self.snapshot = Some((meta, *topology)),
        }
    }

    fn into_records(self) -> Vec<Record> {
        let head = [
            Some(Record::Member(self.membership.into())),
            self.vote.map(Record::Vote),
            self.snapshot.map(|(meta, topology)| Record::Snapshot(meta, topology.into())),
            self.purged.map(Record::Purge),
            Some(Record::Commit(self.committed)),
        ];
        head.into_iter().flatten().chain(self.entries.into_values().map(Record::Entry)).collect()
    }
}

pub struct ClusterFile {
    path: PathBuf,
    _lock: Option<FileLock>,
    /// `None` until the file has been written afresh.
    file: Option<File>,
}

impl ClusterFile {
    /// Returns its contents too, if it exists. A torn last line was never acted on, and is dropped.
    pub fn open(path: PathBuf) -> io::Result<(Self, Option<Contents>)> {
        let mut lock = None;
        files::claim(&mut lock, &path, "cluster-config-file")?;
        let contents =
            if_present(fs::read(&path).and_then(|bytes| parse(&bytes))).map_err(about(&path))?;
        Ok((Self { path, _lock: lock, file: None }, contents))
    }

    pub fn rewrite(&mut self, contents: Contents) -> io::Result<()> {
        let text = FIRST_LINE.to_owned() + &lines(&contents.into_records())?;
        self.file = None;
        let write =
            |mut file: &File| file.write_all(text.as_bytes()).and_then(|()| file.try_clone());
        self.file = Some(files::replace(&self.path, write)?);
        Ok(())
    }

    /// Raft can learn again what was committed, so that alone is not synced.
    pub fn append(&mut self, records: &[Record]) -> io::Result<()> {
        let mut file =
            self.file.take().ok_or_else(|| io::Error::other("an earlier write failed"))?;
        file.write_all(lines(records)?.as_bytes()).map_err(about(&self.path))?;
        if !matches!(records, [Record::Commit(_)]) {
            file.sync_data().map_err(about(&self.path))?;
        }
        self.file = Some(file);
        Ok(())
    }
}

fn checksum(json: &[u8]) -> String {
    format!("{:08x} ", crc_fast::crc32_iscsi(json))
}

fn lines(records: &[Record]) -> io::Result<String> {
    let line = |record| {
        serde_json::to_string(record).map(|json| format!("{}{json}\n", checksum(json.as_bytes())))
    };
    Ok(records.iter().map(line).collect::<Result<_, _>>()?)
}

fn parse(bytes: &[u8]) -> io::Result<Contents> {
    let refuse = |offset: usize, problem: &str| {
        let advice = "The file is unchanged: move it away to start as a new node, and have the cluster forget the old one";
        io::Error::other(format!("offset {offset}: {problem}. {advice}"))
    };
    let records = bytes.strip_prefix(FIRST_LINE.as_bytes());
    let records =
        records.ok_or_else(|| refuse(0, "it is not a cluster file of this version of Keysweep"))?;
    let (mut contents, mut offset) = (Contents::default(), FIRST_LINE.len());
    for line in
        records.split_inclusive(|&byte| byte == b'\n').filter_map(|line| line.strip_suffix(b"\n"))
    {
        let json = line
            .split_at_checked(checksum(b"").len())
            .filter(|(sum, json)| *sum == checksum(json).as_bytes());
        let record = json.and_then(|(_, json)| serde_json::from_slice(json).ok());
        contents.apply(record.ok_or_else(|| refuse(offset, "a record is damaged"))?);
        offset += line.len() + 1;
    }
    if contents.membership.genesis.nodes.is_empty() {
        return Err(refuse(offset, "it ends too soon"));
    }
    Ok(contents)
}
