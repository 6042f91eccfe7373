//! Saving, loading and shutting down.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

fn copy_of_snapshot(dir: &TempDir) -> TempDir {
    let copy = TempDir::new().unwrap();
    fs::copy(dir.path().join("dump.rdb"), copy.path().join("dump.rdb")).unwrap();
    copy
}

#[test]
fn data_of_every_kind_comes_back_with_another_shard_count() {
    let (dir, mut rng, mut saved) =
        (TempDir::new().unwrap(), Rng::with_seed(1), Default::default());
    for shards in [3, 1, 8, 2] {
        let server = Embedded::start_in(&dir, &format!("--shards {shards}"));
        assert_same_data(&contents(&mut server.client()), &saved);
        write_at_random(&mut server.client(), &mut rng, 5000);
        saved = contents(&mut server.client());
        assert!(saved.len() > 50);
    }
}

#[test]
fn bgsave_holds_its_own_instant_whatever_follows() {
    let (dir, mut rng) = (TempDir::new().unwrap(), Rng::with_seed(2));
    let server = Embedded::start_in(&dir, "--save ''");
    let mut client = server.client();
    for follows in ["PING", "FLUSHALL", "SREM crowd 1 2 3", "RENAME crowd other"] {
        write_at_random(&mut client, &mut rng, 2000);
        let mut plain = server.client();
        plain.load(
            ["DEL crowd".into()]
                .into_iter()
                .chain((0..50_000).map(|id| format!("SADD crowd {id}"))),
        );
        let before = contents(&mut client);
        client.load(["BGSAVE".into(), follows.into()]);
        write_at_random(&mut client, &mut rng, 500);
        client.wait_for_jobs();
        let copy = copy_of_snapshot(&dir);
        assert_same_data(&contents(&mut Embedded::start_in(&copy, "--save ''").client()), &before);
    }
}

#[test]
fn a_snapshot_taken_under_transfers_across_shards_keeps_their_sum() {
    const ACCOUNTS: usize = 30_000;
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, "--shards 4 --save ''");
    let mut client = server.client();
    client.load(
        (0..ACCOUNTS).flat_map(|id| [format!("SET {id} 100"), format!("HSET ledger {id} 100")]),
    );
    let is_done = AtomicBool::new(false);
    let transfer = |seed| {
        let (mut client, mut rng) = (server.client(), Rng::with_seed(seed));
        while !is_done.load(Ordering::Relaxed) {
            client.load((0..50).flat_map(|_| {
                let [a, b, c] = [(); 3].map(|()| rng.usize(..ACCOUNTS));
                let moves =
                    [format!("DECRBY {a} 3"), format!("INCR {b}"), format!("HINCRBY ledger {c} 2")];
                ["MULTI".into()].into_iter().chain(moves).chain(["EXEC".into()])
            }));
        }
    };
    let copies: Vec<TempDir> = thread::scope(|scope| {
        let _stop = SetOnDrop(&is_done);
        (1..3).for_each(|seed| _ = scope.spawn(move || transfer(seed)));
        (0..8).map(|_| client.check("SAVE", "OK")).map(|()| copy_of_snapshot(&dir)).collect()
    });
    let sum = |values: Value| values.items().iter().map(Value::integer).sum::<i64>();
    let mget: Vec<String> =
        ["MGET".into()].into_iter().chain((0..ACCOUNTS).map(|id| id.to_string())).collect();
    let ledger_sums = copies.iter().map(|copy| {
        let server = Embedded::start_in(copy, "--save ''");
        let ledger = sum(server.client().call("HVALS ledger"));
        assert_eq!(ledger + sum(server.client().call_with(&mget)), 200 * ACCOUNTS as i64);
        ledger
    });
    let ledger_sums: Vec<i64> = ledger_sums.collect();
    assert!(ledger_sums.first() < ledger_sums.last(), "nothing was written meanwhile");
}

#[test]
fn a_save_rule_needs_both_its_time_and_its_changes() {
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, "--save 10 3 --save 100 1");
    let mut client = server.client();
    let started = client.call("LASTSAVE").integer();
    let mut saves = 0;
    for (writes, seconds) in [("MSET a 1 b 2 c 3", 10), ("SET a 2", 110)] {
        client.check(writes, "OK");
        server.advance_clock((seconds - (client.call("LASTSAVE").integer() - started)) * 1000);
        saves += 1;
        client.wait_for_info("rdb_saves", &saves.to_string());
        assert_eq!(client.call("LASTSAVE").integer(), started + seconds);
        assert_eq!(client.info_number("rdb_changes_since_last_save"), 0);
    }
    assert_eq!(server.metric("keysweep_last_save_timestamp_seconds"), (started + 110) as f64);
    assert_eq!(server.metric(r#"keysweep_snapshots_total{kind="save"}"#), 2.0);
}

#[test]
fn a_clock_that_is_set_back_does_not_stall_the_save_rules() {
    let server = Embedded::start("--save 1 1");
    let mut client = server.client();
    for saves in ["1", "2"] {
        server.advance_clock(-86_400_000);
        client.check("SET k v", "OK");
        client.wait_for_info("rdb_saves", saves);
    }
}

#[test]
fn what_a_shutdown_saves_follows_the_rules_and_its_options() {
    let cases = [
        ("", "SHUTDOWN", true),
        ("", "TERM", true),
        ("", "SHUTDOWN NOSAVE", false),
        ("--save ''", "SHUTDOWN", false),
        ("--save ''", "INT", false),
        ("--save ''", "shutdown now save", true),
    ];
    for (settings, how, saves) in cases {
        let dir = TempDir::new().unwrap();
        let mut server = Process::start_in(&dir, Process::KEYSWEEP, settings);
        let mut client = server.client();
        client.check("SET k v", "OK");
        if ["TERM", "INT"].contains(&how) {
            server.signal(how)
        } else {
            client.send(format!("{how}\r\n"))
        }
        assert!(client.is_closed() && server.wait().success());
        assert_eq!(
            Embedded::start_in(&dir, "").client().call("DBSIZE").integer(),
            i64::from(saves),
            "{settings} {how}"
        );
    }
}

#[test]
fn keys_that_expired_while_the_server_was_down_are_gone() {
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, "");
    server.advance_clock(-60_000);
    server.client().load(["SET brief v EX 30", "SET lasting v EX 9000"].map(String::from));
    drop(server);
    Embedded::start_in(&dir, "").client().check("DBSIZE", "1");
}

#[test]
fn a_file_that_cannot_be_loaded_stops_start_up_and_is_left_alone() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("dump.rdb");
    Embedded::start_in(&dir, "").client().load(["SELECT 9", "SET key value"].map(String::from));
    let sound = fs::read(&path).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() - 10] ^= 1;
    let cases = [
        (&flipped[..], "", format!("offset {}: the checksum is wrong", sound.len())),
        (&sound[..sound.len() - 20], "", "ends too soon".into()),
        (&[], "", "offset 0: ".into()),
        (&sound, "--databases 4", "it uses database 9".into()),
        (b"REDIS0011\xFE\0\x18\x04cart", "", "the key 'cart' holds a hash with per-field".into()),
    ];
    for (bytes, settings, problem) in cases {
        fs::write(&path, bytes).unwrap();
        let mut server = Process::spawn(&dir, Process::KEYSWEEP, settings);
        assert_eq!(server.wait().code(), Some(1));
        let log = server.log();
        assert!(
            [&problem, "dump.rdb", "The file is unchanged"].iter().all(|it| log.contains(it)),
            "{log}"
        );
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn two_servers_cannot_write_the_same_files() {
    let dir = TempDir::new().unwrap();
    let first = Embedded::start_in(&dir, "--appendonly yes");
    for (settings, name) in [("", "dump.rdb"), ("--save '' --appendonly yes", "appendonly.aof")] {
        let error = Embedded::try_start_in(&dir, settings).err().unwrap();
        assert!(error.contains(&format!("{name}: another server is using it")), "{error}");
    }
    Embedded::start_in(&dir, "--dbfilename other.rdb").client().check("SAVE", "OK");
    let reader = Embedded::start_in(&dir, "--save ''");
    assert!(reader.client().call("SAVE").to_string().contains("another server"));
    drop(first);
    reader.client().check("SAVE", "OK");
}

#[test]
fn the_seed_is_on_disk_before_the_first_client_is_served() {
    let dir = TempDir::new().unwrap();
    let order = || {
        let server = Process::start_in(&dir, Process::KEYSWEEP, "");
        server.client().load((0..50).map(|id| format!("SET {{tag}}{id} v")));
        server.client().call("KEYS *")
    };
    assert_eq!(order(), order());
}

#[test]
fn clients_get_loading_during_a_long_load_and_a_signal_then_saves_nothing() {
    let dir = TempDir::new().unwrap();
    let fill = (0..1_500_000).map(|id| format!("SET key:{id} value"));
    Embedded::start_in(&dir, "").client().load(fill);
    let saved = fs::read(dir.path().join("dump.rdb")).unwrap();
    // A load may end before the client gets its turn.
    wait_until("a load is caught in the act", || {
        let mut server = Process::spawn(&dir, Process::KEYSWEEP, "");
        wait_until("it listens", || Client::connect(server.port).is_ok());
        let mut client = server.client();
        let (reply, total) =
            (client.call("GET key:1").to_string(), client.info("loading_total_bytes"));
        server.signal("TERM");
        assert!(server.wait().success());
        if server.log().contains("Loaded") {
            return false;
        }
        assert!(reply.starts_with("-LOADING") && total == saved.len().to_string());
        assert_eq!(fs::metadata(dir.path().join("dump.rdb")).unwrap().len(), saved.len() as u64);
        true
    });
}
