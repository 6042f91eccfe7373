//! Filters, parts and SCANDEL, against a plain scan that the client filters.

use fastrand::Rng;

use crate::support::*;

/// A key as other commands describe it.
struct Key {
    name: String,
    kind: String,
    length: i64,
    size: i64,
    ttl: i64,
    idle: i64,
}

fn fill(server: &Embedded, rng: &mut Rng) {
    let client = &mut server.client();
    for id in 0..600 {
        let name = format!("{}{id}", ["user:", "user:cart:", "{tag}", "job"][rng.usize(..4)]);
        let len = [1, 3, 40, 200][rng.usize(..4)];
        let words = |each: fn(usize) -> String| (0..len).map(each).collect::<Vec<_>>().join(" ");
        let write = match rng.u8(..5) {
            0 => format!("SET {name} {}", "x".repeat(len)),
            1 => format!("RPUSH {name} {}", words(|at| format!("e{at}"))),
            2 => format!("SADD {name} {}", words(|at| format!("m{at}"))),
            3 => format!("HSET {name} {}", words(|at| format!("f{at} v"))),
            _ => format!("ZADD {name} {}", words(|at| format!("{at} m{at}"))),
        };
        let expiry = rng.bool().then(|| format!("PEXPIRE {name} {}", rng.u32(1..5000)));
        client.load([write].into_iter().chain(expiry));
        if rng.u8(..3) == 0 {
            let payload = client.call(format!("DUMP {name}"));
            let idle = rng.u32(..200).to_string();
            let words = ["RESTORE", &name, "0", "", "REPLACE", "IDLETIME", &idle];
            let mut args = words.map(str::as_bytes);
            args[3] = payload.bytes();
            assert_eq!(client.call_with(&args).to_string(), "OK");
        }
    }
    // Less than a second, so that idle times stand still.
    server.advance_clock(900);
}

/// In the order of a plain scan.
fn describe_all(client: &mut Client) -> Vec<Key> {
    client.check("CLIENT NO-TOUCH ON", "OK");
    let names = client.walk("SCAN", "COUNT 1000").concat();
    let describe = |name: String| {
        let kind = client.call(format!("TYPE {name}")).text();
        let lengths = [("list", "LLEN"), ("set", "SCARD"), ("hash", "HLEN"), ("zset", "ZCARD")];
        let length = lengths.iter().find(|it| it.0 == kind).map_or("STRLEN", |it| it.1);
        let [length, size, ttl, idle] = [length, "MEMORY USAGE", "PTTL", "OBJECT IDLETIME"]
            .map(|command| client.call(format!("{command} {name}")).integer());
        Key { name, kind, length, size, ttl, idle }
    };
    let keys = names.into_iter().map(describe).collect();
    client.check("CLIENT NO-TOUCH OFF", "OK");
    keys
}

/// Some filters, and the keys that pass them. The bounds are those of some key.
fn choose<'a>(keys: &'a [Key], rng: &mut Rng) -> (String, Vec<&'a Key>) {
    let prefix = ["", "user:", "user:cart:", "user:1", "{tag}", "{tag}2", "j"][rng.usize(..7)];
    let like = &keys[rng.usize(..keys.len())];
    let lifetime = if like.ttl < 0 { "persistent" } else { "volatile" };
    type Test<'a> = &'a dyn Fn(&Key) -> bool;
    let filters: [(String, Test<'_>); 5] = [
        (format!("TYPE {}", like.kind), &|key| key.kind == like.kind),
        (format!("MINSIZE {}", like.size), &|key| key.size >= like.size),
        (format!("MINLEN {}", like.length), &|key| key.length >= like.length),
        (format!("TTL {lifetime}"), &|key| (key.ttl < 0) == (like.ttl < 0)),
        (format!("MINIDLE {}", like.idle), &|key| key.idle >= like.idle),
    ];
    let mut options = vec![format!("MATCH {prefix}*")];
    let mut passing: Vec<&Key> = keys.iter().filter(|key| key.name.starts_with(prefix)).collect();
    for (option, test) in filters.into_iter().filter(|_| rng.u8(..3) == 0) {
        options.push(option);
        passing.retain(|key| test(key));
    }
    rng.shuffle(&mut options);
    (options.join(" "), passing)
}

fn names(keys: &[&Key]) -> Vec<String> {
    keys.iter().map(|key| key.name.clone()).collect()
}

const SETTINGS: [&str; 2] = ["--shards 1", "--shards 5"];

#[test]
fn filters_and_parts_agree_with_a_plain_scan_and_use_no_key() {
    for (seed, settings) in (1..).zip(SETTINGS) {
        let (server, rng) = (Embedded::start(settings), &mut Rng::with_seed(seed));
        fill(&server, rng);
        let client = &mut server.client();
        let keys = describe_all(client);
        for _ in 0..60 {
            let (options, passing) = choose(&keys, rng);
            let options = format!("{options} COUNT {}", [1, 10, 1000][rng.usize(..3)]);
            assert_eq!(client.walk("SCAN", &options).concat(), names(&passing), "{options}");

            let (parts, mut all, mut expected) = (rng.u32(1..6), Vec::new(), names(&passing));
            for part in 0..parts {
                all.extend(client.walk("SCAN", &format!("{options} PART {part} {parts}")).concat());
            }
            all.sort();
            expected.sort();
            assert_eq!(all, expected, "{options} in {parts} parts");
        }
        let entry = |key: &Key| {
            format!(r#"["{}" "{}" {} {} {}]"#, key.name, key.kind, key.length, key.size, key.ttl)
        };
        let entries: Vec<String> = keys.iter().map(entry).collect();
        client.check("SCAN 0 WITHMETA COUNT 1000", &format!(r#"["0" [{}]]"#, entries.join(" ")));
        assert!(
            describe_all(client).iter().map(|key| key.idle).eq(keys.iter().map(|key| key.idle))
        );
    }
}

#[test]
fn parts_split_one_tag_evenly_and_together_cost_one_scan() {
    let server = Embedded::start("");
    let client = &mut server.client();
    client.load((0..8000).map(|id| format!("SET {{tag}}{id} v")));
    for part in 0..4 {
        let len = client.walk("SCAN", &format!("PART {part} 4 COUNT 100")).concat().len();
        assert!((1700..2300).contains(&len), "{len}");
    }
    assert_eq!(server.metric(r#"keysweep_scan_entries_examined_total{command="scan"}"#), 8000.0);
}

#[test]
fn scandel_deletes_the_page_that_scan_returns() {
    for (seed, settings) in (1..).zip(SETTINGS) {
        // With time to spare, a page depends on the keys alone.
        let server = Embedded::start(&format!("{settings} --scan-time-budget 1000000"));
        let (client, rng) = (&mut server.client(), &mut Rng::with_seed(seed));
        for _ in 0..8 {
            client.check("FLUSHALL", "OK");
            fill(&server, rng);
            let keys = describe_all(client);
            let part = ["", "PART 1 2"][rng.usize(..2)];
            let options = format!("{} {part} COUNT {}", choose(&keys, rng).0, rng.u32(1..40));
            let (mut cursor, mut left) = (0, names(&Vec::from_iter(&keys)));
            loop {
                let (next, page) = client.page("SCAN", cursor, &options);
                let expected = format!(r#"["{next}" {}]"#, page.len());
                client.check(format!("SCANDEL {cursor} {options}"), &expected);
                left.retain(|name| !page.contains(name));
                assert_eq!(client.call("KEYS *").texts(), left, "{options}");
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
    }
}
