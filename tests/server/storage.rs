//! How values are kept: sparse pages, compression, and collections that are packed beyond the settings.

use std::{collections::BTreeSet, fs};

use tempfile::TempDir;

use crate::support::*;

const MB: u64 = 1 << 20;

#[test]
fn data_leaves_sparse_pages_once_that_is_turned_on_and_stays_whole() {
    let server = Process::start(Process::KEYSWEEP, "--save '' --activedefrag no");
    let mut client = server.client();
    let value = |id: usize| format!("{id:08}").repeat(250);
    client.load((0..40_000).map(|id| format!("SET {id} {}", value(id))));
    client.load((0..40_000).filter(|id| id % 10 > 0).map(|id| format!("DEL {id}")));
    client.check("MEMORY PURGE", "OK");
    let sparse = client.info_number("used_memory_rss");
    assert_eq!(client.info_number("active_defrag_hits"), 0);

    client.check("CONFIG SET activedefrag yes", "OK");
    wait_until("it has shrunk", || client.info_number("used_memory_rss") < sparse - 40 * MB);
    assert!(client.info_number("active_defrag_hits") > 2000);
    assert!((0..40_000).step_by(10).all(|id| client.call(format!("GET {id}")).text() == value(id)));
}

#[test]
fn rdbcompression_decides_the_size_of_snapshots_and_payloads() {
    let (dir, text) = (TempDir::new().unwrap(), "all work and no play ".repeat(100));
    let [compressed, plain] = ["yes", "no"].map(|setting| {
        let server = Embedded::start_in(&dir, "--save ''");
        let mut client = server.client();
        client.check(format!("CONFIG SET rdbcompression {setting}"), "OK");
        client.call_with(&["MSET", "flat", &text, "shared", &text.repeat(20)]);
        client.call_with(&["HSET", "hash", "field", &text]);
        client.check("SAVE", "OK");
        let saved = contents(&mut client);
        let Value::Bulk(payload) = client.call("DUMP flat") else { panic!("it has a payload") };
        client.call_with(&[&b"RESTORE"[..], b"copy", b"0", &payload]);
        assert_eq!(client.call("GET copy").text(), text);
        drop(server);
        assert_same_data(&contents(&mut Embedded::start_in(&dir, "--save ''").client()), &saved);
        [fs::read(dir.path().join("dump.rdb")).unwrap().len(), payload.len()]
    });
    assert!(compressed[0] < 2000 && compressed[1] < 100, "{compressed:?}");
    assert!(plain[0] > 22 * text.len() && plain[1] > text.len(), "{plain:?}");
}

#[test]
fn a_small_collection_with_a_long_member_is_scanned_as_a_table_is() {
    let server = Embedded::start("");
    let mut client = server.client();
    let names: BTreeSet<String> = (0..20).map(|id| format!("{id}{}", "x".repeat(4 * id))).collect();
    for (key, add, scan, encoding) in [
        ("set", "SADD set #", "SSCAN set", "hashtable"),
        ("hash", "HSET hash # 1", "HSCAN hash", "hashtable"),
        ("zset", "ZADD zset 1 #", "ZSCAN zset", "skiplist"),
    ] {
        client.load(names.iter().map(|name| add.replace('#', name)));
        assert_eq!(client.call(format!("OBJECT ENCODING {key}")).text(), encoding);
        let pages = client.walk(scan, "COUNT 3");
        let mut found: Vec<_> = pages.concat().into_iter().filter(|it| it != "1").collect();
        found.sort();
        assert!(pages.len() >= 7 && found.iter().eq(&names), "{pages:?}");
    }
}

#[test]
fn every_command_of_a_pipeline_is_counted_and_can_reach_the_slow_log() {
    let server = Embedded::start("");
    let mut client = server.client();
    let mut run_pipeline = |threshold| {
        client.check(format!("CONFIG SET slowlog-log-slower-than {threshold}"), "OK");
        client.send(encode(&["INCR", "counter"]).repeat(50));
        (0..50).for_each(|_| _ = client.receive());
        (client.call("INFO commandstats").text(), client.call("SLOWLOG LEN").integer())
    };
    assert!(run_pipeline(10_000_000).0.contains("cmdstat_incr:calls=50,"));
    let (stats, logged) = run_pipeline(0);
    assert!(stats.contains("cmdstat_incr:calls=100,") && logged >= 50, "{stats} {logged}");
}
