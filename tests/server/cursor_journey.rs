//! One scan, across a restart with another shard count and then onto a promoted replica.

use tempfile::TempDir;

use crate::support::*;

const ENTRIES: usize = 20_000;

fn journey(scan: &str, add: fn(String) -> String, settings: &str) {
    let dir = TempDir::new().unwrap();
    let (mut cursor, mut seen) = (0, Vec::new());
    let mut take_pages = |client: &mut Client, pages: usize, leg: &str| {
        for page in 0..pages {
            client.load((0..200).map(|id| add(format!("{leg}{page}-{id}"))));
            let names;
            (cursor, names) = client.page(scan, cursor, "COUNT 700");
            seen.extend(names);
            if cursor == 0 {
                return true;
            }
        }
        false
    };

    let first = Process::start_in(&dir, Process::KEYSWEEP, &format!("{settings} --shards 3"));
    first.client().load((0..ENTRIES).map(|id| add(format!("stay{id}"))));
    assert!(!take_pages(&mut first.client(), 10, "first"));
    if !settings.contains("appendonly") {
        first.client().check("SAVE", "OK");
    }
    drop(first);
    // The data files must do by themselves.
    std::fs::remove_file(dir.path().join("dump.rdb.seed")).unwrap();

    let second = Process::start_in(&dir, Process::KEYSWEEP, &format!("{settings} --shards 8"));
    assert!(!take_pages(&mut second.client(), 10, "second"));
    let third = Embedded::start(&format!("--shards 5 --replicaof 127.0.0.1 {}", second.port));
    third.client().catch_up_with(&mut second.client());
    drop(second);
    third.client().check("REPLICAOF NO ONE", "OK");
    assert!(take_pages(&mut third.client(), usize::MAX, "third"));

    seen.sort();
    assert!(seen.windows(2).all(|pair| pair[0] != pair[1]), "an entry came twice");
    assert_eq!(seen.iter().filter(|name| name.contains("stay")).count(), ENTRIES);
}

fn journeys(settings: &str) {
    journey("SCAN", |name| format!("SET {name} v"), settings);
    journey("SCAN", |name| format!("SET {{tag}}{name} v"), settings);
    journey("SSCAN set", |name| format!("SADD set {name}"), settings);
}

#[test]
fn each_entry_comes_once_from_a_snapshot() {
    journeys("");
}

#[test]
fn each_entry_comes_once_from_the_log_alone() {
    journeys("--save '' --appendonly yes");
}
