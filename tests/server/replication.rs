//! Keysweep following Keysweep.

use std::thread;

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

fn replica_of(port: u16, settings: &str) -> Embedded {
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {port} {settings}"));
    replica.client().wait_for_info("master_link_status", "up");
    replica
}

#[track_caller]
fn assert_in_step(replica: &Embedded, primary: &Embedded) {
    replica.client().catch_up_with(&mut primary.client());
    assert_same_data(&contents(&mut replica.client()), &contents(&mut primary.client()));
}

/// The full and the partial ones that it has served.
fn syncs(server: &Embedded) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| server.client().info_number(field))
}

fn write(server: &Embedded, seed: u64, count: usize) {
    write_at_random(&mut server.client(), &mut Rng::with_seed(seed), count);
}

#[test]
fn a_chain_of_replicas_that_join_under_writes_ends_with_equal_data() {
    let primary = Embedded::start("--shards 4");
    write(&primary, 1, 3000);
    let replicas = thread::scope(|scope| {
        let primary = &primary;
        (2..4).for_each(|seed| _ = scope.spawn(move || write(primary, seed, 20_000)));
        let first = replica_of(primary.port, "--shards 1");
        [replica_of(first.port, "--shards 7"), first]
    });
    replicas.iter().for_each(|replica| assert_in_step(replica, &primary));
    assert_eq!(replicas.each_ref().map(syncs), [[0, 0], [1, 0]]);

    primary.client().check("FLUSHALL", "OK");
    assert_in_step(&replicas[0], &primary);
}

#[test]
fn a_replica_refuses_writes_and_hides_expired_keys_until_it_is_promoted() {
    let primary = Embedded::start("");
    let replica = replica_of(primary.port, "");
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.load(
        ["SET brief 1 EX 9000", "SADD set x", "EXPIRE set 9000", "INCR brief"].map(String::from),
    );
    writer.check("WAIT 1 0", "1");
    reader.check_error("DEL brief", "READONLY");
    assert!(
        reader
            .call("ROLE")
            .to_string()
            .starts_with(&format!(r#"["slave" "127.0.0.1" {} "connected" "#, primary.port))
    );
    assert!(
        writer.call("ROLE").to_string().contains(&format!(r#"[["127.0.0.1" "{}" "#, replica.port))
    );

    replica.advance_clock(10_000_000);
    let reads = [
        ("GET brief", "nil"),
        ("KEYS *", "[]"),
        ("SUNION set", "[]"),
        ("SSCAN set 0", r#"["0" []]"#),
        ("RANDOMKEY", "nil"),
        ("DBSIZE", "2"),
    ];
    reads.iter().for_each(|(read, reply)| reader.check(read, reply));
    writer.load(["INCR brief", "PERSIST brief", "WAIT 1 0"].map(String::from));
    reader.check("GET brief", r#""3""#);

    reader.check("REPLICAOF NO ONE", "OK");
    wait_until("the set has expired", || reader.call("DBSIZE").integer() == 1);
    reader.check("DEL brief", "1");
}

#[test]
fn expiry_and_eviction_on_the_primary_reach_the_replica() {
    let primary = Embedded::start("--maxmemory 1mb --maxmemory-policy allkeys-random");
    let replica = replica_of(primary.port, "--maxmemory 1");
    primary
        .client()
        .load((0..5000).map(|id| format!("SET {id} {id:0500} EX {}", 9000 + id % 2 * 9000)));
    primary.advance_clock(10_000_000);
    wait_until("half have expired", || primary.client().call("KEYS *[02468]").items().is_empty());
    assert_in_step(&replica, &primary);
    assert!(
        primary.metric("keysweep_evicted_keys_total") > 0.0
            && replica.client().call("DBSIZE").integer() > 0
    );
}

#[test]
fn after_a_cut_the_backlog_serves_if_it_reaches_back_far_enough() {
    let primary = Embedded::start("--repl-backlog-size 200kb");
    let proxy = Proxy::to(primary.port);
    let replica = replica_of(proxy.port, "--replica-serve-stale-data no");
    let mut client = primary.client();
    client.check("SELECT 5", "OK");
    for (writes, expected) in [(100, [1, 1]), (20_000, [2, 1]), (100, [2, 2])] {
        client.load(["INCR n", "WAIT 1 0"].map(String::from));
        proxy.cut();
        wait_until("it is stale", || {
            replica.client().call("GET n").to_string().starts_with("-MASTERDOWN")
        });
        client.load((0..writes).map(|_| "INCR n".into()));
        proxy.mend();
        assert_in_step(&replica, &primary);
        assert_eq!(syncs(&primary), expected);
    }
}

#[test]
fn after_a_promotion_the_others_need_only_a_partial_sync() {
    let old = Embedded::start("");
    let [new, sibling] = [(); 2].map(|()| replica_of(old.port, ""));
    let child = replica_of(new.port, "");
    write(&old, 4, 2000);
    [&new, &sibling].iter().for_each(|replica| assert_in_step(replica, &old));
    new.client().check("REPLICAOF NO ONE", "OK");
    write(&new, 5, 200);
    [&old, &sibling]
        .iter()
        .for_each(|it| it.client().check(format!("SLAVEOF 127.0.0.1 {}", new.port), "OK"));
    [&old, &sibling, &child].iter().for_each(|replica| assert_in_step(replica, &new));
    assert_eq!(syncs(&new), [1, 3]);
}

#[test]
fn a_primary_that_wrote_after_the_promotion_is_synced_in_full() {
    let old = Embedded::start("");
    let new = replica_of(old.port, "");
    new.client().load(["REPLICAOF NO ONE", "SET kept 1", "SET too 1"].map(String::from));
    let demotion = [
        "MULTI".into(),
        format!("REPLICAOF 127.0.0.1 {}", new.port),
        "SET lost 1".into(),
        "EXEC".into(),
    ];
    old.client().load(demotion);
    assert_in_step(&old, &new);
    assert_eq!(syncs(&new), [1, 0]);
}

#[test]
fn a_clean_restart_of_either_side_needs_only_a_partial_sync() {
    ["", "--save '' --appendonly yes"].into_iter().for_each(restart_either_side);
}

fn restart_either_side(settings: &str) {
    let [primary_dir, replica_dir] = [(); 2].map(|()| TempDir::new().unwrap());
    let mut primary = Process::start_in(&primary_dir, Process::KEYSWEEP, settings);
    let follow = format!("{settings} --replicaof 127.0.0.1 {}", primary.port);
    let mut client = primary.client();
    for _ in 0..2 {
        client.load(["SELECT 3", "INCR n"].map(String::from));
        let replica = Embedded::start_in(&replica_dir, &follow);
        replica.client().wait_for_info("master_link_status", "up");
        client.load(["INCR n", "WAIT 1 0"].map(String::from));
    }
    assert_eq!(["sync_full", "sync_partial_ok"].map(|it| client.info_number(it)), [1, 1]);

    let replica = Embedded::start_in(&replica_dir, &follow);
    replica.client().wait_for_info("master_link_status", "up");
    client.send("INCR n\r\nSHUTDOWN\r\n");
    assert!(primary.wait().success());
    let primary = Embedded::start_in(&primary_dir, settings);
    replica.client().check(format!("REPLICAOF 127.0.0.1 {}", primary.port), "OK");
    assert_in_step(&replica, &primary);
    assert_eq!(syncs(&primary), [0, 1]);
}

#[test]
fn a_replica_keeps_its_own_log() {
    let (primary, dir) = (Embedded::start(""), TempDir::new().unwrap());
    let log_only = "--save '' --appendonly yes";
    write(&primary, 6, 2000);
    let replica = Embedded::start_in(&dir, log_only);
    replica.client().load(["SET former 1".into(), format!("REPLICAOF 127.0.0.1 {}", primary.port)]);
    assert_in_step(&replica, &primary);
    write(&primary, 7, 2000);
    assert_in_step(&replica, &primary);
    drop(replica);
    assert_same_data(
        &contents(&mut Embedded::start_in(&dir, log_only).client()),
        &contents(&mut primary.client()),
    );
}

#[test]
fn it_needs_the_primarys_password_and_says_so() {
    let primary = Embedded::start("--requirepass secret");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", primary.port));
    let mut client = replica.client();
    for (password, error) in [("''", "NOAUTH"), ("wrong", "WRONGPASS")] {
        client.check(format!("CONFIG SET masterauth {password}"), "OK");
        wait_until("it fails", || client.info("master_link_error").contains(error));
    }
    client.check("CONFIG SET masterauth secret masteruser default", "OK");
    client.wait_for_info("master_link_status", "up");
}

#[test]
fn writes_need_their_replicas_and_wait_counts_them() {
    let primary = Embedded::start("--min-replicas-to-write 1");
    let mut client = primary.client();
    client.check_error("SET k v", "NOREPLICAS");
    client.check("WAIT 1 5", "0");
    client.send("PING\r\nWAIT 1 0\r\nPING\r\n");
    assert_eq!(client.receive().text(), "PONG");
    let replica = replica_of(primary.port, "");
    assert_eq!([client.receive(), client.receive()].map(|it| it.to_string()), ["1", "PONG"]);
    client.load(["SET k v", "WAIT 1 0"].map(String::from));
    assert_eq!(
        ["keysweep_online_replicas", "keysweep_replica"].map(|it| primary.metric(it)),
        [1.0, 0.0]
    );
    assert_eq!(replica.metric("keysweep_primary_link_up"), 1.0);

    client.load(["MULTI", "SET k w"].map(String::from));
    drop(replica);
    wait_until("it is missed", || {
        primary.client().call("DEL x").to_string().starts_with("-NOREPLICAS")
    });
    client.check_error("EXEC", "EXECABORT Transaction discarded because of: NOREPLICAS");

    client.send("WAIT 1 0\r\n");
    drop(client);
    primary.client().wait_for_info("connected_clients", "1");
}

/// It asks for the stream, and never reads it.
fn stuck_replica(primary: &Embedded) -> Client {
    let mut stuck = primary.client();
    stuck.send("PSYNC ? -1\r\n");
    wait_until("it is online", || primary.client().info("slave0").contains("state=online"));
    stuck
}

#[test]
fn a_slow_replica_is_dropped_at_either_limit_and_holds_up_no_write() {
    for limit in ["2mb 0 0", "0 2mb 1"] {
        let primary = Embedded::start(&format!(
            "--repl-timeout 9999 --client-output-buffer-limit replica {limit}"
        ));
        let (_stuck, mut client) = (stuck_replica(&primary), primary.client());
        client.load((0..3000).map(|id| format!("SET k {id:010000}")));
        client.wait_for_info("connected_slaves", "0");
        wait_until("the backlog shrinks", || {
            client.info_number("repl_backlog_histlen") < 1_200_000
        });
    }
}

#[test]
fn a_silent_peer_is_dropped_and_an_unused_backlog_is_freed() {
    let primary = Embedded::start("--repl-timeout 1 --repl-backlog-ttl 1");
    let mut stuck = primary.client();
    stuck.send("PSYNC ? -1\r\n");
    primary.client().wait_for_info("sync_full", "1");
    let mut writer = primary.client();
    writer.wait_for_info("repl_backlog_active", "1");
    writer.check(format!("SET k {}", "v".repeat(50_000)), "OK");
    writer.wait_for_info("connected_slaves", "0");
    writer.wait_for_info("repl_backlog_active", "0");
    writer.check("CONFIG SET repl-timeout 60 repl-ping-replica-period 9999", "OK");
    let _late = replica_of(primary.port, "");
    writer.check("WAIT 1 0", "1");

    let quiet = Embedded::start("--repl-ping-replica-period 9999");
    let _replica = replica_of(quiet.port, "--repl-timeout 1");
    wait_until("it has reconnected", || syncs(&quiet)[1] > 0);
}

#[test]
fn a_shutdown_waits_for_replicas_and_holds_writes_until_it_is_aborted() {
    let primary = Embedded::start("--shutdown-timeout 9999");
    let (_stuck, mut stopper, mut writer) =
        (stuck_replica(&primary), primary.client(), primary.client());
    stopper.check("SET k 1", "OK");
    let before = stopper.info_number("master_repl_offset");
    stopper.send("SHUTDOWN\r\n");
    wait_until("it asks the replica", || writer.info_number("master_repl_offset") > before + 30);
    writer.send("INCR k\r\n");
    primary.client().check("GET k", r#""1""#);
    primary.client().check("SHUTDOWN ABORT", "OK");
    assert!(stopper.receive().to_string().starts_with("-ERR Errors trying"));
    assert_eq!(writer.receive().integer(), 2);
    stopper.send("SHUTDOWN NOW\r\n");
    assert!(writer.is_closed());
}

#[test]
fn wait_confirms_no_write_that_a_full_sync_has_since_replaced() {
    let [first, second] = [(); 2].map(|()| Embedded::start(""));
    let (_replica, mut writer) = (replica_of(first.port, ""), first.client());
    writer.check("SET lost 1", "OK");
    // The other history gets further than that write's offset.
    let _other_replica = replica_of(second.port, "");
    write(&second, 1, 100);
    first.client().check(format!("REPLICAOF 127.0.0.1 {}", second.port), "OK");
    first.client().catch_up_with(&mut second.client());
    let mut operator = first.client();
    operator.load(["REPLICAOF NO ONE", "SET kept 1"].map(String::from));
    operator.check("WAIT 1 0", "1");
    writer.check("WAIT 1 1", "0");
}
