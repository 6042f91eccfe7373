//! What an operator does to a running server.

use crate::support::*;

#[test]
fn a_pause_holds_writes_and_expiry_but_not_reads() {
    let server = Embedded::start("");
    let (mut admin, mut writer) = (server.client(), server.client());
    admin.load(["SET brief v PX 5", "CLIENT PAUSE 100000 WRITE"].map(String::from));
    server.advance_clock(10);
    writer.send("SET k v\r\n");
    admin.wait_for_info("blocked_clients", "1");
    admin.check("MGET k brief", "[nil nil]");
    assert_eq!(admin.info_number("expired_keys"), 0);
    admin.check("CLIENT UNPAUSE", "OK");
    assert_eq!(writer.receive().text(), "OK");
    admin.wait_for_info("expired_keys", "1");
}

#[test]
fn clients_are_listed_and_killed() {
    let server = Embedded::start("--user app on nopass +@all");
    let [mut admin, mut app, mut subscriber] = [(); 3].map(|()| server.client());
    app.check("AUTH app any", "OK");
    subscriber.call("SUBSCRIBE c");
    assert_eq!(admin.call("CLIENT LIST").text().matches(" user=default ").count(), 2);
    admin.check("CLIENT KILL USER app", "1");
    admin.check("CLIENT KILL TYPE pubsub", "1");
    assert!(app.is_closed() && subscriber.is_closed());
}

#[test]
fn slow_commands_are_logged_and_monitored() {
    let server = Embedded::start(
        "--enable-debug-command yes --slowlog-log-slower-than 20000 --latency-monitor-threshold 20",
    );
    let (mut client, mut monitor) = (server.client(), server.client());
    client.check("DEBUG SLEEP 0.03", "OK");
    assert_eq!(
        client.call("SLOWLOG GET 1").items()[0].items()[3].texts(),
        ["DEBUG", "SLEEP", "0.03"]
    );
    assert!(client.call("LATENCY HISTORY command").items()[0].items()[1].integer() >= 30);
    monitor.check("MONITOR", "OK");
    client.call("EVAL \"redis.call('GET', 'k')\" 0");
    assert!(
        monitor.receive().text().contains(r#"] "EVAL" "#)
            && monitor.receive().text().ends_with(r#"[0 lua] "GET" "k""#)
    );
}

#[test]
fn data_reads_back_from_the_snapshot_and_from_the_log() {
    let server = Embedded::start("--enable-debug-command yes --appendonly yes");
    let mut client = server.client();
    write_at_random(&mut client, &mut fastrand::Rng::with_seed(1), 3000);
    client.load(["PFADD h a b", "SETBIT b 99 1", "GEOADD g 1 2 m", "SWAPDB 0 1"].map(String::from));
    client.check("WAITAOF 1 0 0", "[1 0]");
    let before = contents(&mut client);
    for source in ["LOADAOF", "RELOAD"] {
        client.check(format!("DEBUG {source}"), "OK");
        assert_same_data(&contents(&mut client), &before);
    }
    let digest = client.call("DEBUG DIGEST");
    client.call("SET another v");
    assert_ne!(client.call("DEBUG DIGEST"), digest);
}

#[test]
fn failover_swaps_the_roles_and_loses_no_write() {
    let primary = Embedded::start("");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", primary.port));
    let (mut old, mut new) = (primary.client(), replica.client());
    new.catch_up_with(&mut old);
    wait_until("the replica is online", || old.info("slave0").contains("online"));
    old.load((0..5000).map(|_| "INCR n".to_owned()).chain(["FAILOVER".to_owned()]));
    new.wait_for_info("role", "master");
    new.check("INCR n", "5001");
    old.catch_up_with(&mut new);
    old.check("GET n", r#""5001""#);
}
