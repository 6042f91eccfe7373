//! HyperLogLogs as bytes: on replicas, in the log, and on Redis.

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

fn has_cached_count(client: &mut Client) -> bool {
    client.call("GETRANGE h 15 15").bytes()[0] < 0x80
}

/// Only the primary's PFCOUNT may refresh the cache, and then it does so on both.
fn check_cache_replicates(mut primary: Client, mut replica: Client) {
    replica.wait_for_info("master_link_status", "up");
    primary.check("PFADD h a b c", "1");
    wait_until("the key arrives", || replica.call("EXISTS h").integer() == 1);
    replica.check("PFCOUNT h", "3");
    assert!(!has_cached_count(&mut replica));

    primary.check("PFCOUNT h", "3");
    wait_until("the count arrives", || has_cached_count(&mut replica));
    assert_eq!(replica.call("GET h"), primary.call("GET h"));
}

#[test]
fn a_replica_takes_the_cached_count_from_its_primary() {
    let primary = Embedded::start("");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", primary.port));
    check_cache_replicates(primary.client(), replica.client());
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn a_replica_takes_the_cached_count_from_redis() {
    let primary = Process::start(&path_from("REDIS_8_SERVER"), "--repl-diskless-sync-delay 0");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", primary.port));
    check_cache_replicates(primary.client(), replica.client());
}

#[test]
fn the_log_restores_the_same_bytes() {
    let dir = TempDir::new().unwrap();
    let start = || Embedded::start_in(&dir, "--save '' --appendonly yes --appendfsync always");
    let server = start();
    let mut client = server.client();
    let lines = ["PFADD h a b c", "PFCOUNT h", "PFMERGE dense h", "PFDEBUG GETREG dense"];
    client.load(lines.map(str::to_owned));
    assert!(has_cached_count(&mut client));
    let before = contents(&mut client);
    drop(server);
    assert_same_data(&contents(&mut start().client()), &before);
}

#[test]
fn adding_to_a_corrupt_string_changes_nothing() {
    let server = Embedded::start("");
    let mut client = server.client();
    // It has only the first half of its registers, so some elements fit before one does not.
    let half = r#""HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80_\xff""#;
    client.check(format!("SET h {half}"), "OK");
    for first in 'a'..='j' {
        client.check_error(format!("PFADD h {first} 1 2 3 4 5 6 7 8 9"), "INVALIDOBJ");
        client.check("GET h", half);
    }
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn counts_and_bytes_are_those_of_redis_and_values_move_both_ways() {
    let (ours, theirs) = (Embedded::start(""), Process::start(&path_from("REDIS_8_SERVER"), ""));
    let (mut clients, mut rng) = ([ours.client(), theirs.client()], Rng::with_seed(14));
    let mut on_both = |line: &str| {
        let [ours, theirs] = clients.each_mut().map(|client| client.call(line));
        assert_eq!(ours, theirs, "{line:.40}");
        theirs
    };
    let mut encodings = Vec::new();
    for round in 0..300 {
        let elements: String =
            (0..round).map(|_| format!(" {}", rng.u128(..) >> rng.u32(..120))).collect();
        let key = ["even", "odd"][round % 2];
        on_both(&format!("PFADD {key}{elements}"));
        on_both(&format!("PFCOUNT {key}"));
        on_both("PFCOUNT even odd");
        on_both("PFMERGE union even odd");
        on_both("PFCOUNT union");
        on_both("GET union");
        encodings.push(on_both(&format!("PFDEBUG ENCODING {key}")).to_string());

        // The two are equal, so each server now goes on from what the other made.
        let value = on_both(&format!("GET {key}"));
        for mut client in [ours.client(), theirs.client()] {
            client.call_with(&[b"SET", key.as_bytes(), value.bytes()]);
        }
    }
    encodings.dedup();
    assert_eq!([&encodings[0], &encodings[encodings.len() - 1]], ["sparse", "dense"]);
}
