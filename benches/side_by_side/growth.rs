//! From no keys to tens of millions.

use std::{thread, time::Duration};

use crate::{
    Figures, Plan, figures,
    load::{get, per_request, set},
    measure::*,
    table::Table,
    template::load,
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
                per_request(&server, MILLION, 32, get(keys)),
                per_request(&server, MILLION, 32, set(keys, VALUE)),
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

pub fn up_and_down(plan: &Plan) -> Table {
    // Deleting several keys at a time is quicker, and leaves a server less time to tidy up.
    const KEYS_PER_DEL: usize = 10;
    let keys = plan.scaled(20 * MILLION);
    let rows = |program: &str, (prefix, label): (&str, &str)| {
        pinned(program, "", |server| {
            let (mut client, name) = (server.client(), format!("{prefix}user_token_"));
            let set = format!("SET {name}<id> <text:16>");
            let up = slowest_get(&server, || load(&mut client, &set, keys));
            // The names with each last digit.
            let names: String = (0..KEYS_PER_DEL).map(|at| format!(" {name}<id+1>{at}")).collect();
            let down = slowest_get(&server, || {
                load(&mut client, &format!("DEL {name}<id>"), KEYS_PER_DEL);
                load(&mut client, &format!("DEL{names}"), keys / KEYS_PER_DEL);
            });
            client.check("DBSIZE", "0");
            thread::sleep(TIME_TO_SETTLE);
            let (peak, left) = (peak_resident(&server), resident(&server));
            [
                ("slowest GET on the way up, ms", up),
                ("slowest GET on the way down, ms", down),
                ("peak resident MB", peak / MB),
                ("resident once settled, MB", left / MB),
                ("resident once settled, % of the peak", 100.0 * left / peak),
            ]
            .map(|(name, figure)| (format!("{label}: {name}"), figure))
        })
    };
    let parts = [("", "In all slots"), ("{tag}", "Under one tag")];
    let chosen = || parts.into_iter().filter(|part| plan.includes(part.1));
    let figures = |program: &String| chosen().flat_map(|part| rows(program, part)).collect();
    let figures: Vec<Figures> = plan.programs.iter().map(figures).collect();
    Table { heading: "up to 20M keys and down to none", ..Table::of(&figures) }
}
