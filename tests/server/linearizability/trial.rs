//! Runs clients at once against a server, and records what each asked and heard, and when.

use std::{
    fs,
    sync::atomic::{AtomicI64, Ordering},
    thread,
};

use fastrand::Rng;
use porcupine_rs::Operation;
use tempfile::TempDir;

use super::model::{CACHED, COUNTERS, LISTS, Request, Server, Unit, array};
use crate::support::*;

pub const UNITS: [Unit; 4] =
    [Unit::Transaction, Unit::Proved, Unit::PartlyDeclared, Unit::Undeclared];
const CLIENTS: u32 = 5;
const REQUESTS_PER_CLIENT: usize = 300;
/// They come first, as the other clients get far ahead during each.
const SAVES: usize = 4;
const BRIEF_WAIT_SECONDS: &str = "0.002";
const FILLER_NAMES: usize = 1000;
const FILLER_BYTES: usize = 16 * 1024;
/// So few fillers fit that the modelled keys are often among the victims.
const ROOM_BYTES: usize = 64 * FILLER_BYTES;
/// They make a snapshot last long enough for writes to overtake it.
const BALLAST_KEYS: usize = 5000;

pub type History = Vec<Operation<Server>>;

/// What goes on beside commands, transactions, scripts and waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Background {
    Nothing,
    Eviction,
    EvictionAndSnapshots,
}

/// A way for the clients to make a sound server look like a broken one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Each command of such a unit goes in a unit of its own, as if the locks were let go early.
    Split(Unit),
    /// The file is from before the call.
    StaleSnapshot,
}

pub struct Trial {
    pub server: Embedded,
    dir: TempDir,
    background: Background,
    flaw: Option<Flaw>,
}

/// A command, its key, and perhaps a number.
type Step = (&'static str, &'static str, Option<i64>);

impl Trial {
    pub fn new(background: Background, flaw: Option<Flaw>) -> Self {
        let dir = TempDir::new().unwrap();
        let settings = "--shards 4 --save '' --maxmemory-policy volatile-random";
        let server = Embedded::start_in(&dir, settings);
        let mut client = server.client();
        if background == Background::EvictionAndSnapshots {
            client.load((0..BALLAST_KEYS).map(|id| format!("SET ballast{id} {id}")));
            client.check("SAVE", "OK");
        }
        if background != Background::Nothing {
            let limit = client.info_number("used_memory") + ROOM_BYTES as u64;
            client.check(format!("CONFIG SET maxmemory {limit}"), "OK");
        }
        Self { server, dir, background, flaw }
    }

    pub fn record(&self, seed: u64) -> History {
        let (mut control, time) = (self.server.client(), AtomicI64::new(0));
        control.call(format!("DEL {}", LISTS.join(" ")));
        for request in [Request::WriteAll(0), Request::Cache(0, 0), Request::Cache(1, 0)] {
            assert_eq!(self.ask(&mut control, request), "OK");
        }
        let now = || time.fetch_add(1, Ordering::SeqCst);
        let operation = |id, call_time, op| Operation {
            client_id: Some(id),
            call_time,
            return_time: now(),
            op,
            metadata: None,
        };
        let converse = |id: u32| {
            let mut client = self.server.client();
            let mut rng = Rng::with_seed(seed * 100 + u64::from(id));
            // One client alone saves, so the file that it reads is its own.
            let saves = id == 0 && self.background == Background::EvictionAndSnapshots;
            let (mut history, mut files) = (History::new(), Vec::new());
            for turn in 0..REQUESTS_PER_CLIENT {
                let is_save = saves && turn < SAVES;
                let request = if is_save { Request::Save } else { self.draw(&mut rng) };
                let call_time = now();
                history.push(operation(id, call_time, (request, self.ask(&mut client, request))));
                if is_save {
                    files.push((turn, fs::read(self.dir.path().join("dump.rdb")).unwrap()));
                }
            }
            for (index, file) in files {
                assert_eq!(history[index].op.1, "OK");
                history[index].op.1 = load(&file);
            }
            history
        };
        thread::scope(|scope| {
            // A brief wait may find an element at once, or time out. These two are sure to block,
            // and to be served by another client's push.
            let mut threads = Vec::new();
            for (id, request) in (CLIENTS..).zip([Request::Move(0), Request::PopFromEither]) {
                let call_time = now();
                let mut waiter = control.see_blocked(self.server.client(), &wait(request, "0"));
                let mut op = move || (request, waiter.receive().to_string());
                threads.push(scope.spawn(move || vec![operation(id, call_time, op())]));
            }
            threads.extend((0..CLIENTS).map(|id| scope.spawn(move || converse(id))));
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        })
    }

    fn draw(&self, rng: &mut Rng) -> Request {
        let (unit, mut order) = (UNITS[rng.usize(..UNITS.len())], [0, 1, 2]);
        rng.shuffle(&mut order);
        let (either, value) = (rng.usize(..2), rng.i64(0..1 << 20));
        match rng.u8(..if self.background == Background::Nothing { 30 } else { 45 }) {
            0..2 => Request::Add(order[0]),
            2..7 => Request::ReadAll,
            7..10 => Request::WriteAll(value),
            10..14 => Request::ReadInTurn(unit, order),
            14..22 => Request::Transfer(unit, order[0], order[1]),
            // More is popped than pushed, so the lists are often empty.
            22 => Request::Push(either, value),
            23 => Request::PushToBoth(unit, either, value),
            24..26 => Request::Move(either),
            26..30 => Request::PopFromEither,
            30 => Request::Cache(either, value),
            31..35 => Request::ReadCached(either),
            35 => Request::AddToCached(unit, either),
            _ => Request::Fill(rng.usize(..FILLER_NAMES)),
        }
    }

    pub fn ask(&self, client: &mut Client, request: Request) -> String {
        let mut run = |unit, steps: &[Step]| {
            let is_split = self.flaw == Some(Flaw::Split(unit));
            let parts = steps.chunks(if is_split { 1 } else { steps.len() });
            array(parts.flat_map(|part| run_as_unit(client, unit, part)))
        };
        let line = match request {
            Request::ReadInTurn(unit, order) => {
                return run(unit, &order.map(|index| ("GET", COUNTERS[index], None)));
            }
            Request::Transfer(unit, from, to) => {
                return run(unit, &[("DECR", COUNTERS[from], None), ("INCR", COUNTERS[to], None)]);
            }
            Request::PushToBoth(unit, first, value) => {
                return run(unit, &[first, 1 - first].map(|at| ("RPUSH", LISTS[at], Some(value))));
            }
            Request::AddToCached(unit, index) => {
                let steps = [("INCR", None), ("EXPIRE", Some(9000)), ("GET", None)];
                return run(unit, &steps.map(|(name, number)| (name, CACHED[index], number)));
            }
            Request::Add(index) => format!("INCR {}", COUNTERS[index]),
            Request::ReadAll => format!("MGET {}", COUNTERS.join(" ")),
            Request::WriteAll(value) => {
                format!("MSET {}", COUNTERS.map(|key| format!("{key} {value}")).join(" "))
            }
            Request::Push(index, value) => format!("RPUSH {} {value}", LISTS[index]),
            Request::Move(_) | Request::PopFromEither => wait(request, BRIEF_WAIT_SECONDS),
            Request::Cache(index, value) => format!("SET {} {value} EX 9000", CACHED[index]),
            Request::ReadCached(index) => format!("GET {}", CACHED[index]),
            Request::Fill(id) => format!("SET filler{id} {} EX 9000", "x".repeat(FILLER_BYTES)),
            Request::Save if self.flaw == Some(Flaw::StaleSnapshot) => return "OK".to_owned(),
            Request::Save => "SAVE".to_owned(),
        };
        client.call(line).to_string()
    }
}

fn wait(request: Request, seconds: &str) -> String {
    match request {
        Request::Move(from) => {
            format!("BLMOVE {} {} LEFT RIGHT {seconds}", LISTS[from], LISTS[1 - from])
        }
        _ => format!("BLPOP {} {seconds}", LISTS.join(" ")),
    }
}

/// Returns the reply to each step.
fn run_as_unit(client: &mut Client, unit: Unit, steps: &[Step]) -> Vec<String> {
    let after =
        |gap: &str, number: Option<i64>| number.map_or(String::new(), |it| format!("{gap}{it}"));
    let mut eval = |declared: usize| {
        let call = |(index, &(name, _, number)): (usize, &Step)| {
            let key = match index.checked_sub(declared) {
                None => format!("KEYS[{}]", index + 1),
                Some(index) => format!("ARGV[{}]", index + 1),
            };
            format!("redis.call('{name}', {key}{})", after(", ", number))
        };
        let calls: Vec<String> = steps.iter().enumerate().map(call).collect();
        let keys: Vec<&str> = steps.iter().map(|step| step.1).collect();
        client.call(format!(
            "EVAL \"return {{{}}}\" {declared} {}",
            calls.join(", "),
            keys.join(" ")
        ))
    };
    let replies = match unit {
        Unit::Proved => eval(steps.len()),
        Unit::PartlyDeclared => eval(1),
        Unit::Undeclared => eval(0),
        Unit::Transaction => {
            let line = |&(name, key, number): &Step| format!("{name} {key}{}", after(" ", number));
            client.load(["MULTI".to_owned()].into_iter().chain(steps.iter().map(line)));
            client.call("EXEC")
        }
    };
    replies.items().iter().map(Value::to_string).collect()
}

/// The modelled keys, as a server finds them in this snapshot.
fn load(file: &[u8]) -> String {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("dump.rdb"), file).unwrap();
    let server = Embedded::start_in(&dir, "--shards 1 --save ''");
    let mut client = server.client();
    let [counters, cached] =
        [&COUNTERS[..], &CACHED].map(|keys| format!("MGET {}", keys.join(" ")));
    let [first, second] = LISTS.map(|key| format!("LRANGE {key} 0 -1"));
    array([counters, first, second, cached].map(|line| client.call(line).to_string()))
}
