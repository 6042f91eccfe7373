//! Going through the pages of a scan.
//!
//! One thread fetches and another takes the pages in turn. So the server works on the next page
//! while this one is used, and Ctrl-C is heard however long a socket blocks. A page is handed over
//! only when all of it has arrived, so a call that is tried again repeats no key.

use std::{
    ffi::OsStr,
    io::{self, IsTerminal},
    os::unix::ffi::OsStrExt,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};

use super::{
    Failure, Result,
    interrupt::Watch,
    options::WalkOptions,
    page::{Action, Page},
    progress::Progress,
    session::Session,
};
use crate::cursor::Cursor;

/// How often the taker looks for Ctrl-C.
const POLL: Duration = Duration::from_millis(50);
/// How long a call that is under way may take after Ctrl-C.
const GRACE: Duration = Duration::from_secs(1);
/// Pages start small, and grow while their names stay within `PAGE_BYTES`.
const FIRST_COUNT: u32 = 64;
const GROWTH: u32 = 4;
const PAGE_BYTES: usize = 4 << 20;
/// A limited rate is spread over at least this many calls a second.
const CALLS_PER_SECOND: u32 = 10;

pub struct Walk<'a> {
    pub title: &'static str,
    pub action: Action,
    pub pattern: &'a OsStr,
    pub options: &'a WalkOptions,
}

/// What a walk did, whether or not it reached the end.
#[derive(Default)]
pub struct Tally {
    pub keys: u64,
    /// A call may have run whose reply never came.
    pub may_miss_a_call: bool,
    /// The server and database, for people.
    pub place: String,
}

struct Delivery {
    page: Page,
    was_retried: bool,
    place: String,
}

impl Walk<'_> {
    /// Gives each page to `take`. After a walk that did not fail, the session can serve another.
    pub fn run(
        &self,
        session: Session,
        take: impl FnMut(&Page) -> Result,
    ) -> (Tally, Result<Session>) {
        let WalkOptions { cursor, part, .. } = *self.options;
        let progress = Progress::new(self.title, self.pattern.as_bytes(), part, cursor);
        let tally = Tally { place: session.describe(), ..Tally::default() };
        let mut taker = Taker { cursor, tally, progress, watch: Watch::start() };
        let outcome =
            self.start(session, taker.progress.clone()).and_then(|it| taker.take_all(it, take));
        taker.progress.bar.finish_and_clear();
        let outcome = outcome.map_err(|failure| match failure {
            // Ctrl-C also ends the reader of a pipe.
            _ if taker.watch.has_fired() => Failure::Interrupted.at(taker.cursor),
            _ if taker.cursor == Cursor::ZERO => failure,
            _ => failure.at(taker.cursor),
        });
        (taker.tally, outcome)
    }

    fn start(&self, session: Session, progress: Progress) -> Result<Fetching> {
        let ((sender, pages), (go_on, stop)) = (bounded(0), bounded(0));
        let (action, args, options) = (self.action, self.args(), self.options.clone());
        let fetcher = Fetcher { session, action, args, options, progress, stop };
        let thread =
            thread::Builder::new().name("fetch".to_owned()).spawn(move || fetcher.run(&sender));
        Ok(Fetching { pages, go_on: Some(go_on), thread: thread.map_err(Failure::Setup)? })
    }

    /// Those that are the same in every call.
    fn args(&self) -> Vec<Vec<u8>> {
        let mut words = self.options.filters();
        words.extend((self.action == Action::Describe).then(|| "WITHMETA".to_owned()));
        let words = words.iter().flat_map(|it| it.split(' ')).map(str::as_bytes);
        [b"MATCH", self.pattern.as_bytes(), b"CLUSTER"]
            .into_iter()
            .chain(words)
            .map(Vec::from)
            .collect()
    }
}

struct Fetching {
    pages: Receiver<Delivery>,
    /// Dropped to stop the fetcher before its next call.
    go_on: Option<Sender<()>>,
    thread: JoinHandle<Result<Session>>,
}

struct Taker {
    /// Everything before it has been taken.
    cursor: Cursor,
    tally: Tally,
    progress: Progress,
    watch: Watch,
}

impl Taker {
    fn take_all(
        &mut self,
        mut fetching: Fetching,
        mut take: impl FnMut(&Page) -> Result,
    ) -> Result<Session> {
        let (mut stopped_at, mut is_done) = (None, false);
        let shares_terminal = io::stdout().is_terminal();
        loop {
            if self.watch.has_fired() && !is_done {
                fetching.go_on = None;
                if stopped_at.get_or_insert_with(Instant::now).elapsed() > GRACE {
                    self.tally.may_miss_a_call = true;
                    return Err(Failure::Interrupted);
                }
            }
            let Delivery { page, was_retried, place } = match fetching.pages.recv_timeout(POLL) {
                Ok(delivery) => delivery,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            if shares_terminal {
                self.progress.bar.suspend(|| take(&page))?;
            } else {
                take(&page)?;
            }
            let Tally { keys, may_miss_a_call, .. } = self.tally;
            let keys = keys.saturating_add(page.count);
            self.tally = Tally { keys, may_miss_a_call: may_miss_a_call || was_retried, place };
            self.cursor = page.next;
            is_done = page.next == Cursor::ZERO;
            if !is_done {
                self.progress.show(page.next, keys);
            }
        }
        let outcome =
            fetching.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        self.tally.may_miss_a_call |= outcome.is_err();
        match outcome {
            Ok(_) if !is_done => Err(Failure::Interrupted),
            outcome => outcome,
        }
    }
}

struct Fetcher {
    session: Session,
    action: Action,
    args: Vec<Vec<u8>>,
    options: WalkOptions,
    progress: Progress,
    stop: Receiver<()>,
}

impl Fetcher {
    fn run(mut self, pages: &Sender<Delivery>) -> Result<Session> {
        let WalkOptions { mut cursor, rate, count: max_count, .. } = self.options;
        let max_count =
            max_count.get().min(rate.map_or(u32::MAX, |it| it.get().div_ceil(CALLS_PER_SECOND)));
        let mut count = FIRST_COUNT.min(max_count);
        loop {
            // A call is charged for a full page, since an emptier one has examined as many keys.
            let charge =
                rate.map_or(Duration::ZERO, |rate| Duration::from_secs(count.into()) / rate.get());
            let next_call = Instant::now() + charge;
            let delivery = self.fetch(cursor, count)?;
            let fitting = (PAGE_BYTES / delivery.page.mean_name_len().max(1)) as u32;
            count = count.saturating_mul(GROWTH).min(fitting).clamp(1, max_count);
            cursor = delivery.page.next;
            if pages.send(delivery).is_err()
                || cursor == Cursor::ZERO
                || wait(&self.stop, next_call).is_err()
            {
                return Ok(self.session);
            }
        }
    }

    fn fetch(&mut self, cursor: Cursor, count: u32) -> Result<Delivery> {
        let command = if self.action == Action::Delete { "SCANDEL" } else { "SCAN" };
        let head = format!("{command} {} COUNT {count}", cursor.value());
        let args = head.split(' ').map(str::as_bytes).chain(self.args.iter().map(Vec::as_slice));
        let mut was_retried = false;
        let page = self.session.call(
            |connection| {
                connection.send(args.clone())?;
                Page::read(connection, self.action)
            },
            |pause, reason| {
                was_retried = true;
                self.progress.show_retry(reason);
                wait(&self.stop, Instant::now() + pause)
            },
        )?;
        Ok(Delivery { page, was_retried, place: self.session.describe() })
    }
}

fn wait(stop: &Receiver<()>, until: Instant) -> Result {
    match stop.recv_deadline(until) {
        Err(RecvTimeoutError::Timeout) => Ok(()),
        _ => Err(Failure::Interrupted),
    }
}
