//! Finding keys by pattern.

use crate::{Figures, measure::*, support::Process};

/// Eleven of the first million names start like this.
const RARE: &str = "user_token_99999*";

pub fn whole_scans(program: &str) -> Figures {
    let server = start(program, "");
    let mut client = server.client();
    let empty = resident(&server);
    fill(&mut client, token_names(MILLION));
    let bytes_per_key = (resident(&server) - empty) / MILLION as f64;
    let (pages, rare) = timed(|| client.walk("SCAN", &format!("MATCH {RARE}")));
    let (_, rare_by_1000) = timed(|| client.walk("SCAN", &format!("MATCH {RARE} COUNT 1000")));
    assert!(pages.concat().len() >= 11);
    vec![
        ("11 matches in 1M keys: calls", pages.len() as f64),
        ("11 matches in 1M keys: ms", rare),
        ("The same with COUNT 1000: ms", rare_by_1000),
        ("1M keys: resident bytes per key", bytes_per_key),
    ]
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
    vec![
        ("KEYS over 2M keys: ms", took),
        ("Slowest GET meanwhile: ms", slowest),
        ("The same, pinned", pinned(program, "", measure).0),
    ]
}
