//! Cases in which scans have gone wrong elsewhere. Short ones are in the transcripts.

use std::collections::BTreeSet;

use crate::support::{Client, Embedded};

fn fill(client: &mut Client, prefix: &str, count: usize) {
    client.load((0..count).map(|id| format!("SET {prefix}{id} v")));
}

#[track_caller]
fn distinct(names: Vec<String>) -> BTreeSet<String> {
    let set: BTreeSet<String> = names.iter().cloned().collect();
    assert_eq!(set.len(), names.len(), "an entry came twice");
    set
}

#[test]
fn well_known_examples_find_what_they_should() {
    let server = Embedded::start("");
    let mut client = server.client();
    let examples = [
        ("key:", 1000, "MATCH *11*", 19),
        ("key", 10_000, "MATCH key99* COUNT 1000", 111),
        ("user_token_", 100_000, "MATCH user_token_9999* COUNT 10000", 11),
    ];
    for (prefix, keys, options, matches) in examples {
        client.check("FLUSHALL", "OK");
        fill(&mut client, prefix, keys);
        assert_eq!(distinct(client.walk("SCAN", options).concat()).len(), matches, "{options}");
    }
}

#[test]
fn with_time_to_spare_every_page_but_the_last_is_full() {
    let server = Embedded::start("--scan-time-budget 60000000 --hash-seed test");
    let mut client = server.client();
    fill(&mut client, "key:", 1000);
    let sizes = |pages: Vec<Vec<String>>| pages.iter().map(Vec::len).collect::<Vec<_>>();
    assert_eq!(sizes(client.walk("SCAN", "MATCH *11*")), [10, 9]);
    assert_eq!(sizes(client.walk("SCAN", "COUNT 250")), [250; 4]);
    client.check("CONFIG SET scan-time-budget 0", "OK");
    assert_eq!(sizes(client.walk("SCAN", "MATCH nothing* COUNT 250")), [0; 4]);
}

#[test]
fn an_expired_collection_has_no_members() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.load(["SADD s x", "HSET h f v", "ZADD z 1 m"].map(String::from));
    client.load(["s", "h", "z"].map(|key| format!("PEXPIRE {key} 5")));
    server.advance_clock(6);
    for command in ["SSCAN s", "HSCAN h", "ZSCAN z", "SCAN"] {
        client.check(format!("{command} 0"), r#"["0" []]"#);
    }
}

#[test]
fn removing_each_page_loses_no_member() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.load((0..900).map(|id| format!("SADD s member{id}")));
    let (mut cursor, mut seen) = (0, Vec::new());
    while seen.is_empty() || cursor != 0 {
        let page;
        (cursor, page) = client.page("SSCAN s", cursor, "");
        client.load(page.iter().map(|member| format!("SREM s {member}")));
        seen.extend(page);
    }
    assert_eq!(distinct(seen).len(), 900);
    client.check("EXISTS s", "0");
}

/// Takes one page, runs `meanwhile`, and goes on to the end.
fn walk_around(client: &mut Client, count: usize, meanwhile: Vec<String>) -> BTreeSet<String> {
    let (mut cursor, mut seen) = client.page("SCAN", 0, &format!("COUNT {count}"));
    client.load(meanwhile);
    while cursor != 0 {
        let page;
        (cursor, page) = client.page("SCAN", cursor, "");
        seen.extend(page);
    }
    distinct(seen)
}

#[test]
fn every_survivor_of_a_mass_deletion_is_seen() {
    for prefix in ["key:", "{tag}"] {
        let server = Embedded::start("");
        let mut client = server.client();
        fill(&mut client, prefix, 50_000);
        let deletions = (1000..50_000).map(|id| format!("DEL {prefix}{id}")).collect();
        let seen = walk_around(&mut client, 12_345, deletions);
        assert!((0..1000).all(|id| seen.contains(&format!("{prefix}{id}"))));
    }
}

#[test]
fn emptying_the_current_slot_leaves_the_next_one_whole() {
    let server = Embedded::start("");
    let mut client = server.client();
    // Their slots are 3300 and 15495.
    fill(&mut client, "{b}", 500);
    fill(&mut client, "{a}", 500);
    let seen = walk_around(&mut client, 250, (0..500).map(|id| format!("DEL {{b}}{id}")).collect());
    assert_eq!(seen.iter().filter(|name| name.starts_with("{a}")).count(), 500);
    assert_eq!(seen.len(), 750);
}

#[test]
fn a_pattern_with_many_stars_does_not_blow_up() {
    let server = Embedded::start("");
    let mut client = server.client();
    let key = "a".repeat(600);
    client.check(format!("SET {key} v"), "OK");
    assert_eq!(client.call(format!("KEYS {}", "*a".repeat(600))).texts(), [key]);
    client.check(format!("KEYS {}b", "*a".repeat(300)), "[]");
}

#[test]
fn a_cursor_survives_a_double_printed_with_fourteen_digits() {
    let server = Embedded::start("");
    let mut client = server.client();
    fill(&mut client, "key:", 2000);
    fill(&mut client, "{tag}", 2000);
    let (mut cursor, mut seen) = (0.0_f64, Vec::new());
    while seen.is_empty() || cursor != 0.0 {
        let (next, page) = client.page("SCAN", cursor as u64, "COUNT 3");
        cursor = format!("{:.13e}", next as f64).parse().unwrap();
        seen.extend(page);
    }
    assert_eq!(distinct(seen).len(), 4000);
}

#[test]
fn a_large_collection_is_paged_with_or_without_its_values() {
    let server = Embedded::start("--hash-seed test");
    let mut client = server.client();
    client.load(
        (0..1000).flat_map(|id| [format!("HSET h f{id} {id}"), format!("ZADD z {id} f{id}")]),
    );
    for (command, names_only) in [("HSCAN h", "novalues"), ("ZSCAN z", "NoScores")] {
        let pages = client.walk(command, "count 7 match f*");
        assert!(pages.iter().all(|page| page.len() <= 14));
        let values = pages.concat();
        assert!(values.chunks(2).all(|pair| pair[0][1..] == pair[1]));
        let names = client.walk(command, &format!("{names_only} COUNT 33")).concat();
        assert!(names.iter().eq(values.iter().step_by(2)));
        assert_eq!(distinct(names).len(), 1000);
    }
}
