//! The replication stream: its name, its length, and who reads it.
//!
//! Two servers whose streams have the same id and offset hold the same data. So a primary takes a
//! new id whenever its data could part from what the old one stood for. A replica has its primary's
//! id, and passes the primary's bytes on unchanged.

use std::{collections::VecDeque, mem, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Effects, Journal,
    backlog::{Backlog, BacklogLimits},
};
use crate::{config::Config, resp::write_request};

/// One read takes about this much, so that the lock is not held for long.
const READ_BYTES: usize = 64 * 1024;
const MAX_ANCESTORS: usize = 16;

/// A point in a stream.
#[derive(Clone, Serialize, Deserialize)]
pub struct History {
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: usize,
}

impl History {
    const ID_DIGITS: usize = 40;
    /// The first digits of an id name its era: one primary's time in office.
    const ERA_DIGITS: usize = 20;

    pub fn new_id() -> String {
        (0..Self::ID_DIGITS).map(|_| fastrand::digit(16)).collect()
    }

    pub fn era_of(id: &str) -> &str {
        id.get(..Self::ERA_DIGITS).unwrap_or(id)
    }

    /// The data has gone past this point. It is of the same era, but no stream can go on from it.
    pub fn pass(&mut self) {
        self.id = format!("{}{}", Self::era_of(&self.id), &Self::new_id()[Self::ERA_DIGITS..]);
    }

    pub fn parse_id(text: &[u8]) -> Option<String> {
        let is_id = text.len() == Self::ID_DIGITS && text.iter().all(u8::is_ascii_hexdigit);
        is_id.then(|| String::from_utf8_lossy(text).into_owned())
    }
}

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
    limits: BacklogLimits,
    selected: Option<usize>,
    /// The bytes come from a primary, not from effects.
    is_following: bool,
    readers_made: u64,
    pub has_idle_reader: bool,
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
            has_idle_reader: false,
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
    fn has_passed(&self, id: &str, offset: u64) -> bool {
        let present = self.backlog.as_ref().map(|backlog| (&self.id, backlog.end));
        let earlier = self.ancestors.iter().map(|(id, end)| (id, *end));
        present.into_iter().chain(earlier).any(|(own, end)| own == id && offset <= end)
    }

    /// Returns the reader's number.
    fn add_reader(&mut self, id: &str, offset: u64) -> Option<u64> {
        let is_ours = self.has_passed(id, offset);
        let backlog = self.backlog.as_mut().filter(|it| is_ours && offset >= it.start)?;
        self.readers_made += 1;
        backlog.readers.insert(self.readers_made, offset);
        Some(self.readers_made)
    }
}

impl Journal {
    pub fn configure(&self, config: &Config) {
        let kept_bytes = config.replication.backlog_bytes as u64;
        // With less, a replica that resumes would be dropped at once.
        let max_lag_bytes = match config.output_limits.replica.hard_bytes {
            0 => u64::MAX,
            limit => kept_bytes.max(limit as u64),
        };
        self.reconfigure(|state| state.stream.limits = BacklogLimits { kept_bytes, max_lag_bytes });
    }

    /// The point that the data is at, if there is a backlog.
    pub fn history(&self) -> Option<History> {
        self.state.lock().stream.history()
    }

    pub fn stream_report(&self) -> StreamReport {
        let stream = &self.state.lock().stream;
        let kept = stream.backlog.as_ref().map(|backlog| (backlog.start, backlog.end));
        StreamReport { id: stream.id.clone(), former: stream.ancestors.front().cloned(), kept }
    }

    /// Whether the data here came about from the data at that point.
    pub fn has_passed(&self, id: &str, offset: u64) -> bool {
        self.state.lock().stream.has_passed(id, offset)
    }

    /// The id under which this server leads, or would if it began to.
    pub fn leading_id(&self) -> String {
        let stream = &self.state.lock().stream;
        if stream.is_following { stream.next_id.clone() } else { stream.id.clone() }
    }

    pub fn is_leading(&self) -> bool {
        !self.state.lock().stream.is_following
    }

    /// Says what point the data is at, or that it is at none that anyone knows.
    pub fn set_history(&self, history: Option<History>) {
        self.reconfigure(|state| {
            let stream = &mut state.stream;
            stream.former_end =
                stream.backlog.as_ref().map_or(stream.former_end, |backlog| backlog.end);
            stream.backlog = history.as_ref().map(|history| Backlog::starting_at(history.offset));
            stream.selected = history.as_ref().map(|history| history.db);
            stream.id = history.map_or_else(History::new_id, |history| history.id);
            stream.ancestors.clear();
        });
    }

    /// From now on the stream is made of effects. Every shard is locked.
    pub fn lead(&self) {
        self.reconfigure(|state| {
            let id = mem::replace(&mut state.stream.next_id, History::new_id());
            state.stream.rename(id);
            (state.stream.is_following, state.stream.selected) = (false, None);
        });
    }

    /// From now on it is made of what is forwarded. Every shard is locked.
    pub fn follow(&self) {
        self.reconfigure(|state| {
            state.stream.is_following = true;
            state.stream.drop_readers();
        });
    }

    /// The primary goes on from where this stream ends, under this id.
    pub fn continue_as(&self, id: String) {
        self.reconfigure(|state| (state.stream.id != id).then(|| state.stream.rename(id)));
    }

    /// Adds a primary's bytes, after which `db` is selected, and commits what they did here.
    pub fn forward(&self, bytes: &[u8], db: usize, effects: &mut Effects) {
        let mut state = self.state.lock();
        if !effects.is_empty() {
            state.log.add(effects);
            effects.clear();
        }
        let stream = &mut state.stream;
        stream.backlog.iter_mut().for_each(|backlog| backlog.append(bytes, stream.limits));
        stream.selected = Some(db);
        self.wake_readers(state);
    }

    /// Adds a command that changes no data. A replica adds nothing.
    pub fn broadcast(&self, args: &[&str]) {
        let mut bytes = Vec::new();
        write_request(&mut bytes, args.iter().map(|arg| arg.as_bytes()));
        self.reconfigure(|state| {
            let stream = &mut state.stream;
            let backlog = stream.backlog.as_mut().filter(|_| !stream.is_following);
            backlog.into_iter().for_each(|backlog| backlog.append(&bytes, stream.limits));
        });
    }

    pub fn trim_backlog(&self) {
        let stream = &mut self.state.lock().stream;
        stream.backlog.iter_mut().for_each(|backlog| backlog.trim(stream.limits));
    }

    /// A reader for a replica that has the stream `id` up to `offset`, if the backlog reaches there.
    pub fn resume_reading(self: &Arc<Self>, id: &str, offset: u64) -> Option<StreamReader> {
        let number = self.state.lock().stream.add_reader(id, offset)?;
        Some(StreamReader { journal: self.clone(), number })
    }

    /// Gives the data a point from now on, unless this is a replica that has not synced. Every
    /// shard is locked.
    pub fn begin_history(&self) -> Option<History> {
        self.reconfigure(|state| {
            let stream = &mut state.stream;
            if !stream.is_following {
                stream.backlog.get_or_insert_with(|| Backlog::starting_at(stream.former_end));
                stream.selected = None;
            }
            stream.history()
        })
    }

    /// A reader of all that is written from now on. See [`Self::begin_history`].
    pub fn begin_reading(self: &Arc<Self>) -> Option<(History, StreamReader)> {
        let history = self.begin_history()?;
        self.resume_reading(&history.id, history.offset).map(|reader| (history, reader))
    }
}

/// A place in the stream. The backlog keeps all that follows it, up to the limit.
pub struct StreamReader {
    journal: Arc<Journal>,
    number: u64,
}

impl StreamReader {
    /// The bytes that it has yet to read, or `None` once it has been dropped.
    pub fn lag(&self) -> Option<u64> {
        let state = self.journal.state.lock();
        let backlog = state.stream.backlog.as_ref()?;
        Some(backlog.end - backlog.readers.get(&self.number)?)
    }

    /// Waits for bytes and replaces `out` with them. `None` once it has been dropped.
    pub async fn read(&self, out: &mut Vec<u8>) -> Option<()> {
        out.clear();
        loop {
            let changed = self.journal.stream_changed.notified();
            self.try_read(out)?;
            if !out.is_empty() {
                return Some(());
            }
            changed.await;
        }
    }

    fn try_read(&self, out: &mut Vec<u8>) -> Option<()> {
        let stream = &mut self.journal.state.lock().stream;
        let backlog = stream.backlog.as_mut()?;
        let from = *backlog.readers.get(&self.number)?;
        while out.len() < READ_BYTES
            && let bytes @ [_, ..] = backlog.read(from + out.len() as u64)
        {
            out.extend_from_slice(bytes);
        }
        backlog.readers.insert(self.number, from + out.len() as u64);
        stream.has_idle_reader |= out.is_empty();
        Some(())
    }
}

impl Drop for StreamReader {
    fn drop(&mut self) {
        if let Some(backlog) = &mut self.journal.state.lock().stream.backlog {
            backlog.readers.remove(&self.number);
        }
    }
}
