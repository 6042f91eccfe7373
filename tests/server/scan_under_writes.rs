//! The promises of a scan, over TCP, while other threads write.
//!
//! A name tells what may be said of it: `stay` entries are there throughout, `flux` entries come
//! and go, `gone` entries were deleted beforehand, and `dead` keys have expired.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    thread,
};

use fastrand::Rng;

use crate::support::{Client, Embedded, SetOnDrop, wait_until};

const STAYING: usize = 1500;
const MAX_IN_FLUX: usize = 6000;

#[derive(Clone, Copy, Debug)]
struct Subject {
    scan: &'static str,
    /// With `@` for the name.
    add: &'static str,
    remove: &'static str,
    prefix: &'static str,
    values_per_entry: usize,
}

#[rustfmt::skip]
const SUBJECTS: [Subject; 5] = [
    Subject { scan: "SCAN", add: "SET @ v", remove: "DEL", prefix: "", values_per_entry: 1 },
    Subject { scan: "SCAN", add: "SET @ v", remove: "DEL", prefix: "{tag}", values_per_entry: 1 },
    Subject { scan: "SSCAN c", add: "SADD c @", remove: "SREM c", prefix: "", values_per_entry: 1 },
    Subject { scan: "HSCAN c", add: "HSET c @ v", remove: "HDEL c", prefix: "", values_per_entry: 2 },
    Subject { scan: "ZSCAN c", add: "ZADD c 1 @", remove: "ZREM c", prefix: "", values_per_entry: 2 },
];

impl Subject {
    fn add(self, kind: &str, id: usize) -> String {
        self.add.replace('@', &format!("{}{kind}{id}", self.prefix))
    }

    fn remove(self, kind: &str, id: usize) -> String {
        format!("{} {}{kind}{id}", self.remove, self.prefix)
    }

    fn start_server(self, shards: usize) -> Embedded {
        let server = Embedded::start(&format!("--shards {shards} --hash-seed test"));
        let mut client = server.client();
        client.load((0..STAYING).map(|id| self.add("stay", id)));
        client.load((0..500).flat_map(|id| [self.add("gone", id), self.remove("gone", id)]));
        client.load((0..500).map(|id| format!("SET {}dead{id} v PX 1", self.prefix)));
        server.advance_clock(2);
        server
    }
}

/// Grows the tables to several times their size and shrinks them again, over and over.
fn write(subject: Subject, server: &Embedded, seed: u64, batches: &AtomicUsize, stop: &AtomicBool) {
    const BATCH: usize = 300;
    let (mut client, mut rng) = (server.client(), Rng::with_seed(seed));
    for first in (0..2 * MAX_IN_FLUX).step_by(BATCH).cycle() {
        if stop.load(Ordering::Relaxed) {
            return;
        }
        client.load((first..first + BATCH).map(|id| match id.checked_sub(MAX_IN_FLUX) {
            None => subject.add("flux", id),
            Some(id) => subject.remove("flux", id),
        }));
        client.load((0..20).map(|_| subject.add("stay", rng.usize(..STAYING))));
        if subject.scan == "SCAN" {
            let name = |id| format!("{}flux{id}", subject.prefix);
            client.load((0..20).map(|_| format!("PEXPIRE {} 1", name(rng.usize(..MAX_IN_FLUX)))));
            server.advance_clock(1);
        }
        batches.fetch_add(1, Ordering::Relaxed);
    }
}

/// Each call goes to any of the servers.
fn scan(subject: Subject, clients: &mut [Client], suffix: &str, batches: &AtomicUsize) {
    let mut rng = Rng::with_seed(1);
    let (mut cursor, mut seen) = (0, HashSet::new());
    loop {
        let count = [1, 7, 10, 60, 200][rng.usize(..5)];
        let options = format!("COUNT {count} MATCH *{suffix}");
        let page;
        (cursor, page) = clients[rng.usize(..clients.len())].page(subject.scan, cursor, &options);
        assert!(cursor < 1 << 46 && page.len() <= count * subject.values_per_entry);
        for name in page.into_iter().step_by(subject.values_per_entry) {
            assert!(name.ends_with(suffix) && !name.contains("gone") && !name.contains("dead"));
            assert!(seen.insert(name.clone()), "{name} came twice");
        }
        if cursor == 0 {
            break;
        }
        let before = batches.load(Ordering::Relaxed);
        wait_until("there are more writes", || batches.load(Ordering::Relaxed) > before);
    }
    check_complete(subject, &seen, suffix);
}

fn check_complete(subject: Subject, seen: &HashSet<String>, suffix: &str) {
    for name in (0..STAYING).map(|id| format!("{}stay{id}", subject.prefix)) {
        assert_eq!(seen.contains(&name), name.ends_with(suffix), "{name}");
    }
}

fn check(subject: Subject, shard_counts: [usize; 2]) {
    println!("{subject:?} on {shard_counts:?} shards");
    let servers = shard_counts.map(|shards| subject.start_server(shards));
    let (batches, stop) = (&AtomicUsize::new(0), &AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = SetOnDrop(stop);
        for (seed, server) in (1..).zip(&servers) {
            scope.spawn(move || write(subject, server, seed, batches, stop));
        }
        let mut clients = servers.each_ref().map(Embedded::client);
        scan(subject, &mut clients, "", batches);
        scan(subject, &mut clients, "7", batches);
        if subject.scan == "SCAN" {
            let names = clients[0].call("KEYS *").texts();
            let seen: HashSet<String> = names.iter().cloned().collect();
            assert_eq!(seen.len(), names.len());
            check_complete(subject, &seen, "");
        }
    });
}

#[test]
fn scans_are_exact_across_servers_with_one_and_three_shards() {
    SUBJECTS.into_iter().for_each(|subject| check(subject, [1, 3]));
}

#[test]
fn scans_are_exact_across_servers_with_eight_and_two_shards() {
    SUBJECTS.into_iter().for_each(|subject| check(subject, [8, 2]));
}
