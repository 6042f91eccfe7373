//! Moving data to and from Redis and Valkey.

use std::{fs, process::Command, thread};

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

/// Debian's Redis 7.0, Redis 8.8 and Valkey 9.1.
fn peers() -> [String; 3] {
    ["redis-server".to_owned(), path_from("REDIS_8_SERVER"), path_from("VALKEY_9_SERVER")]
}

#[test]
#[ignore = "needs REDIS_7_SERVER, REDIS_8_SERVER, and public RDB files in RDB_SAMPLES"]
fn public_files_load_as_they_do_on_redis_or_are_refused_by_name() {
    let refusals = [
        ("hash_as_listpack_with_hfe", "the key 'listpack-hfe' holds a hash with per-field expiry"),
        ("hash_with_hfe", "the key 'hash-hfe' holds a hash with per-field expiry"),
        ("valkey_hash2_with_hfe", "the key 'hash2-hfe' holds a hash with per-field expiry"),
    ];
    let paths = fs::read_dir(path_from("RDB_SAMPLES")).unwrap().map(|entry| entry.unwrap().path());
    let (mut loaded, mut refused) = (0, 0);
    for path in paths.filter(|path| path.extension() == Some("rdb".as_ref())) {
        let (dir, name) = (TempDir::new().unwrap(), path.file_name().unwrap().to_str().unwrap());
        println!("{name}");
        fs::copy(&path, dir.path().join("dump.rdb")).unwrap();
        let ours = Embedded::try_start_in(&dir, "--save ''");
        if let Some((_, message)) = refusals.iter().find(|(start, _)| name.starts_with(start)) {
            let error = ours.err().unwrap();
            assert!(error.contains(message), "{error}");
            refused += 1;
        } else {
            // Redis 8.8 refuses this file, in which a stream's length is not its count of entries.
            let is_old = name == "stream_listpacks_1.rdb";
            let redis = path_from(if is_old { "REDIS_7_SERVER" } else { "REDIS_8_SERVER" });
            let theirs = Process::start_in(&dir, &redis, "--save ''");
            assert_same_data(
                &contents(&mut ours.unwrap().client()),
                &contents(&mut theirs.client()),
            );
            loaded += 1;
        }
    }
    assert!(loaded >= 34 && refused >= 3, "{loaded} loaded and {refused} were refused");
}

#[test]
#[ignore = "needs redis-server, REDIS_8_SERVER and VALKEY_9_SERVER"]
fn snapshots_and_logs_pass_back_and_forth() {
    let logs =
        ["--save '' --appendonly yes", "--save '' --appendonly yes --aof-use-rdb-preamble no"];
    for (peer, settings) in
        peers().iter().flat_map(|peer| ["", logs[0], logs[1]].map(|it| (peer, it)))
    {
        let (dir, mut rng, mut stored) =
            (TempDir::new().unwrap(), Rng::with_seed(8), Default::default());
        for (turn, program) in [Process::KEYSWEEP, peer].iter().cycle().take(5).enumerate() {
            println!("{program} {settings}");
            let mut server = Process::start_in(&dir, program, settings);
            let mut client = server.client();
            assert_same_data(&contents(&mut client), &stored);
            write_at_random(&mut client, &mut rng, 2000);
            if turn == 3 {
                client.call("BGREWRITEAOF");
                client.wait_for_jobs();
                write_at_random(&mut client, &mut rng, 500);
            }
            stored = contents(&mut client);
            server.signal("TERM");
            assert!(server.wait().success());
        }
    }
}

#[test]
#[ignore = "needs redis-server, REDIS_8_SERVER and VALKEY_9_SERVER"]
fn dumps_pass_back_and_forth() {
    for peer in peers() {
        let (ours, theirs) = (Embedded::start(""), Process::start(&peer, "--save ''"));
        for [from, to] in [[ours.port, theirs.port], [theirs.port, ours.port]] {
            let [mut from, mut to] = [from, to].map(|port| Client::connect(port).unwrap());
            [&mut from, &mut to].into_iter().for_each(|it| it.check("FLUSHALL", "OK"));
            write_at_random(&mut from, &mut Rng::with_seed(9), 5000);
            for db in 0..3 {
                [&mut from, &mut to]
                    .into_iter()
                    .for_each(|it| it.check(format!("SELECT {db}"), "OK"));
                for key in from.call("KEYS *").texts() {
                    let deadline =
                        from.call(format!("PEXPIRETIME {key}")).integer().max(0).to_string();
                    let payload = from.call(format!("DUMP {key}"));
                    let restore = [
                        b"RESTORE",
                        key.as_bytes(),
                        deadline.as_bytes(),
                        payload.bytes(),
                        b"ABSTTL",
                    ];
                    assert_eq!(to.call_with(&restore).to_string(), "OK", "{peer}");
                }
            }
            assert_same_data(&contents(&mut to), &contents(&mut from));
        }
    }
}

/// Attaches `replica` while `primary` is being written to.
fn follow_under_writes(replica: u16, primary: u16, seed: u64) {
    let connect = |port| Client::connect(port).unwrap();
    write_at_random(&mut connect(primary), &mut Rng::with_seed(seed), 500);
    thread::scope(|scope| {
        for seed in seed + 1..seed + 3 {
            scope.spawn(move || {
                write_at_random(&mut connect(primary), &mut Rng::with_seed(seed), 10_000)
            });
        }
        connect(replica).check(format!("REPLICAOF 127.0.0.1 {primary}"), "OK");
    });
    let mut writer = connect(primary);
    connect(replica).catch_up_with(&mut writer);
    write_at_random(&mut writer, &mut Rng::with_seed(seed + 3), 5000);
    writer.load(["SET last 1".into(), "WAIT 1 0".into()]);
    assert_same_data(&contents(&mut connect(replica)), &contents(&mut writer));
}

#[test]
#[ignore = "needs redis-server, REDIS_8_SERVER and VALKEY_9_SERVER"]
fn a_peer_is_followed_and_then_follows_in_turn() {
    for (peer, diskless) in peers().iter().flat_map(|peer| [(peer, "yes"), (peer, "no")]) {
        println!("{peer}, diskless: {diskless}");
        let settings =
            format!("--save '' --repl-diskless-sync {diskless} --repl-diskless-sync-delay 0");
        let (ours, theirs) = (
            Embedded::start("--repl-backlog-size 50mb"),
            Process::start(peer, &format!("{settings} --repl-ping-replica-period 9999")),
        );
        follow_under_writes(ours.port, theirs.port, 10);
        theirs.client().check("PUBLISH channel message", "0");
        ours.client().catch_up_with(&mut theirs.client());
        assert_eq!(theirs.client().info_number("sync_full"), 1);

        ours.client().check("REPLICAOF NO ONE", "OK");
        if diskless == "no" {
            theirs.client().check("SET apart 1", "OK");
        }
        follow_under_writes(theirs.port, ours.port, 20);
        assert_eq!(ours.client().info_number("sync_full"), u64::from(diskless == "no"));
    }
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn a_write_that_cannot_be_applied_takes_the_link_down_and_loses_nothing() {
    let theirs =
        Process::start(&path_from("REDIS_8_SERVER"), "--save '' --repl-diskless-sync-delay 0");
    let ours = Embedded::start(&format!("--replicaof 127.0.0.1 {}", theirs.port));
    let (mut primary, mut replica) = (theirs.client(), ours.client());
    primary.check("SET k 1", "OK");
    replica.catch_up_with(&mut primary);
    primary.load(["HSETEX cart EX 9000 FIELDS 1 f v", "SET k 2"].map(String::from));
    wait_until("it is refused", || {
        replica.info("master_link_error").contains("the key 'cart' holds a hash with per-field")
    });
    replica.check("GET k", r#""1""#);
    primary.check("DEL cart", "1");
    replica.catch_up_with(&mut primary);
    replica.check("GET k", r#""2""#);
}

#[test]
#[ignore = "needs redis-cli and redis-check-rdb"]
fn redis_cli_fetches_a_snapshot() {
    let (server, dir) = (Embedded::start(""), TempDir::new().unwrap());
    write_at_random(&mut server.client(), &mut Rng::with_seed(30), 3000);
    run(
        Command::new("redis-cli").current_dir(&dir).args([
            "-p",
            &server.port.to_string(),
            "--rdb",
            "dump.rdb",
        ]),
        b"",
    );
    assert!(
        run(Command::new("redis-check-rdb").current_dir(&dir).arg("dump.rdb"), b"")
            .contains("RDB looks OK")
    );
    assert_same_data(
        &contents(&mut Embedded::start_in(&dir, "").client()),
        &contents(&mut server.client()),
    );
    assert_eq!(server.client().info("repl_backlog_active"), "0");
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn stream_state_that_only_redis_8_has_is_refused_or_warned_of_by_name() {
    let dir = TempDir::new().unwrap();
    let theirs = Process::start_in(&dir, &path_from("REDIS_8_SERVER"), "--save ''");
    let (ours, mut redis) = (Process::start(Process::KEYSWEEP, ""), theirs.client());
    let restore = |redis: &mut Client| {
        let dump = redis.call("DUMP s");
        ours.client()
            .call_with(&[b"RESTORE", &b"s"[..], b"0", dump.bytes(), b"REPLACE"])
            .to_string()
    };
    let check_refused = |redis: &mut Client, what: &str| {
        assert!(restore(redis).contains(what));
        redis.check("SAVE", "OK");
        let error = Embedded::try_start_in(&dir, "--save ''").err().unwrap();
        assert!(error.contains("the key 's' holds a stream") && error.contains(what), "{error}");
    };

    let lines = ["XADD s 1 f v", "XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >"];
    redis.load(lines.map(String::from));
    redis.check("XNACK s g FAIL IDS 1 1", "1");
    check_refused(&mut redis, "XNACK");
    redis.call("XAUTOCLAIM s g c 0 0");
    assert_eq!(restore(&mut redis), "OK");
    assert!(!ours.log().contains("IDMP"));

    redis.call("XADD s IDMP producer request * f v");
    check_refused(&mut redis, "XADD IDMP");
    redis.check("XCFGSET s IDMP-DURATION 1", "OK");
    wait_until("Redis has forgotten the request", || restore(&mut redis) == "OK");
    assert!(ours.log().contains("IDMP settings and counters of a restored stream"));
    redis.check("SAVE", "OK");
    let loaded = Process::start_in(&dir, Process::KEYSWEEP, "--save ''");
    assert!(loaded.log().contains("IDMP settings and counters of the stream 's'"));
    assert_same_data(&contents(&mut loaded.client()), &contents(&mut redis));
}
