//! What a transcript cannot show of streams: waiting, time, memory, and copies of them.

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

/// A client whose command is waiting, behind any others.
fn waiting(server: &Embedded, command: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info_number("blocked_clients");
    client.send(format!("{command}\r\n"));
    observer.wait_for_info("blocked_clients", &(before + 1).to_string());
    client
}

#[test]
fn every_waiting_reader_gets_what_follows_the_id_that_it_began_with() {
    let server = Embedded::start("");
    let mut writer = server.client();
    writer.load(["XADD a 1 f v", "XADD b 5 f v", "XDEL b 5"].map(String::from));
    let readers = ["a b c $ $ $", "b +", "c b 0 5"]
        .map(|streams| waiting(&server, &format!("XREAD BLOCK 0 STREAMS {streams}")));
    let mut far_ahead = waiting(&server, "XREAD BLOCK 0 STREAMS b 8");
    writer.load(["DEL b", "MULTI", "XADD b 6 f v", "XADD b 7 f w", "EXEC"].map(String::from));
    for mut reader in readers {
        assert_eq!(
            reader.receive().to_string(),
            r#"[["b" [["6-0" ["f" "v"]] ["7-0" ["f" "w"]]]]]"#
        );
    }
    writer.load(["XADD b 9 f v".into()]);
    assert_eq!(far_ahead.receive().to_string(), r#"[["b" [["9-0" ["f" "v"]]]]]"#);
}

#[test]
fn consumers_are_served_in_turn_and_those_left_waiting_change_nothing() {
    let server = Embedded::start("");
    let mut writer = server.client();
    writer.check("XGROUP CREATE s g $ MKSTREAM", "OK");
    let consumers = ["a", "b", "c"]
        .map(|name| waiting(&server, &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >")));
    for (id, mut consumer) in (1..).zip(consumers) {
        let changes = writer.info_number("rdb_changes_since_last_save");
        writer.load([format!("XADD s {id} f v")]);
        assert_eq!(consumer.receive().to_string(), format!(r#"[["s" [["{id}-0" ["f" "v"]]]]]"#));
        writer.wait_for_info("blocked_clients", &(3 - id).to_string());
        assert_eq!(writer.info_number("rdb_changes_since_last_save"), changes + 2);
    }
    writer.check("XPENDING s g", r#"[3 "1-0" "3-0" [["a" "1"] ["b" "1"] ["c" "1"]]]"#);
}

#[test]
fn a_waiting_consumer_learns_that_its_group_has_gone() {
    let server = Embedded::start("");
    let mut writer = server.client();
    let cases = [
        ("DEL s", "-NOGROUP"),
        ("RENAME s t", "-NOGROUP"),
        ("FLUSHALL", "-NOGROUP"),
        ("XGROUP DESTROY s g", "-NOGROUP"),
        ("SET s text", "-WRONGTYPE"),
    ];
    for (command, error) in cases {
        writer.load(["DEL s", "XGROUP CREATE s g $ MKSTREAM"].map(String::from));
        let mut consumer = waiting(&server, "XREADGROUP GROUP g a BLOCK 0 STREAMS s >");
        writer.load([command.into()]);
        assert!(consumer.receive().to_string().starts_with(error), "{command}");
        writer.wait_for_info("blocked_clients", "0");
    }
}

#[test]
fn ids_and_idle_times_follow_the_clock() {
    let server = Embedded::start("");
    let mut client = server.client();
    let first = client.call("XADD s * f v").text();
    let now: i64 = first.strip_suffix("-0").unwrap().parse().unwrap();
    client.load(["XGROUP CREATE s g 0", "XREADGROUP GROUP g a STREAMS s >"].map(String::from));
    server.advance_clock(-5);
    client.check("XADD s * f v", &format!(r#""{now}-1""#));
    server.advance_clock(105);
    client.check("XADD s * f v", &format!(r#""{}-0""#, now + 100));

    client.check("XPENDING s g IDLE 101 - + 9", "[]");
    client.check("XPENDING s g IDLE 100 - + 9", &format!(r#"[["{first}" "a" 100 1]]"#));
    client.check(format!("XCLAIM s g b 101 {first} JUSTID"), "[]");
    client.check("XAUTOCLAIM s g b 100 - JUSTID", &format!(r#"["0-0" ["{first}"] []]"#));
    server.advance_clock(20);
    client.check("XAUTOCLAIM s g c 100 - JUSTID", r#"["0-0" [] []]"#);
    let consumers = client.call("XINFO CONSUMERS s g");
    let times =
        consumers.items().iter().map(|it| ["idle", "inactive"].map(|f| it.field(f).integer()));
    assert_eq!(times.collect::<Vec<_>>(), [[120, 120], [20, 20], [0, -1]]);
}

#[test]
fn changes_are_announced_under_the_names_that_redis_uses() {
    let server = Embedded::start("--notify-keyspace-events KA");
    let (mut client, mut listener) = (server.client(), server.client());
    listener.call("SUBSCRIBE __keyspace@0__:s");
    let steps = [
        ("XGROUP CREATE s g $ MKSTREAM", "xgroup-create"),
        ("XADD s MAXLEN 1 1 f v", "xadd"),
        ("XADD s MAXLEN 1 2 f v", "xadd xtrim"),
        ("XREADGROUP GROUP g a STREAMS s >", "xgroup-createconsumer"),
        ("XCLAIM s g a 0 2", ""),
        ("XAUTOCLAIM s g b 0 -", "xgroup-createconsumer"),
        ("XACK s g 2", ""),
        ("XGROUP CREATECONSUMER s g a", ""),
        ("XGROUP CREATECONSUMER s g c", "xgroup-createconsumer"),
        ("XGROUP DELCONSUMER s g c", "xgroup-delconsumer"),
        ("XGROUP SETID s g 0", "xgroup-setid"),
        ("XGROUP DESTROY s g", "xgroup-destroy"),
        ("XDEL s 1", ""),
        ("XDEL s 2", "xdel"),
        ("XADD s 3 f v", "xadd"),
        ("XTRIM s MAXLEN 0", "xtrim"),
        ("XSETID s 9", "xsetid"),
    ];
    for (command, events) in steps {
        client.load([command.into()]);
        for event in events.split_whitespace() {
            assert_eq!(listener.receive().texts()[2], event, "{command}");
        }
    }
}

#[test]
fn entries_are_packed_and_pending_ones_are_counted() {
    let server = Embedded::start("");
    let mut client = server.client();
    let mut usage_after = |commands: Vec<String>| {
        client.load(commands);
        client.call("MEMORY USAGE s").integer()
    };
    let filled =
        usage_after((0..10_000).map(|n| format!("XADD s * sensor {n} heat 19.5")).collect());
    assert!((100_000..200_000).contains(&filled), "{filled}");
    let read = ["XGROUP CREATE s g 0", "XREADGROUP GROUP g a STREAMS s >"].map(String::from);
    let pending = usage_after(read.into()) - filled;
    assert!((600_000..900_000).contains(&pending), "{pending}");
    assert!(usage_after(vec!["XGROUP DESTROY s g".into(), "XTRIM s MAXLEN 0".into()]) < 300);
}

/// All that is known of the stream `s`, but for its layout, its consumers' times, and what only
/// Redis 8 has.
fn exact_state(client: &mut Client) -> String {
    const LEFT_OUT: [&[u8]; 5] = [b"radix", b"idmp-", b"pids-", b"iids-", b"nacked-"];
    fn strip(value: &Value) -> Value {
        let Value::Array(items) = value else { return value.clone() };
        let is_local = |name: &Value| matches!(name, Value::Bulk(it) if it.ends_with(b"-time") || LEFT_OUT.iter().any(|start| it.starts_with(start)));
        let kept = items.chunks(2).filter(|pair| !is_local(&pair[0]));
        Value::Array(kept.flatten().map(strip).collect())
    }
    strip(&describe_stream(client, b"s")).to_string()
}

fn consume_at_random(server: &Embedded, seed: u64) {
    let (mut client, mut rng) = (server.client(), Rng::with_seed(seed));
    client.check("XGROUP CREATE s g 0 MKSTREAM ENTRIESREAD 0", "OK");
    for step in 0..2000 {
        let (name, id) = (rng.u32(..50), rng.u32(..=step / 2));
        let command = match rng.u32(..16) {
            0 => format!("XREADGROUP GROUP g {name} COUNT 3 STREAMS s >"),
            1 => format!("XREADGROUP GROUP g {name} NOACK COUNT 1 STREAMS s >"),
            2 => format!("XREADGROUP GROUP g {name} STREAMS s 0"),
            3 => format!("XCLAIM s g {name} 200 1-{id} FORCE LASTID 1-{id}"),
            4 => format!("XAUTOCLAIM s g {name} 300 1-{id} COUNT 2"),
            5 => format!("XACK s g 1-{id}"),
            6 => format!("XGROUP DELCONSUMER s g {name}"),
            7 => format!("XDEL s 1-{}", id / 4),
            _ => format!("XADD s MAXLEN ~ 500 1-* f {step}"),
        };
        client.load([command]);
        server.advance_clock(1);
    }
}

#[test]
fn a_replica_a_log_and_a_snapshot_have_the_same_groups_whatever_their_chunks_and_clocks() {
    let dir = TempDir::new().unwrap();
    let primary = Embedded::start_in(&dir, "--appendonly yes");
    let settings = format!("--stream-node-max-entries 7 --replicaof 127.0.0.1 {}", primary.port);
    let replica = Embedded::start(&settings);
    replica.client().catch_up_with(&mut primary.client());
    consume_at_random(&primary, 1);
    replica.client().catch_up_with(&mut primary.client());
    let expected = exact_state(&mut primary.client());
    assert_eq!(exact_state(&mut replica.client()), expected);
    drop(primary);
    for settings in ["--appendonly yes --save ''", ""] {
        assert_eq!(exact_state(&mut Embedded::start_in(&dir, settings).client()), expected);
    }
}

fn peers() -> [Process; 3] {
    ["redis-server".to_owned(), path_from("REDIS_8_SERVER"), path_from("VALKEY_9_SERVER")]
        .map(|program| Process::start(&program, "--save ''"))
}

#[test]
#[ignore = "needs redis-server, REDIS_8_SERVER and VALKEY_9_SERVER"]
fn a_peer_that_follows_has_the_same_groups() {
    let ours = Embedded::start("");
    // Redis takes a delivery time that lies ahead for the present.
    ours.advance_clock(-60_000);
    let peers = peers();
    for peer in &peers {
        peer.client().check(format!("REPLICAOF 127.0.0.1 {}", ours.port), "OK");
        peer.client().catch_up_with(&mut ours.client());
    }
    consume_at_random(&ours, 2);
    for peer in &peers {
        peer.client().catch_up_with(&mut ours.client());
        assert_eq!(exact_state(&mut peer.client()), exact_state(&mut ours.client()));
    }
}

#[test]
#[ignore = "needs redis-server, REDIS_8_SERVER and VALKEY_9_SERVER"]
fn values_of_every_width_fill_nodes_and_are_dumped_as_on_a_peer() {
    let (ours, mut rng) = (Embedded::start(""), Rng::with_seed(3));
    // With a value of one of these lengths, Redis 8.8 and Valkey 9 cannot read a listpack of Redis 7.
    let disputed = [16_378, 2_097_146];
    let lengths = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_379, disputed[0], disputed[1]];
    let mut values: Vec<String> = lengths.map(|len| "v".repeat(len)).into();
    values.extend((0..3000).map(|_| (rng.i64(..) >> rng.u32(..64)).to_string()));
    let add = |(n, value): (u64, &String)| {
        format!("XADD s {}-{} f{} {value} padding {}", n * n + 1, n % 3, n % 7 / 6, "-".repeat(30))
    };
    for peer in peers() {
        let mut clients = [ours.client(), peer.client()];
        if !clients[1].info("redis_version").starts_with("7.0.") {
            values.retain(|value| !disputed.contains(&value.len()));
        }
        let commands: Vec<String> = (0..).zip(&values).map(add).collect();
        let [(our_trims, our_dump), (their_trims, their_dump)] = clients.each_mut().map(|client| {
            client.load(["DEL s".to_owned()].into_iter().chain(commands.clone()));
            let dump = client.call("DUMP s");
            let trim = |left| client.call(format!("XTRIM s MAXLEN ~ {}", 300 * left)).integer();
            ((0..10).rev().map(trim).collect::<Vec<_>>(), dump)
        });
        assert_eq!(our_trims, their_trims);
        let [ours, theirs] = [(0, their_dump), (1, our_dump)].map(|(to, dump)| {
            let restore = [b"RESTORE", &b"s"[..], b"0", dump.bytes(), b"REPLACE"];
            assert_eq!(clients[to].call_with(&restore).to_string(), "OK");
            clients[to].call("XREVRANGE s + -")
        });
        assert!(ours == theirs && ours.items().len() == values.len());
    }
}
