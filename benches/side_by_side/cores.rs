//! What a second event loop does to the cost of a request. Nothing is pinned, and the client shares
//! the cores, so the measure is the server's processor time.

use fastrand::Rng;

use crate::{
    Figures,
    load::{Pipeline, RATE_LIMITER, Request, exchange, get, set, token},
    measure::*,
    support::{Client, Process},
};

const CONNECTIONS: usize = 16;
const PIPELINE_REQUESTS: usize = 100;
/// The servers take turns at slices of about this length, so that noise strikes them alike.
const SLICE_MILLIS: f64 = 40.0;
const SLICES: usize = 13;
/// In a round, each connection sends one pipeline.
const WARM_UP_ROUNDS: usize = 10;
const MIN_SLICE_ROUNDS: usize = 4;
const LIMITED_USERS: usize = 100_000;
const TAGGED_KEYS: usize = 100_000;

pub fn one_loop_and_two(program: &str) -> Figures {
    [everyday(program), under_eviction(program)].concat()
}

fn everyday(program: &str) -> Figures {
    let mut rivals = Rivals::start(program, "--auto-aof-rewrite-percentage 0");
    let tagged = |name: &[u8]| [b"{tag}", name].concat();
    rivals.prepare(|client| fill(client, token_names(MILLION)));
    rivals.measure("GET", get(MILLION));
    rivals.measure("SET", set(MILLION, VALUE));
    rivals.measure("GET of one key", get(1));
    rivals.measure("INCR of one key", |_| vec!["INCR".into(), "counter".into()]);

    rivals
        .prepare(|client| fill(client, token_names(TAGGED_KEYS).map(|it| format!("{{tag}}{it}"))));
    rivals.measure("SET under one tag", |rng| {
        vec!["SET".into(), tagged(&token(rng, TAGGED_KEYS)), VALUE.into()]
    });
    rivals.measure_by_connection("LPUSH and BRPOP on two keys", queue);

    for (label, table, key_count) in
        [("A rate limiter script", "KEYS", "1"), ("That script with its key in ARGV", "ARGV", "0")]
    {
        let (source, mut hash) = (RATE_LIMITER.replace("KEYS", table), String::new());
        rivals.prepare(|client| hash = client.call_with(&["SCRIPT", "LOAD", &source]).text());
        rivals.measure(label, |rng| {
            let key = format!("limit_{key_count}_{}", rng.usize(..LIMITED_USERS));
            ["EVALSHA", &hash, key_count, &key].map(Vec::from).into()
        });
    }

    rivals.prepare(|client| {
        client.check("CONFIG SET appendonly yes", "OK");
        client.wait_for_jobs();
    });
    rivals.measure("SET with the append-only file", set(MILLION, VALUE));
    rivals.figures
}

/// Each loop has both consumers and producers. In this order, the client never waits for a
/// consumer while more pops than pushes have been sent.
fn queue(rng: &mut Rng, connection: usize) -> Request {
    const QUEUES: [&str; 2] = ["urgent_jobs", "jobs"];
    match connection % 4 {
        0 | 3 => ["BRPOP", QUEUES[0], QUEUES[1], "0"].map(Vec::from).into(),
        _ => vec!["LPUSH".into(), QUEUES[rng.usize(..2)].into(), VALUE.into()],
    }
}

fn under_eviction(program: &str) -> Figures {
    const VALUE: [u8; 64] = [b'x'; 64];
    let new_key = |rng: &mut Rng| ["SET".into(), token(rng, usize::MAX), VALUE.into()];
    let mut rivals = Rivals::start(program, "--maxmemory 60mb --maxmemory-policy allkeys-lru");
    let mut rng = rivals.rng.fork();
    rivals.prepare(|client| {
        while client.info_number("evicted_keys") == 0 {
            in_bulk(client, (0..20_000).map(|_| new_key(&mut rng)), "+OK\r\n");
        }
    });
    rivals.measure("SET of new keys under eviction", |rng| new_key(rng).into());
    rivals.figures
}

/// Keysweep with one loop and with two, or a peer alone.
struct Rivals {
    servers: Vec<Loaded>,
    rng: Rng,
    figures: Figures,
}

impl Rivals {
    fn start(program: &str, settings: &str) -> Self {
        let most_loops = if is_keysweep(program) { 2 } else { 1 };
        let server = |loops| {
            let process = start(program, &format!("{} {settings}", shards(program, loops)));
            Loaded { clients: [(); CONNECTIONS].map(|()| process.client()), process }
        };
        let servers = (1..=most_loops).map(server).collect();
        Self { servers, rng: Rng::with_seed(1), figures: Figures::new() }
    }

    fn prepare(&mut self, mut work: impl FnMut(&mut Client)) {
        self.servers.iter().for_each(|server| work(&mut server.process.client()));
    }

    fn measure(&mut self, label: &str, request: impl Fn(&mut Rng) -> Request) {
        self.measure_by_connection(label, |rng, _| request(rng));
    }

    fn measure_by_connection(&mut self, label: &str, request: impl Fn(&mut Rng, usize) -> Request) {
        // For each server: the milliseconds that passed, and those of its processor time.
        let mut slice = |rounds: usize| -> Vec<[f64; 2]> {
            let pipeline = |turn| {
                Pipeline::of(PIPELINE_REQUESTS, || request(&mut self.rng, turn % CONNECTIONS))
            };
            let pipelines: Vec<Pipeline> = (0..rounds * CONNECTIONS).map(pipeline).collect();
            self.servers.iter_mut().map(|server| server.cost_of(&pipelines)).collect()
        };
        let slowest = slice(WARM_UP_ROUNDS).iter().map(|cost| cost[0]).fold(0.0, f64::max);
        let rounds =
            MIN_SLICE_ROUNDS.max((WARM_UP_ROUNDS as f64 * SLICE_MILLIS / slowest) as usize);
        let slices: Vec<_> = (0..SLICES).map(|_| slice(rounds)).collect();

        let (requests, last) = (rounds * CONNECTIONS * PIPELINE_REQUESTS, self.servers.len() - 1);
        let nanos = |at: usize| median(slices.iter().map(|it| it[at][1])) * 1e6 / requests as f64;
        let ratio = median(slices.iter().map(|it| it[last][1] / it[0][1]));
        // A peer's one figure stands in both rows, so that each has something to be compared with.
        self.figures.extend([
            (format!("{label}, one loop: CPU ns"), nanos(0)),
            (format!("{label}, two loops: CPU ns"), nanos(last)),
            (
                format!("{label}: CPU of two loops over one"),
                if last > 0 { ratio } else { f64::NAN },
            ),
        ]);
    }
}

/// A server and the connections that load it.
struct Loaded {
    process: Process,
    clients: [Client; CONNECTIONS],
}

impl Loaded {
    fn cost_of(&mut self, pipelines: &[Pipeline]) -> [f64; 2] {
        cost(&self.process, || exchange(&mut self.clients, pipelines))
    }
}
