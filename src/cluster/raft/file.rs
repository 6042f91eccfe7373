//! The cluster file.
//!
//! It is a line `keysweep-cluster 1`, and then a line `<CRC-32C in hex> <JSON>` for each record.
//! Records are appended, and a snapshot rewrites the file.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    slice,
};

use super::contents::{Contents, Record};
use crate::persistence::{
    Growth, Ledger,
    files::{self, FileLock, about, if_present},
};

const FIRST_LINE: &str = "keysweep-cluster 1\n";

pub struct ClusterFile {
    path: PathBuf,
    _lock: Option<FileLock>,
    ledger: Ledger,
    /// `None` after a failed write, until the file has been written afresh.
    file: Option<File>,
}

impl ClusterFile {
    /// `first` is for a node that has no file yet. A torn last line was never acted on, and is
    /// dropped. A node that has kept no ledgers so far gets blank ones.
    pub fn open(
        path: PathBuf,
        data_ledger: &Path,
        first: impl FnOnce() -> Contents,
    ) -> io::Result<(Self, Contents)> {
        let (mut lock, own_ledger) = (None, path.with_added_extension("ledger"));
        files::claim(&mut lock, &path, "cluster-config-file")?;
        let found =
            if_present(fs::read(&path).and_then(|bytes| parse(&bytes))).map_err(about(&path))?;
        if !found.as_ref().is_some_and(|contents| contents.membership.has_ledgers) {
            [&own_ledger, data_ledger].into_iter().try_for_each(Ledger::leave_blank)?;
        }
        let mut contents = found.unwrap_or_else(first);
        contents.membership.has_ledgers = true;
        if !Ledger::vouches(&own_ledger, slice::from_ref(&path))? {
            tracing::warn!(
                "{} is not as this node left it, so it is checked against the other nodes",
                path.display()
            );
            contents.membership.is_unsure = true;
        }
        let mut file = Self { path, _lock: lock, ledger: Ledger::default(), file: None };
        // The doubt is on disk before the ledger vouches for the file, and the file stays vouched
        // for while it is replaced.
        if !contents.membership.is_unsure {
            Ledger::leave_blank(&own_ledger)?;
        }
        file.rewrite(contents.clone())?;
        file.ledger.adopt(own_ledger, vec![(file.path.clone(), Growth::Appended)])?;
        Ok((file, contents))
    }

    pub fn rewrite(&mut self, contents: Contents) -> io::Result<()> {
        let text = FIRST_LINE.to_owned() + &lines(&contents.into_records())?;
        self.file = None;
        let write =
            |mut file: &File| file.write_all(text.as_bytes()).and_then(|()| file.try_clone());
        self.file = Some(self.ledger.replace(&self.path, Growth::Appended, write)?);
        Ok(())
    }

    /// Raft can learn again what was committed, so that alone is not synced.
    pub fn append(&mut self, records: &[Record]) -> io::Result<()> {
        let mut file =
            self.file.take().ok_or_else(|| io::Error::other("an earlier write failed"))?;
        file.write_all(lines(records)?.as_bytes()).map_err(about(&self.path))?;
        if !matches!(records, [Record::Commit(_)]) {
            file.sync_data().map_err(about(&self.path))?;
            file.metadata().iter().for_each(|synced| self.ledger.note_synced(synced));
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
