//! The replica's side: connect, sync, apply the stream, and start again when that ends.
//!
//! It has a thread to itself, which it blocks to load and to lock.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use bytes::Buf;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout_at};

use super::{
    Replication,
    wire::{Wire, unexpected},
};
use crate::{
    config::Address,
    journal::History,
    keyspace::{Conditions, LockSet},
    persistence::{Executor, Former, Origin},
    resp::{Limits, Parser},
};

const ACK_INTERVAL: Duration = Duration::from_secs(1);
/// The pause before connecting again. It doubles while attempts fail, up to one of the bounds.
const FIRST_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(1);
/// Data that we could not take costs the primary a snapshot at each attempt.
const MAX_DELAY_AFTER_BAD_DATA: Duration = Duration::from_secs(60);

pub struct Link {
    pub primary: Address,
    /// Set, with every stripe locked, once this is no longer the primary to follow.
    pub(super) is_cut: AtomicBool,
    status: Mutex<LinkStatus>,
}

#[derive(Clone)]
pub struct LinkStatus {
    pub state: LinkState,
    pub last_heard: Option<Instant>,
    /// Why the last attempt ended, until one succeeds.
    pub error: Option<String>,
    /// The offset that the primary had when this link came up, if it has said.
    pub goal: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Connecting,
    Syncing,
    Connected,
}

impl Link {
    pub(super) fn new(primary: Address) -> Self {
        let status =
            LinkStatus { state: LinkState::Connecting, last_heard: None, error: None, goal: 0 };
        Self { primary, is_cut: AtomicBool::new(false), status: Mutex::new(status) }
    }

    /// Tells whether it was up.
    pub(super) fn note_killed(&self) -> bool {
        let state = &mut self.status.lock().state;
        (*state == LinkState::Connected).then(|| *state = LinkState::Connecting).is_some()
    }

    pub fn status(&self) -> LinkStatus {
        self.status.lock().clone()
    }
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Connection(#[from] io::Error),
    #[error("{0}")]
    BadData(String),
}

impl Replication {
    /// Follows whichever primary the settings name, for as long as the server runs.
    pub async fn follow(&self, executor: &mut dyn Executor) {
        // What a node's cluster file says of its role may be out of date.
        self.keyspace.conditions.wait_until(|it| !it.contains(Conditions::UNPROVEN)).await;
        let mut links = self.link.subscribe();
        loop {
            let link = links.borrow_and_update().clone();
            let follow = async {
                match &link {
                    Some(link) => {
                        Follower { replication: self, link, executor, lost_in: None }
                            .keep_following()
                            .await
                    }
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                _ = links.changed() => {}
                () = follow => {}
            }
        }
    }
}

/// How much of the stream is on this replica's disk.
#[derive(Default)]
struct Durability {
    offset: Option<u64>,
    /// A later offset, and how much of the log must be synced for it.
    next: Option<(u64, u64)>,
}

impl Durability {
    /// `applied` is the present offset.
    fn advance(&mut self, replication: &Replication, applied: u64) -> Option<u64> {
        let now = (applied, replication.keyspace.journal().log_end());
        let is_durable = |&(_, receipt): &(u64, u64)| replication.persistence.is_durable(receipt);
        if let Some((offset, _)) = [Some(now), self.next].into_iter().flatten().find(is_durable) {
            (self.offset, self.next) = (Some(offset), None);
        }
        self.next.get_or_insert(now);
        self.offset
    }
}

struct Follower<'a> {
    replication: &'a Replication,
    link: &'a Link,
    executor: &'a mut dyn Executor,
    /// The data came from this stream, though its place there is lost.
    lost_in: Option<String>,
}

/// The primary's offset, if its data came about from that at `point`. Redis does not know the question.
async fn offset_if_passed(wire: &mut Wire, point: &History) -> io::Result<Option<u64>> {
    let offset = point.offset.to_string();
    let question =
        [b"REPLCONF", &b"keysweep-passed"[..], point.id.as_bytes(), b"at", offset.as_bytes()];
    Ok(wire.call(&question).await?.strip_prefix(':').and_then(|offset| offset.parse().ok()))
}

impl Follower<'_> {
    async fn keep_following(&mut self) {
        let mut delay = FIRST_DELAY;
        loop {
            let started = Instant::now();
            let Err(failure) = self.attempt().await;
            if self.link.is_cut.load(Ordering::Relaxed) {
                return std::future::pending().await;
            }
            let max_delay = if let Failure::BadData(_) = failure {
                MAX_DELAY_AFTER_BAD_DATA
            } else {
                MAX_DELAY
            };
            let was_up = self.link.status().state == LinkState::Connected;
            delay = if was_up && started.elapsed() > max_delay {
                FIRST_DELAY
            } else {
                max_delay.min(delay * 2)
            };
            let error = Some(failure.to_string());
            if self.link.status().error != error {
                tracing::error!("cannot follow {}: {failure}", self.link.primary);
            }
            self.update(|status| (status.state, status.error) = (LinkState::Connecting, error));
            sleep(delay).await;
        }
    }

    async fn attempt(&mut self) -> Result<std::convert::Infallible, Failure> {
        self.check_log()?;
        let (config, patience) = (self.replication.settings.current(), self.replication.timeout());
        let (source, tls) = (&config.source_host, config.tls.calling_primary());
        let mut wire = Wire::connect(source, &self.link.primary, tls, patience).await?;
        self.introduce(&mut wire).await?;
        let goal = self.sync(&mut wire).await?;
        let db = self.replication.keyspace.journal().history().map_or(0, |history| history.db);
        self.executor.restart(db).map_err(|problem| self.lose_place(&problem))?;
        self.update(|status| {
            *status = LinkStatus {
                state: LinkState::Connected,
                last_heard: Some(Instant::now()),
                error: None,
                goal,
            };
        });
        self.apply_stream(&mut wire).await
    }

    async fn introduce(&mut self, wire: &mut Wire) -> io::Result<()> {
        let config = self.replication.settings.current();
        wire.log_in(&config.replication).await?;
        if let Some(id) = &config.replication.primary_id {
            let reply = wire.call(&[b"REPLCONF", b"cluster-primary", id.as_bytes()]).await?;
            if reply != "+OK" {
                return Err(unexpected("REPLCONF", &reply));
            }
        }
        // An old primary refuses these, and PSYNC will tell if anything is wrong.
        let (ip, port) = (&config.replication.announced_ip, config.replication.announced_port);
        let port = if port == 0 { config.peer_port() } else { port };
        wire.call(&[b"REPLCONF", b"listening-port", port.to_string().as_bytes()]).await?;
        if !ip.is_empty() {
            wire.call(&[b"REPLCONF", b"ip-address", ip.as_bytes()]).await?;
        }
        wire.call(&[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]).await.map(drop)
    }

    /// Returns [`LinkStatus::goal`].
    async fn sync(&mut self, wire: &mut Wire) -> Result<u64, Failure> {
        let (journal, primary) = (self.replication.keyspace.journal(), &self.link.primary);
        let history = journal.history();
        let goal = match &history {
            Some(history) => offset_if_passed(wire, history).await?,
            None => None,
        };
        let (id, next) = history.as_ref().map_or(("?", -1), |it| (&it.id, it.offset as i64 + 1));
        let reply = wire.call(&[b"PSYNC", id.as_bytes(), next.to_string().as_bytes()]).await?;
        let mut words = reply.split(' ');
        let (verdict, new_id) =
            (words.next(), words.next().and_then(|id| History::parse_id(id.as_bytes())));
        match (verdict, new_id, words.next().and_then(|offset| offset.parse::<i64>().ok())) {
            (Some("+CONTINUE"), new_id, None) if history.is_some() => {
                self.unless_cut(|| new_id.into_iter().for_each(|id| journal.continue_as(id)));
                tracing::info!("Following {primary} again, with a partial sync");
            }
            (Some("+FULLRESYNC"), Some(id), Some(offset @ 0..)) => {
                let is_superseded = match history {
                    Some(own) => goal.is_some() || (own.id == id && own.offset <= offset as u64),
                    None => self.lost_in.as_ref() == Some(&id),
                };
                let former = if is_superseded { Former::Superseded } else { Former::MaybeUnique };
                self.update(|status| status.state = LinkState::Syncing);
                let file = tempfile::tempfile_in(&self.replication.settings.current().dir)?;
                wire.receive_snapshot(&file).await?;
                let (persistence, place) = (&self.replication.persistence, (id, offset as u64));
                let wire = std::cell::RefCell::new(wire);
                let loaded =
                    persistence.replace_data(&file, place, former, &self.link.is_cut, &|| {
                        wire.borrow_mut().keep_alive()
                    });
                loaded.map_err(|error| Failure::BadData(error.to_string()))?;
                tracing::info!("Following {primary}, after a full sync");
            }
            _ => return Err(unexpected("PSYNC", &reply).into()),
        }
        Ok(goal.unwrap_or(0))
    }

    async fn apply_stream(&mut self, wire: &mut Wire) -> Result<std::convert::Infallible, Failure> {
        let (mut parser, mut next_ack, mut last_heard) =
            (Parser::default(), Instant::now(), Instant::now());
        let (journal, mut durability) =
            (self.replication.keyspace.journal(), Durability::default());
        loop {
            let is_asked =
                self.apply_input(wire, &mut parser).map_err(|problem| self.lose_place(&problem))?;
            self.replication.persistence.log.settle(journal.log_end()).await;
            self.check_log()?;
            if is_asked || Instant::now() >= next_ack {
                let offset = journal.stream_report().offset();
                let durable =
                    durability.advance(self.replication, offset).map_or(-1, |it| it as i64);
                let [offset, durable] = [offset.to_string(), durable.to_string()];
                wire.send(&[b"REPLCONF", b"ACK", offset.as_bytes(), b"FACK", durable.as_bytes()])
                    .await?;
                next_ack = Instant::now() + ACK_INTERVAL;
            }
            if let Ok(read) = timeout_at(next_ack.into(), wire.read()).await {
                read?;
                last_heard = Instant::now();
                self.link.status.lock().last_heard = Some(last_heard);
            } else if last_heard.elapsed() >= self.replication.timeout() {
                return Err(
                    io::Error::other("the primary has been silent for 'repl-timeout'").into()
                );
            }
        }
    }

    /// Tells whether the primary asked for an acknowledgement.
    fn apply_input(&mut self, wire: &mut Wire, parser: &mut Parser) -> Result<bool, String> {
        let mut is_asked = false;
        while let Some(request) =
            parser.parse(&wire.input, Limits::NONE).map_err(|it| it.to_string())?
        {
            is_asked |=
                request.args.get(0).is_some_and(|name| name.eq_ignore_ascii_case(b"REPLCONF"));
            let origin =
                Origin::Primary { bytes: &wire.input[..request.len], is_cut: &self.link.is_cut };
            self.executor.apply(request.args, origin)?;
            wire.input.advance(request.len);
        }
        Ok(is_asked)
    }

    /// A write that cannot be logged is neither confirmed nor followed by more.
    fn check_log(&self) -> io::Result<()> {
        let error = self.replication.persistence.log.report().error;
        error.map_or(Ok(()), |error| {
            Err(io::Error::other(format!("the log cannot be written: {error}")))
        })
    }

    /// Going on past a write that failed would leave the data wrong, and nobody the wiser.
    fn lose_place(&mut self, problem: &str) -> Failure {
        self.lost_in = self.replication.keyspace.journal().history().map(|history| history.id);
        self.unless_cut(|| self.replication.keyspace.journal().set_history(None));
        Failure::BadData(format!(
            "a write from the primary failed, so a full sync is needed: {problem}"
        ))
    }

    fn unless_cut(&self, change: impl FnOnce()) {
        let _locked = self.replication.keyspace.lock_blocking(LockSet::NONE.at_least_one());
        if !self.link.is_cut.load(Ordering::Relaxed) {
            change();
        }
    }

    fn update(&self, change: impl FnOnce(&mut LinkStatus)) {
        change(&mut self.link.status.lock());
        self.replication.update_conditions();
    }
}
