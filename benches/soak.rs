//! Keeps a server under mixed load from 5,000 connections, and then checks it.
//!
//! ```text
//! ulimit -n 20000; cargo bench --bench soak -- [MINUTES]
//! ```
//!
//! It fails on any error reply, if memory is still rising in the second half, or if the replica ends
//! with other data.

#[path = "../tests/support/mod.rs"]
mod support;

use std::{
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use support::{Client, Process, Value};

const CONNECTIONS: usize = 5000;
/// This many of them scan.
const SCANNERS: usize = 20;
/// The second half's peak may be this much above the first's.
const MAX_RISE: f64 = 1.1;

/// `#` is an id, and `@` a value.
const REQUESTS: [&str; 21] = [
    "GET s#",
    "GET s#",
    "MGET s# s# s#",
    "SET s# @",
    "SET s# @ PX 2000",
    "MSET s# @ s# @",
    "INCR n#",
    "UNLINK s# h#",
    "HSET h# f# @",
    "HGETALL h#",
    "RPUSH l# @ @",
    "LMOVE l# l# LEFT RIGHT",
    "BLPOP l# l# 0.001",
    "SADD e# # #",
    "SPOP e#",
    "ZADD z# # m#",
    "PEXPIRE z# 5000",
    "XADD x# MAXLEN 5 * f @",
    "PFADD p# #",
    "PUBLISH c# @",
    "EVAL return(redis.call('incr',KEYS[1])) 1 n#",
];

fn request(rng: &mut Rng) -> Vec<u8> {
    let form = REQUESTS[rng.usize(..REQUESTS.len())];
    let mut word = |word: &str| match word {
        "@" => "v".repeat(1 << rng.u8(2..10)),
        _ => word.replace('#', &rng.u32(..100_000).to_string()),
    };
    support::encode(&form.split(' ').map(&mut word).collect::<Vec<_>>())
}

/// Each client sends one request, or a transaction of two.
fn round(clients: &mut [Client], cursors: &mut [u64], rng: &mut Rng) -> usize {
    let (scanners, others) = clients.split_at_mut(SCANNERS);
    for some in others.chunks_mut(500) {
        let mut send = |client: &mut Client| {
            let is_transaction = rng.u8(..20) == 0;
            let parts = if is_transaction {
                vec!["MULTI\r\n".into(), request(rng), request(rng), "EXEC\r\n".into()]
            } else {
                vec![request(rng)]
            };
            client.send(parts.concat());
            parts.len()
        };
        let counts: Vec<usize> = some.iter_mut().map(&mut send).collect();
        for (client, count) in some.iter_mut().zip(counts) {
            for reply in (0..count).map(|_| client.receive()) {
                let parts = if let Value::Array(parts) = &reply {
                    &parts[..]
                } else {
                    std::slice::from_ref(&reply)
                };
                assert!(!parts.iter().any(|part| matches!(part, Value::Error(_))), "{reply}");
            }
        }
    }
    for (index, (client, cursor)) in scanners.iter_mut().zip(cursors).enumerate() {
        *cursor = client
            .page("SCAN", *cursor, ["COUNT 100", "MATCH h77*", "TYPE zset MINLEN 2"][index % 3])
            .0;
    }
    clients.len()
}

fn main() {
    let minutes = std::env::args().find_map(|arg| arg.parse().ok()).unwrap_or(20.0);
    let length = Duration::from_secs_f64(60.0 * minutes);
    let common = "--enable-debug-command local --prefix-index yes --repl-backlog-size 4mb";
    let settings = format!(
        "{common} --maxmemory 48mb --maxmemory-policy allkeys-lru --save 20 1 --appendonly yes"
    );
    let primary = Process::start(Process::KEYSWEEP, &settings);
    let replica = Process::start(
        Process::KEYSWEEP,
        &format!("{common} --save '' --replicaof 127.0.0.1 {}", primary.port),
    );
    let (mut control, mut follower) = (primary.client(), replica.client());
    let mut clients: Vec<Client> = (0..CONNECTIONS).map(|_| primary.client()).collect();

    let (started, mut rng, mut cursors) = (Instant::now(), Rng::with_seed(1), [0; SCANNERS]);
    let (mut peaks, mut requests, mut cuts) = ([[0; 4]; 2], 0, 0);
    while let quarter @ 0..4 = (4 * started.elapsed().as_millis() / length.as_millis()) as usize {
        requests += round(&mut clients, &mut cursors, &mut rng);
        for (peaks, client) in peaks.iter_mut().zip([&mut control, &mut follower]) {
            peaks[quarter] = peaks[quarter].max(client.info_number("used_memory_rss") >> 20);
        }
        if started.elapsed().as_secs() / 10 > cuts {
            cuts += 1;
            control.call("CLIENT KILL TYPE replica");
            if cuts % 4 == 0 {
                control.check("DEBUG CHANGE-REPL-ID", "OK");
            }
        }
        // This leaves the machine time for the saves and the replica.
        thread::sleep(Duration::from_millis(100));
    }

    support::wait_until("every deadline has passed", || control.info("db0").contains("expires=0,"));
    follower.catch_up_with(&mut control);
    println!("{requests} requests in {minutes} minutes. Peak resident MB by quarter: {peaks:?}");
    for field in [
        "evicted_keys",
        "expired_keys",
        "rdb_saves",
        "aof_rewrites",
        "sync_full",
        "sync_partial_ok",
        "db0",
    ] {
        println!("{field}: {}", control.info(field));
    }
    assert_eq!(follower.call("DEBUG DIGEST"), control.call("DEBUG DIGEST"));
    assert_eq!(
        [control.info("total_error_replies"), control.info("rdb_last_bgsave_status")],
        ["0", "ok"]
    );
    for [first, second, third, fourth] in peaks {
        assert!(
            third.max(fourth) as f64 <= MAX_RISE * first.max(second) as f64,
            "memory is rising"
        );
    }
}
