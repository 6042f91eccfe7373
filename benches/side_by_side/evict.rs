//! Resident memory under a limit. When the sizes of values change, an allocator is left with
//! half-empty pages.

use std::{ops::Range, thread};

use crate::{
    Plan,
    measure::*,
    support::Client,
    table::{Row, Table},
    template::Template,
};

const MEMORY_LIMIT_BYTES: usize = 1 << 30;
/// What a request has besides its value, roughly.
const REQUEST_BYTES: f64 = 55.0;

/// The bytes of a value, and how many times the limit is sent.
type Phase = (Range<usize>, f64);

const SMALL: Phase = (8..256, 1.3);
const LARGE: Phase = (256..128 << 10, 2.0);
const PARTS: [(&str, &[Phase]); 3] = [
    ("Rising sizes: 8 B to 256 B, then 256 B to 128 KiB", &[SMALL, LARGE]),
    ("Falling sizes: 256 B to 128 KiB, then 8 B to 256 B", &[LARGE, SMALL]),
    ("Steady sizes: 16 B to 128 KiB", &[(16..128 << 10, 6.0)]),
];

pub fn over_the_limit(plan: &Plan) -> Table {
    let limit = plan.scaled(MEMORY_LIMIT_BYTES);
    let settings = format!("--maxmemory {limit} --maxmemory-policy allkeys-lru");
    let rows = |(label, phases): (&str, &[Phase])| {
        let servers = thread::scope(|scope| {
            // One at a time, as slower writes would be easier to keep up with. Only settling overlaps.
            let write = |program: &String| {
                let server = start(program, &settings);
                let write = |(seed, phase)| write_mixed(&mut server.client(), phase, limit, seed);
                let refused: usize = (0..).zip(phases).map(write).sum();
                scope.spawn(move || {
                    thread::sleep(TIME_TO_SETTLE);
                    let over_limit = |bytes| bytes / limit as f64;
                    [
                        over_limit(peak_resident(&server)),
                        over_limit(resident(&server)),
                        refused as f64,
                    ]
                })
            };
            join_all(plan.programs.iter().map(write).collect())
        });
        [(0, "peak"), (1, "settled"), (2, "writes refused")].map(|(at, name)| {
            Row::new(format!("{label}: {name}"), servers.iter().map(|it| it[at]).collect())
        })
    };
    let rows = PARTS.into_iter().filter(|part| plan.includes(part.0)).flat_map(rows).collect();
    Table { heading: "resident memory over `maxmemory`", rows, ..Table::default() }
}

/// Writes strings, some with a deadline, and hashes and lists. Returns how many writes were refused:
/// Redis refuses some although it has keys to evict.
fn write_mixed(client: &mut Client, (sizes, times): &Phase, limit: usize, seed: u64) -> usize {
    let mut writes = vec!["HSET # field @", "RPUSH # @", "SETEX # 9000 @"];
    writes.extend(["SET # @"; 5]);
    let template = writes.join("; ").replace('#', &format!("key:<0..{}>", usize::MAX));
    let template = template.replace('@', &format!("<text:{sizes:?}>"));
    let mean_bytes = sizes.len() as f64 / (sizes.end as f64 / sizes.start as f64).ln();
    let requests = times * limit as f64 / (mean_bytes + REQUEST_BYTES);
    let evicted = client.info_number("evicted_keys");
    let mut refused = 0;
    Template::new(&template, seed).send(client, requests as usize / writes.len(), |error| {
        assert!(error.starts_with("OOM"), "{error}");
        refused += 1;
    });
    assert!(client.info_number("evicted_keys") > evicted);
    refused
}
