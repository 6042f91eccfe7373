//! Concurrent clients see one order of all commands, as the Porcupine checker judges it.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicI64, Ordering},
    thread,
};

use fastrand::Rng;
use porcupine_rs::{Model, Operation, check_operations};

use crate::support::*;

/// With four shards, each of these lies in another.
const COUNTERS: [&str; 3] = ["{a}n", "{b}n", "{c}n"];
const LISTS: [&str; 2] = ["{a}l", "{d}l"];
const TRANSFER: &str = "redis.call('DECR', KEYS[1]) return redis.call('INCR', ARGV[1])";

#[derive(Clone, Copy, Debug)]
enum Request {
    Add(usize),
    ReadAll,
    WriteAll(i64),
    TransferInMulti(usize, usize),
    /// The second key is not declared.
    TransferInScript(usize, usize),
    Push(usize, i64),
    Move(usize),
    PopFromEither,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Data {
    counters: [i64; 3],
    lists: [VecDeque<i64>; 2],
}

impl Data {
    /// Returns the reply.
    fn apply(&mut self, request: Request) -> String {
        let Self { counters, lists } = self;
        let mut add = |index: usize, amount| {
            counters[index] += amount;
            counters[index]
        };
        match request {
            Request::Add(index) => add(index, 1).to_string(),
            Request::TransferInMulti(from, to) => format!("[{} {}]", add(from, -1), add(to, 1)),
            Request::TransferInScript(from, to) => (add(from, -1), add(to, 1)).1.to_string(),
            Request::ReadAll => format!("[{}]", counters.map(|it| format!("\"{it}\"")).join(" ")),
            Request::WriteAll(value) => {
                *counters = [value; 3];
                "OK".to_owned()
            }
            Request::Push(index, value) => {
                lists[index].push_back(value);
                lists[index].len().to_string()
            }
            Request::Move(from) => {
                let moved =
                    lists[from].pop_front().inspect(|&value| lists[1 - from].push_back(value));
                moved.map_or("nil-array".to_owned(), |value| format!("\"{value}\""))
            }
            Request::PopFromEither => {
                let popped =
                    (0..2).find_map(|index| Some((LISTS[index], lists[index].pop_front()?)));
                popped.map_or("nil-array".to_owned(), |(name, value)| {
                    format!("[\"{name}\" \"{value}\"]")
                })
            }
        }
    }
}

#[derive(Clone, Debug)]
struct Server;

impl Model for Server {
    type State = Data;
    type Op = (Request, String);
    type Metadata = ();

    fn init() -> Data {
        Data::default()
    }

    /// A wait that has timed out promises nothing, and must have taken nothing.
    fn step(state: &Data, (request, reply): &Self::Op) -> (bool, Data) {
        let mut next = state.clone();
        (reply == "nil-array" || next.apply(*request) == *reply, next)
    }
}

fn send(client: &mut Client, request: Request, is_atomic: bool) -> String {
    let [a, b, c] = COUNTERS;
    let line = match request {
        Request::Add(index) => format!("INCR {}", COUNTERS[index]),
        Request::ReadAll => format!("MGET {a} {b} {c}"),
        Request::WriteAll(value) => format!("MSET {a} {value} {b} {value} {c} {value}"),
        Request::TransferInMulti(from, to) => {
            let steps = [format!("DECR {}", COUNTERS[from]), format!("INCR {}", COUNTERS[to])];
            if !is_atomic {
                return Value::Array(steps.map(|step| client.call(step)).into()).to_string();
            }
            client.load(["MULTI".to_owned()].into_iter().chain(steps));
            "EXEC".to_owned()
        }
        Request::TransferInScript(from, to) => {
            format!("EVAL \"{TRANSFER}\" 1 {} {}", COUNTERS[from], COUNTERS[to])
        }
        Request::Push(index, value) => format!("RPUSH {} {value}", LISTS[index]),
        Request::Move(from) => {
            format!("BLMOVE {} {} LEFT RIGHT 0.002", LISTS[from], LISTS[1 - from])
        }
        Request::PopFromEither => format!("BLPOP {} {} 0.002", LISTS[0], LISTS[1]),
    };
    client.call(line).to_string()
}

fn record(server: &Embedded, seed: u64, is_atomic: bool) -> Vec<Operation<Server>> {
    let (mut control, time) = (server.client(), AtomicI64::new(0));
    control.check("FLUSHALL", "OK");
    send(&mut control, Request::WriteAll(0), true);
    let converse = |id: u32| {
        let (mut client, mut rng) = (server.client(), Rng::with_seed(seed * 100 + u64::from(id)));
        let call = |_| {
            let (from, to, list, value) =
                (rng.usize(..3), rng.usize(..3), rng.usize(..2), rng.i64(0..1 << 20));
            let request = match rng.u8(..20) {
                0..2 => Request::Add(from),
                2..7 => Request::ReadAll,
                7..10 => Request::WriteAll(value),
                10..13 => Request::TransferInMulti(from, to),
                13..15 => Request::TransferInScript(from, to),
                15..17 => Request::Push(list, value),
                17 => Request::Move(list),
                _ => Request::PopFromEither,
            };
            let call_time = time.fetch_add(1, Ordering::SeqCst);
            let op = (request, send(&mut client, request, is_atomic));
            Operation {
                client_id: Some(id),
                call_time,
                return_time: time.fetch_add(1, Ordering::SeqCst),
                op,
                metadata: None,
            }
        };
        (0..300).map(call).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..5).map(|id| scope.spawn(move || converse(id))).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

#[test]
fn histories_across_shards_are_linearizable() {
    let server = Embedded::start("--shards 4");
    for seed in 0..20 {
        let history = record(&server, seed, true);
        assert!(check_operations(&history), "with the seed {seed}: {history:?}");
    }
}

/// Without MULTI, no lock is held from one half of a transfer to the other.
#[test]
fn the_checker_notices_a_missing_lock() {
    let (server, mut seeds) = (Embedded::start("--shards 4"), 0..);
    wait_until("a history fails", || {
        !check_operations(&record(&server, seeds.next().unwrap(), false))
    });
}
