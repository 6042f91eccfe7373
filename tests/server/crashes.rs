//! SIGKILL at random moments, under writes, saves and rewrites.

use std::{
    io::{self, Write},
    sync::atomic::{AtomicI64, Ordering},
    thread,
};

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

const WRITERS: usize = 4;
const ROUNDS: usize = 15;

/// Each transaction counts itself in three keys of its writer's, and churns a fourth.
fn write(mut client: Client, writer: usize, acknowledged: &AtomicI64) -> io::Result<()> {
    loop {
        let filler = acknowledged.load(Ordering::Relaxed) % 3000;
        let transaction = format!(
            "MULTI\r\nINCR count{writer}\r\nSET filler{filler} {writer:0999}\r\nHINCRBY hash {writer} 1\r\n\
             RPUSH list{writer} item\r\nEXEC\r\n"
        );
        client.socket().write_all(transaction.as_bytes())?;
        (0..5).try_for_each(|_| client.try_receive().map(drop))?;
        acknowledged.store(client.try_receive()?.items()[0].integer(), Ordering::Relaxed);
    }
}

fn ask_for_jobs(mut client: Client, seed: u64) -> io::Result<()> {
    let mut rng = Rng::with_seed(seed);
    loop {
        client.try_call(["BGSAVE", "BGREWRITEAOF", "SAVE"][rng.usize(..3)])?;
    }
}

fn count_of(client: &mut Client, writer: usize) -> i64 {
    let reads =
        [format!("GET count{writer}"), format!("HGET hash {writer}"), format!("LLEN list{writer}")];
    let counts = reads.map(|read| {
        Some(client.call(read)).filter(|it| *it != Value::Null).map_or(0, |it| it.integer())
    });
    assert_eq!(counts, [counts[0]; 3], "a transaction is torn");
    counts[0]
}

fn crash_repeatedly(settings: &str, keeps_acknowledged: bool) {
    let (dir, mut rng) = (TempDir::new().unwrap(), Rng::with_seed(1));
    let acknowledged: [AtomicI64; WRITERS] = Default::default();
    let total = || acknowledged.iter().map(|count| count.load(Ordering::Relaxed)).sum::<i64>();
    let mut recovered = 0;
    for _ in 0..ROUNDS {
        let mut server = Process::start_in(
            &dir,
            Process::KEYSWEEP,
            &format!("{settings} --shards {}", rng.u32(1..6)),
        );
        for (writer, acknowledged) in acknowledged.iter().enumerate() {
            let count = count_of(&mut server.client(), writer);
            let unanswered = count - acknowledged.swap(count, Ordering::Relaxed);
            assert!(unanswered <= 1 && (unanswered >= 0 || !keeps_acknowledged), "{unanswered}");
        }
        recovered = total();
        let (moment, seed) = (recovered + rng.i64(1..1500), rng.u64(..));
        thread::scope(|scope| {
            for (writer, acknowledged) in acknowledged.iter().enumerate() {
                let client = server.client();
                scope.spawn(move || write(client, writer, acknowledged));
            }
            let client = server.client();
            scope.spawn(move || ask_for_jobs(client, seed));
            wait_until("the moment has come", || total() >= moment);
            server.kill();
        });
    }
    assert!(recovered > 0);
}

#[test]
fn with_always_no_acknowledged_write_is_lost() {
    crash_repeatedly("--appendonly yes --appendfsync always", true);
}

/// The kernel outlives the process, and has every write before its reply leaves.
#[test]
fn nor_is_one_with_the_other_policies() {
    crash_repeatedly("--appendonly yes --appendfsync everysec", true);
    crash_repeatedly("--appendonly yes --appendfsync no", true);
}

#[test]
fn with_snapshots_alone_no_transaction_is_torn() {
    crash_repeatedly("", false);
}
