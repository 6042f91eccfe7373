//! The usual load generators. On one core they are slower than a server, so what counts is the
//! server's processor time.

use std::process::Command;

use crate::{Figures, measure::*, support::run};

/// In its own order. It fills the list before each LRANGE, and that counts in those rows. The number
/// divides the count of requests.
const DEFAULT_SET: [(&str, usize); 19] = [
    ("ping_inline", 1),
    ("ping_mbulk", 1),
    ("set", 1),
    ("get", 1),
    ("incr", 1),
    ("lpush", 1),
    ("rpush", 1),
    ("lpop", 1),
    ("rpop", 1),
    ("sadd", 1),
    ("hset", 1),
    ("spop", 1),
    ("zadd", 1),
    ("zpopmin", 1),
    ("lrange_100", 10),
    ("lrange_300", 20),
    ("lrange_500", 40),
    ("lrange_600", 40),
    ("mset", 2),
];

pub fn redis_benchmark(program: &str) -> Figures {
    pinned(program, "", |server| {
        let mut figures = Figures::new();
        for (depth, requests) in [(1, 24_000), (32, 192_000)] {
            for (test, divisor) in DEFAULT_SET {
                let count = requests / divisor;
                let options =
                    format!("-p {} -t {test} -n {count} -P {depth} -r 100000 -q", server.port);
                let [_, cpu] = cost(&server, || {
                    _ = run(Command::new("redis-benchmark").args(options.split(' ')), b"")
                });
                figures.push((
                    format!("{}, pipeline {depth}: CPU ns", test.to_uppercase()),
                    cpu * 1e6 / count as f64,
                ));
            }
        }
        figures
    })
}

/// Its figures are missing if it is not installed.
pub fn memtier(program: &str) -> Figures {
    const PROGRAM: &str = "memtier_benchmark";
    let is_installed = Command::new(PROGRAM).arg("--version").output().is_ok();
    pinned(program, "", |server| {
        fill(&mut server.client(), token_names(MILLION));
        let row = |(depth, each): (usize, usize)| {
            let options = format!(
                "-s 127.0.0.1 -p {} -t 1 -c 50 -n {each} --pipeline {depth} -d 16 --key-prefix user_token_ --key-maximum 999999",
                server.port
            );
            let work = || _ = run(Command::new(PROGRAM).args(options.split(' ')), b"");
            let cpu = if is_installed { cost(&server, work)[1] } else { f64::NAN };
            (
                format!("memtier, 1 SET to 10 GETs, pipeline {depth}: CPU ns"),
                cpu * 1e6 / (50 * each) as f64,
            )
        };
        [(1, 2000), (32, 16_000)].map(row).into()
    })
}
