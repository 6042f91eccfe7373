//! From no keys to tens of millions.

use std::{thread, time::Duration};

use crate::{
    Figures, figures,
    load::{get, per_request, set},
    measure::*,
};

const MB: f64 = (1 << 20) as f64;

pub fn idle(program: &str) -> Figures {
    let server = start(program, "");
    let [wall, cpu] = cost(&server, || thread::sleep(Duration::from_secs(2)));
    figures([
        ("Empty: resident MB", resident(&server) / MB),
        ("Idle: % of a core", 100.0 * cpu / wall),
    ])
}

pub fn ten_million(program: &str) -> Figures {
    pinned(program, "", |server| {
        let mut client = server.client();
        let [small, large] = [(0, MILLION), (MILLION, 10 * MILLION)].map(|(present, keys)| {
            fill(&mut client, token_names(keys).skip(present));
            let scan = cost(&server, || _ = client.walk("SCAN", "MATCH nothing* COUNT 1000"))[1]
                / keys as f64;
            [
                scan,
                per_request(&server, MILLION, 32, get(keys))[1],
                per_request(&server, MILLION, 32, set(keys, VALUE))[1],
            ]
        });
        let row = |(index, name)| {
            (
                format!("{name}: CPU for each of 10M keys over that at 1M"),
                large[index] / small[index],
            )
        };
        ["Scan", "GET", "SET"].into_iter().enumerate().map(|it: (usize, &str)| row(it)).collect()
    })
}

/// Only Keysweep has the index. The peers scan with COUNT 1000.
pub fn prefix_index(program: &str) -> Figures {
    let is_ours = is_keysweep(program);
    let measure = |settings| {
        pinned(program, settings, |server| {
            let (mut client, empty, mut inserting) = (server.client(), resident(&server), 0.0);
            // Multiplying by a prime puts the names in no order.
            let scattered = |(first, end): (usize, usize)| {
                (0..end - first)
                    .map(move |id| format!("user_token_{}", first + id * 1_000_003 % (end - first)))
            };
            let [small, large] =
                [((0, 100_000), 9999), ((100_000, 10 * MILLION), 999_999)].map(|(ids, prefix)| {
                    inserting += cost(&server, || fill(&mut client, scattered(ids)))[1];
                    let scan = |_| {
                        timed(|| {
                            client.walk("SCAN", &format!("MATCH user_token_{prefix}* COUNT 1000"))
                        })
                    };
                    let mut scans: Vec<_> =
                        (0..if settings.is_empty() { 1 } else { 101 }).map(scan).collect();
                    scans.sort_by(|left, right| left.1.total_cmp(&right.1));
                    assert_eq!(scans[0].0.concat().len(), 11);
                    (scans[0].0.len() as f64, scans[scans.len() / 2].1)
                });
            [small.1, large.1, large.0, (resident(&server) - empty) / 1e7, inserting / 10.0]
        })
    };
    let plain = measure("");
    let best = if is_ours { measure("--prefix-index yes") } else { plain };
    let with_index = |index: usize| if is_ours { best[index] / plain[index] } else { f64::NAN };
    figures([
        ("A prefix with 11 of 100,000 keys: ms", best[0]),
        ("A prefix with 11 of 10M keys: ms", best[1]),
        ("The same: calls", best[2]),
        ("Memory with the index over that without", with_index(3)),
        ("CPU for a new key with the index over that without", with_index(4)),
    ])
}

pub fn up_and_down(program: &str) -> Figures {
    let rows = |(prefix, label): (&str, &str)| {
        pinned(program, "", |server| {
            let mut client = server.client();
            let names = || token_names(20 * MILLION).map(|name| format!("{prefix}{name}"));
            let mut peak = 0.0;
            let slowest = slowest_get(&server, || {
                fill(&mut client, names());
                peak = resident(&server);
                in_bulk(&mut client, names().map(|name| ["DEL".into(), name.into()]), ":1\r\n");
            });
            thread::sleep(Duration::from_secs(12));
            [
                (format!("Up to 20M keys {label} and down: slowest GET, ms"), slowest),
                ("Resident 12 s later: % of the peak".to_owned(), 100.0 * resident(&server) / peak),
            ]
        })
    };
    [("", "in all slots"), ("{tag}", "under one tag")].into_iter().flat_map(rows).collect()
}
