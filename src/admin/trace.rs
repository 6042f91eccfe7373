//! What MONITOR, SLOWLOG and LATENCY keep of the commands that run.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::Write,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use crate::{
    clients::{Mail, Presence, Role, Roster, post},
    config::Config,
    net::Endpoint,
    resp::{Args, write_quoted},
    spec::{Flags, Nesting, Spec},
};

const MAX_SLOW_ARGUMENTS: usize = 32;
const MAX_SLOW_ARGUMENT_BYTES: usize = 128;
const MAX_SPIKES: usize = 160;

/// Who has sent a command.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub presence: &'a Presence,
    pub config: &'a Config,
    pub db: usize,
}

#[derive(Default)]
pub struct Traces {
    monitors: Roster,
    pub slow: CachePadded<Mutex<SlowLog>>,
    /// By the name of the event.
    pub spikes: CachePadded<Mutex<BTreeMap<&'static str, Spikes>>>,
}

#[derive(Default)]
pub struct SlowLog {
    /// The newest is first.
    pub entries: VecDeque<SlowEntry>,
    next_id: u64,
}

pub struct SlowEntry {
    pub id: u64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub address: Endpoint,
    pub name: String,
}

#[derive(Default)]
pub struct Spikes {
    /// Unix seconds, each with its longest wait in milliseconds. The newest is last.
    pub samples: VecDeque<(u64, u64)>,
    pub max_millis: u64,
}

impl Traces {
    #[inline]
    pub fn has_monitors(&self) -> bool {
        self.monitors.len() > 0
    }

    pub fn start_monitoring(&self, client: &Arc<Presence>) {
        client.status.lock().role = Role::Monitor;
        self.monitors.add(client);
    }

    pub fn stop_monitoring(&self, client: &Presence) {
        client.status.lock().role = Role::Normal;
        self.monitors.remove(client.id);
    }

    #[cold]
    pub fn show(&self, command: &Spec, client: Caller<'_>, args: Args<'_>, nesting: Nesting) {
        let (now, db) = (UNIX_EPOCH.elapsed().unwrap_or_default(), client.db);
        let mut line = format!("{}.{:06} [{db} ", now.as_secs(), now.subsec_micros());
        let _ = match nesting {
            Nesting::Script => write!(line, "lua]"),
            _ => write!(line, "{}]", client.presence.address),
        };
        for arg in shown(command, args) {
            line.push(' ');
            write_quoted(&mut line, arg);
        }
        let (mail, limit) = (Arc::new(Mail::Line(line)), client.config.output_limits.subscriber);
        post(&mail, &self.monitors.all(), limit.hard_bytes);
    }

    #[inline(always)]
    pub fn note_duration(
        &self,
        command: &Spec,
        client: Caller<'_>,
        args: Args<'_>,
        took: Duration,
    ) {
        let (config, micros) = (&client.config.diagnostics, took.as_micros() as u64);
        // A negative threshold becomes a huge one.
        if micros >= config.slow_micros as u64 && !command.flags.contains(Flags::SKIP_SLOWLOG) {
            self.note_slow(command, client, args, took);
        }
        if config.spike_millis > 0 && micros / 1000 >= config.spike_millis {
            let is_fast = command.flags.contains(Flags::FAST);
            self.note_spike(if is_fast { "fast-command" } else { "command" }, micros / 1000);
        }
    }

    #[cold]
    fn note_slow(&self, command: &Spec, client: Caller<'_>, args: Args<'_>, took: Duration) {
        let shorten = |arg: &[u8]| match arg.split_at_checked(MAX_SLOW_ARGUMENT_BYTES) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let mut kept: Vec<_> = shown(command, args).take(MAX_SLOW_ARGUMENTS).map(shorten).collect();
        if let more @ 2.. = args.len() + 1 - kept.len() {
            kept[MAX_SLOW_ARGUMENTS - 1] = format!("... ({more} more arguments)").into();
        }
        let (address, name) =
            (client.presence.address.clone(), client.presence.status.lock().name.clone());
        let log = &mut *self.slow.lock();
        log.entries.push_front(SlowEntry {
            id: log.next_id,
            unix_seconds: unix_seconds(),
            took,
            args: kept,
            address,
            name,
        });
        log.entries.truncate(client.config.diagnostics.slow_log_len);
        log.next_id += 1;
    }

    #[cold]
    fn note_spike(&self, event: &'static str, millis: u64) {
        let (now, mut events) = (unix_seconds(), self.spikes.lock());
        let Spikes { samples, max_millis } = events.entry(event).or_default();
        let earlier =
            samples.pop_back_if(|(second, _)| *second == now).map_or(0, |(_, millis)| millis);
        samples.push_back((now, millis.max(earlier)));
        samples.drain(..samples.len().saturating_sub(MAX_SPIKES));
        *max_millis = millis.max(*max_millis);
    }
}

fn unix_seconds() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// The arguments, without their secrets.
fn shown<'a>(command: &Spec, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    let hide =
        move |(index, arg)| if (command.is_secret)(args, index) { &b"(redacted)"[..] } else { arg };
    args.iter().enumerate().map(hide)
}
