//! How well eviction chooses: the misses of a cache that can hold about 4% of the keys.

use std::{
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{
    Figures,
    measure::*,
    support::{Client, Value},
};

const KEYS: usize = MILLION;
const ZIPF_EXPONENT: f64 = 0.99;
const MEMORY_LIMIT_BYTES: usize = 12 << 20;
const VALUE_BYTES: usize = 200;
/// Idle times are kept in seconds, so a server that was asked faster would tell keys apart less well.
const GETS_PER_SECOND: usize = 25_000;
const WARM_UP_GETS: usize = 8 * GETS_PER_SECOND;
const COUNTED_GETS: usize = 9 * GETS_PER_SECOND;
const PIPELINE_GETS: usize = 200;

/// Whether the key of this rank has the tag. The hottest has rank 0.
type IsTagged = fn(usize) -> bool;

const NAMINGS: [(&str, IsTagged); 4] = [
    ("plain names", |_| false),
    ("the hotter half under one tag", |rank| rank < KEYS / 2),
    ("the colder half under one tag", |rank| rank >= KEYS / 2),
    ("every other key under one tag", |rank| rank % 2 == 1),
];

struct Outcome {
    misses: usize,
    keys_held: i64,
    worst_lag: Duration,
}

pub fn miss_ratios(program: &str) -> Figures {
    let ranks = &zipf_ranks(WARM_UP_GETS + COUNTED_GETS);
    let caches = ["allkeys-lru", "allkeys-lfu"].map(|policy| {
        let settings = format!("--maxmemory {MEMORY_LIMIT_BYTES} --maxmemory-policy {policy}");
        NAMINGS.map(|(names, is_tagged)| {
            (
                format!("Misses in 10,000 GETs, {policy}, {names}"),
                start(program, &settings),
                is_tagged,
            )
        })
    });
    let caches = caches.as_flattened();
    let outcomes: Vec<Outcome> = thread::scope(|scope| {
        let users = caches.iter().map(|(_, server, is_tagged)| {
            scope.spawn(move || use_as_cache(server.client(), ranks, *is_tagged))
        });
        join_all(users.collect())
    });
    let share = |outcome: &Outcome| 10_000.0 * outcome.misses as f64 / COUNTED_GETS as f64;
    let labels = caches.iter().map(|(label, ..)| label.clone());
    let mut rows: Figures = labels.zip(outcomes.iter().map(share)).collect();
    rows.extend(crate::figures([
        (
            "Bytes of `maxmemory` for each key held",
            MEMORY_LIMIT_BYTES as f64 / outcomes[0].keys_held as f64,
        ),
        (
            "Furthest that a client fell behind its pace: ms",
            millis(outcomes.iter().map(|outcome| outcome.worst_lag).max().unwrap()),
        ),
    ]));
    rows
}

fn zipf_ranks(count: usize) -> Vec<usize> {
    let (mut total, mut rng) = (0.0, Rng::with_seed(1));
    let add_weight = |rank| {
        total += (rank as f64).powf(-ZIPF_EXPONENT);
        total
    };
    let sums: Vec<f64> = (1..=KEYS).map(add_weight).collect();
    let draw = |_| {
        let point = rng.f64() * total;
        sums.partition_point(|&sum| sum < point)
    };
    (0..count).map(draw).collect()
}

/// Gets each key, and sets those that were missing.
fn use_as_cache(mut client: Client, ranks: &[usize], is_tagged: IsTagged) -> Outcome {
    // Both forms are equally long, so they take the same memory.
    let name = |&rank: &usize| format!("{}{rank}", if is_tagged(rank) { "{tag}" } else { "user_" });
    let (started, mut misses, mut worst_lag) = (Instant::now(), 0, Duration::ZERO);
    for (sent, ranks) in (0..).step_by(PIPELINE_GETS).zip(ranks.chunks(PIPELINE_GETS)) {
        let due = Duration::from_secs_f64(sent as f64 / GETS_PER_SECOND as f64);
        worst_lag = worst_lag.max(started.elapsed().saturating_sub(due));
        thread::sleep(due.saturating_sub(started.elapsed()));

        let (mut names, mut gets) = (ranks.iter().map(name).collect::<Vec<_>>(), Vec::new());
        names.iter().for_each(|name| append_request(&mut gets, &["GET", name]));
        client.send(gets);
        names.retain(|_| match client.receive() {
            Value::Bulk(_) => false,
            Value::Null => true,
            reply => panic!("GET gave {reply}"),
        });
        if sent >= WARM_UP_GETS {
            misses += names.len();
        }
        let set = |name: String| ["SET".into(), name.into(), vec![b'x'; VALUE_BYTES]];
        in_bulk(&mut client, names.into_iter().map(set), "+OK\r\n");
    }
    assert!(client.info_number("evicted_keys") > 0);
    Outcome { misses, keys_held: client.call("DBSIZE").integer(), worst_lag }
}
