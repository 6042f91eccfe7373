//! Finding keys by pattern.

use std::time::{Duration, Instant};

use crate::{Figures, figures, measure::*, support::Process, template::load};

pub fn whole_scans(program: &str) -> Figures {
    pinned(program, "", |server| {
        let mut client = server.client();
        fill(&mut client, token_names(MILLION));
        let (pages, rare) = timed(|| client.walk("SCAN", &format!("MATCH {RARE}")));
        let (_, rare_by_1000) = timed(|| client.walk("SCAN", &format!("MATCH {RARE} COUNT 1000")));
        assert!(pages.concat().len() >= 11);
        figures([
            ("Scan for 11 of 1M keys: calls", pages.len() as f64),
            ("Scan for 11 of 1M keys: ms", rare),
            ("The same with COUNT 1000: ms", rare_by_1000),
        ])
    })
}

/// What a scan pays for shards that hold next to nothing.
pub fn with_many_shards(program: &str) -> Figures {
    let server = start(program, &shards(program, 64));
    let (mut client, mut present) = (server.client(), 0);
    let row = |(label, keys, pattern, scans)| {
        fill(&mut client, token_names(keys).skip(present));
        present = keys;
        let options = format!("MATCH {pattern} COUNT 1000");
        let scan = |_| {
            let (pages, took) = timed(|| client.walk("SCAN", &options));
            assert!(pages.concat().len() >= 11);
            took
        };
        let took = median((0..scans).map(scan));
        (format!("Scan for 11 of {label} keys, COUNT 1000, 64 shards: ms"), took)
    };
    [
        ("1,000", 1000, "user_token_99*", 1001),
        ("20,000", 20_000, "user_token_1999*", 201),
        ("1M", MILLION, RARE, 7),
    ]
    .map(row)
    .into()
}

pub fn collections(program: &str) -> Figures {
    let row = |(write, scan): (&str, &str)| {
        pinned(program, "", |server| {
            let mut client = server.client();
            load(&mut client, write, MILLION);
            let [_, cpu] = cost(&server, || _ = client.walk(&format!("{scan} k"), "COUNT 1000"));
            (format!("{scan} of 1M, COUNT 1000: CPU ms"), cpu)
        })
    };
    [
        ("SADD k member_<id>", "SSCAN"),
        ("HSET k member_<id> <id>", "HSCAN"),
        ("ZADD k <id> member_<id>", "ZSCAN"),
    ]
    .map(row)
    .into()
}

pub fn beside_gets(program: &str) -> Figures {
    pinned(program, "", |server| {
        let mut client = server.client();
        fill(&mut client, token_names(MILLION));
        let waits = gets_beside(&server, || {
            let started = Instant::now();
            while started.elapsed() < Duration::from_secs(2) {
                client.walk("SCAN", &format!("MATCH {RARE} COUNT 1000"));
            }
        });
        figures([("GET beside endless scans: 99th percentile, ms", waits[waits.len() * 99 / 100])])
    })
}

pub fn keys_beside_gets(program: &str) -> Figures {
    let measure = |server: Process| {
        let mut client = server.client();
        fill(&mut client, token_names(2 * MILLION));
        let mut took = 0.0;
        let keys = || took = timed(|| client.call(format!("KEYS {RARE}"))).1;
        (slowest_get(&server, keys), took)
    };
    let (slowest, took) = measure(start(program, ""));
    figures([
        ("KEYS over 2M keys: ms", took),
        ("Slowest GET meanwhile: ms", slowest),
        ("The same, pinned", pinned(program, "", measure).0),
    ])
}
