//! Snapshots.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use fastrand::Rng;
use tempfile::TempDir;

use crate::{
    Figures,
    measure::*,
    support::{Process, SetOnDrop},
};

const ENTRIES: usize = 10 * MILLION;

pub fn many_keys(program: &str) -> Figures {
    let write = |id| format!("SET user_token_{id} 0123456789abcdef");
    let labels = [
        "10M keys: SAVE, ms",
        "10M keys: start and load, ms",
        "BGSAVE under SETs: rise in memory, %",
        "Slowest GET meanwhile: ms",
        "Of which a fork: ms",
    ];
    labels
        .map(String::from)
        .into_iter()
        .zip(save_and_load(program, write, |rng| write(rng.usize(..ENTRIES))))
        .collect()
}

pub fn one_huge_set(program: &str) -> Figures {
    let change = |rng: &mut Rng| {
        format!("{} set member_{}", ["SADD", "SREM"][rng.usize(..2)], rng.usize(..2 * ENTRIES))
    };
    let labels = [
        "A set of 10M: SAVE, ms",
        "A set of 10M: start and load, ms",
        "BGSAVE under SADD and SREM on it: rise in memory, %",
        "Slowest GET meanwhile: ms",
        "Of which a fork: ms",
    ];
    labels
        .map(String::from)
        .into_iter()
        .zip(save_and_load(program, |id| format!("SADD set member_{id}"), change))
        .collect()
}

fn save_and_load(
    program: &str,
    fill: impl Fn(usize) -> String,
    write: impl Fn(&mut Rng) -> String + Sync,
) -> [f64; 5] {
    let dir = TempDir::new().unwrap();
    let settings = base_settings(program);
    let server = Process::start_in(&dir, program, settings);
    let mut client = server.client();
    client.load((0..ENTRIES).map(fill));
    let save = timed(|| client.check("SAVE", "OK")).1;

    let is_done = AtomicBool::new(false);
    let (before, mut peak) = (resident(&server), 0.0);
    let slowest = thread::scope(|scope| {
        let _stop = SetOnDrop(&is_done);
        scope.spawn(|| {
            let (mut writer, mut rng) = (server.client(), Rng::with_seed(1));
            while !is_done.load(Ordering::Relaxed) {
                writer.load((0..200).map(|_| write(&mut rng)));
            }
        });
        slowest_get(&server, || {
            client.call("BGSAVE");
            while client.info("rdb_bgsave_in_progress") == "1" {
                peak = resident(&server).max(peak);
                thread::sleep(Duration::from_millis(20));
            }
        })
    });
    let mut reported = |field| client.info(field).parse::<f64>().unwrap_or(0.0);
    // The pages that a fork has copied are not in the parent's own figure.
    let rise = 100.0 * (peak + reported("rdb_last_cow_size") - before) / before;
    let fork = reported("latest_fork_usec") / 1000.0;
    drop(server);
    let load = timed(|| Process::start_in(&dir, program, settings)).1;
    [save, load, rise, slowest, fork]
}
