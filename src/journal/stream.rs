//! The replication stream: its name, its length, and who reads it.
//!
//! Two servers whose streams have the same id and offset hold the same data. So a primary takes a
//! new id whenever its data could part from what the old one stood for. A replica has its primary's
//! id, and passes the primary's bytes on unchanged.

use std::{collections::VecDeque, mem};

use super::{
    backlog::{Backlog, BacklogLimits},
    effects::Effects,
    history::History,
};

/// One read takes about this much, so that the lock is not held for long.
const READ_BYTES: usize = 64 * 1024;
const MAX_ANCESTORS: usize = 16;

#[derive(Clone)]
pub struct StreamReport {
    pub id: String,
    /// The id before this one, and the offset up to which the two streams are the same.
    pub former: Option<(String, u64)>,
    /// The offsets that the backlog spans, if there is one.
    pub kept: Option<(u64, u64)>,
}

impl StreamReport {
    pub fn offset(&self) -> u64 {
        self.kept.map_or(0, |(_, end)| end)
    }
}

pub(super) struct Stream {
    id: String,
    /// The id that it takes when it next leads. A cluster hears of it beforehand.
    next_id: String,
    /// The ids before this one, newest first, each with the offset at which it was left.
    ancestors: VecDeque<(String, u64)>,
    /// There is none until a replica asks, and then writes cost nothing.
    backlog: Option<Backlog>,
    /// Where the last one ended. The next starts there, since clients hold offsets for WAIT.
    former_end: u64,
    pub limits: BacklogLimits,
    pub selected: Option<usize>,
    /// The bytes come from a primary, not from effects.
    is_following: bool,
    readers_made: u64,
}

impl Default for Stream {
    fn default() -> Self {
        Self {
            id: History::new_id(),
            next_id: History::new_id(),
            ancestors: VecDeque::new(),
            backlog: None,
            former_end: 0,
            limits: BacklogLimits::default(),
            selected: None,
            is_following: false,
            readers_made: 0,
        }
    }
}

impl Stream {
    pub fn takes_effects(&self) -> bool {
        self.backlog.is_some() && !self.is_following
    }

    /// Returns the new offset.
    #[inline]
    pub fn add(&mut self, effects: &Effects) -> u64 {
        let Some(backlog) = self.backlog.as_mut().filter(|_| !self.is_following) else { return 0 };
        effects
            .for_replicas()
            .write(&mut self.selected, |bytes| backlog.append(bytes, self.limits));
        backlog.end
    }

    /// Adds whole units, after which `db` is selected.
    pub fn append(&mut self, bytes: &[u8], db: usize) {
        self.backlog.iter_mut().for_each(|backlog| backlog.append(bytes, self.limits));
        self.selected = Some(db);
    }

    pub fn broadcast(&mut self, bytes: &[u8]) {
        if let Some(backlog) = self.backlog.as_mut().filter(|_| !self.is_following) {
            backlog.append(bytes, self.limits);
        }
    }

    pub fn trim(&mut self) {
        self.backlog.iter_mut().for_each(|backlog| backlog.trim(self.limits));
    }

    pub fn report(&self) -> StreamReport {
        let kept = self.backlog.as_ref().map(|backlog| (backlog.start, backlog.end));
        StreamReport { id: self.id.clone(), former: self.ancestors.front().cloned(), kept }
    }

    pub fn leading_id(&self) -> &str {
        if self.is_following { &self.next_id } else { &self.id }
    }

    pub fn is_leading(&self) -> bool {
        !self.is_following
    }

    pub fn lead(&mut self) {
        let id = mem::replace(&mut self.next_id, History::new_id());
        self.rename(id);
        (self.is_following, self.selected) = (false, None);
    }

    pub fn follow(&mut self) {
        self.is_following = true;
        self.drop_readers();
    }

    pub fn continue_as(&mut self, id: String) {
        if self.id != id {
            self.rename(id);
        }
    }

    pub fn begin_history(&mut self) -> Option<History> {
        if !self.is_following {
            self.backlog.get_or_insert_with(|| Backlog::starting_at(self.former_end));
            self.selected = None;
        }
        self.history()
    }

    pub fn set_history(&mut self, history: Option<History>) {
        self.former_end = self.backlog.as_ref().map_or(self.former_end, |backlog| backlog.end);
        self.backlog = history.as_ref().map(|history| Backlog::starting_at(history.offset));
        self.selected = history.as_ref().map(|history| history.db);
        self.id = history.map_or_else(History::new_id, |history| history.id);
        self.ancestors.clear();
    }

    pub fn history(&self) -> Option<History> {
        let offset = self.backlog.as_ref()?.end;
        Some(History { id: self.id.clone(), offset, db: self.selected.unwrap_or(0) })
    }

    /// Readers are dropped, so that they come back and learn the new id.
    fn rename(&mut self, id: String) {
        let former = mem::replace(&mut self.id, id);
        if let Some(backlog) = &self.backlog {
            self.ancestors.push_front((former, backlog.end));
            self.ancestors.truncate(MAX_ANCESTORS);
        }
        self.drop_readers();
    }

    fn drop_readers(&mut self) {
        self.backlog.iter_mut().for_each(|backlog| backlog.readers.clear());
    }

    /// An offset means something only beside its id.
    pub fn has_passed(&self, id: &str, offset: u64) -> bool {
        let present = self.backlog.as_ref().map(|backlog| (&self.id, backlog.end));
        let earlier = self.ancestors.iter().map(|(id, end)| (id, *end));
        present.into_iter().chain(earlier).any(|(own, end)| own == id && offset <= end)
    }

    /// Returns the reader's number.
    pub fn add_reader(&mut self, id: &str, offset: u64) -> Option<u64> {
        let is_ours = self.has_passed(id, offset);
        let backlog = self.backlog.as_mut().filter(|it| is_ours && offset >= it.start)?;
        self.readers_made += 1;
        backlog.readers.insert(self.readers_made, offset);
        Some(self.readers_made)
    }

    pub fn remove_reader(&mut self, number: u64) {
        self.backlog.iter_mut().for_each(|backlog| _ = backlog.readers.remove(&number));
    }

    /// `None` if the reader has been dropped.
    pub fn lag(&self, number: u64) -> Option<u64> {
        let backlog = self.backlog.as_ref()?;
        Some(backlog.end - backlog.readers.get(&number)?)
    }

    /// Fills `out`, which is empty, and moves the reader on. `None` if it has been dropped.
    pub fn read(&mut self, number: u64, out: &mut Vec<u8>) -> Option<()> {
        let backlog = self.backlog.as_mut()?;
        let from = *backlog.readers.get(&number)?;
        while out.len() < READ_BYTES
            && let bytes @ [_, ..] = backlog.read(from + out.len() as u64)
        {
            out.extend_from_slice(bytes);
        }
        backlog.readers.insert(number, from + out.len() as u64);
        Some(())
    }
}
