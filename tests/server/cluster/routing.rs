//! Redirects, and the migration of one slot. `{b}` is slot 3300, and `{a}` is slot 15495.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use super::*;

#[test]
fn a_node_serves_its_own_slots_and_redirects_the_rest() {
    let cluster = Cluster::form(2, 1, "--cluster-announce-hostname localhost");
    let [first, second] = [0, 1].map(|index| cluster[index].process.port);
    let (mut client, mut replica) = (cluster[0].client(), cluster[2].client());
    let moved = format!("-MOVED 15495 127.0.0.1:{second}");
    let denied = "-ERR GET option of SORT denied in Cluster mode when keys formed by the pattern \
                  may be in different slots.";
    let script = [
        ("CLUSTER KEYSLOT x{b}y", "3300"),
        ("MSET {b}1 v {b}2 v", "OK"),
        ("GET a", &moved),
        ("MGET b {b}1 c", "-CROSSSLOT Keys in request don't hash to the same slot"),
        ("SELECT 1", "-ERR SELECT is not allowed in cluster mode"),
        ("REPLICAOF NO ONE", "-ERR REPLICAOF not allowed in cluster mode."),
        ("CLUSTER COUNTKEYSINSLOT 3300", "2"),
        ("SORT {b}list BY {b}* GET # GET {b}*->f", "[]"),
        ("SORT a BY {a}*", &moved),
        ("SORT {b}list GET *{b}", denied),
        ("CLUSTER ADDSLOTS 9000", "-ERR Slot 9000 is already busy"),
        ("MULTI", "OK"),
        ("GET a", &moved),
        ("EXEC", "-EXECABORT Transaction discarded because of previous errors."),
        ("MULTI", "OK"),
        ("GET b", "QUEUED"),
        ("GET c", "QUEUED"),
        ("EXEC", "-CROSSSLOT Keys in request don't hash to the same slot"),
        ("CONFIG SET cluster-preferred-endpoint-type hostname", "OK"),
        ("GET a", &format!("-MOVED 15495 localhost:{second}")),
        ("WAIT 1 0", "1"),
    ];
    script.iter().for_each(|(command, reply)| client.check(command, reply));

    let moved = format!("-MOVED 3300 127.0.0.1:{first}");
    let script = [
        ("GET {b}1", &*moved),
        ("READONLY", "OK"),
        ("GET {b}1", r#""v""#),
        ("DEL {b}1", &moved),
        ("READWRITE", "OK"),
        ("GET {b}1", &moved),
    ];
    script.iter().for_each(|(command, reply)| replica.check(command, reply));
    replica.check_error("FLUSHALL", "READONLY");

    let entry = |index: usize| {
        format!(
            r#"["127.0.0.1" {} "{}" ["hostname" "localhost"]]"#,
            cluster[index].process.port, cluster[index].id
        )
    };
    replica.check(
        "CLUSTER SLOTS",
        &format!("[[0 8191 {} {}] [8192 16383 {}]]", entry(0), entry(2), entry(1)),
    );
    let line = format!(
        "{} 127.0.0.1:{first}@{},localhost myself,master - 0 0 0 connected 0-8191",
        cluster[0].id, cluster[0].bus_port
    );
    assert_eq!(cluster[0].line_for(&cluster[0]), line);
    assert_eq!(
        client.call(format!("CLUSTER REPLICAS {}", cluster[0].id)).texts(),
        [cluster[0].line_for(&cluster[2])]
    );

    client.check("CLUSTER DELSLOTS 7", "OK");
    client.check("GET b", "-CLUSTERDOWN The cluster is down");
    client.check_error("SCAN 7 CLUSTER", "CLUSTERDOWN Hash slot 7 ");
    client.load(["CONFIG SET cluster-require-full-coverage no", "GET b"].map(String::from));
}

#[test]
fn a_slot_in_migration_is_served_by_whichever_node_has_the_key() {
    let cluster = Cluster::form(2, 0, "");
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    let [from, to] = [0, 1].map(|index| cluster[index].process.port);
    source.load(["SET {b}stays v".into(), "SET {b}goes v EX 9000".into()]);
    target.check(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id), "OK");
    source.check(format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id), "OK");
    source.check(format!("MIGRATE 127.0.0.1 {to} {{b}}goes 0 5000"), "OK");
    assert!(cluster[0].line_for(&cluster[0]).ends_with(&format!("[3300->-{}]", cluster[1].id)));
    assert!(cluster[1].line_for(&cluster[1]).ends_with(&format!("[3300-<-{}]", cluster[0].id)));

    source.check("GET {b}stays", r#""v""#);
    source.check("SET {b}goes w", &format!("-ASK 3300 127.0.0.1:{to}"));
    source.check_error("MGET {b}stays {b}goes", "TRYAGAIN");
    target.check("ASKING", "OK");
    assert!(target.call("TTL {b}goes").integer() > 8000);
    target.check("GET {b}goes", &format!("-MOVED 3300 127.0.0.1:{from}"));
    target.check("ASKING", "OK");
    target.check_error("MGET {b}stays {b}goes", "TRYAGAIN");

    target.check_error(
        format!("CLUSTER SETSLOT 3300 NODE {}", cluster[1].id),
        "ERR Can't assign hashslot 3300",
    );
    target.check_error("CLUSTER SETSLOT 3300 STABLE", "ERR This node holds keys");
    move_slot(3300, &cluster[0], &cluster[1], 1, || ());
    source.check("GET b", &format!("-MOVED 3300 127.0.0.1:{to}"));
    target.check("EXISTS {b}stays {b}goes", "2");
}

#[test]
fn no_increment_is_lost_while_its_key_moves_back_and_forth() {
    let cluster = Cluster::form(2, 0, "");
    let calls = AtomicUsize::new(0);
    let move_back_and_forth = || {
        for turn in 0..30 {
            move_slot(3300, &cluster[turn % 2], &cluster[1 - turn % 2], 2, || ());
            // ASKING names no migration, so one that lingered would be taken for the next's.
            let before = calls.load(Ordering::Relaxed);
            wait_until("the call is over", || calls.load(Ordering::Relaxed) > before);
        }
    };
    let increments = thread::scope(|scope| {
        let (mover, mut router, mut increments) =
            (scope.spawn(move_back_and_forth), cluster.router(), 0);
        while !mover.is_finished() {
            increments +=
                i64::from(router.try_call(&format!("INCR {{b}}{}", increments % 5)).is_some());
            calls.fetch_add(1, Ordering::Relaxed);
        }
        increments
    });
    let counts = cluster.router().call("MGET {b}0 {b}1 {b}2 {b}3 {b}4");
    assert_eq!(counts.items().iter().map(Value::integer).sum::<i64>(), increments);
}

#[test]
fn migrate_works_between_servers_that_are_no_cluster() {
    let (source, target) = (Embedded::start(""), Embedded::start("--requirepass secret"));
    let (mut from, mut to, start) =
        (source.client(), target.client(), format!("MIGRATE 127.0.0.1 {} '' 4 5000", target.port));
    from.check("MSET a 1 b 2 c 3", "OK");
    to.load(["AUTH secret", "SELECT 4", "SET b old"].map(String::from));
    from.check_error(
        format!("{start} AUTH secret KEYS a b absent"),
        "ERR Target instance replied with error: BUSYKEY",
    );
    from.check_error(format!("{start} KEYS b"), "ERR Target instance replied with error: NOAUTH");
    from.check(format!("{start} COPY REPLACE AUTH2 default secret KEYS b"), "OK");
    from.check_error(format!("MIGRATE 127.0.0.1 {} c 0 5000", free_port()), "IOERR");
    from.check("MGET a b c", r#"[nil "2" "3"]"#);
    to.check("MGET a b c", r#"["1" "2" nil]"#);
}

#[test]
fn a_key_stays_at_its_source_until_the_targets_replica_has_it_or_has_failed() {
    let (cluster, newcomer) = (Cluster::form(3, 1, ""), Node::start(""));
    let (mut source, mut target) = (cluster[2].client(), cluster[0].client());
    source.check("SET a v", "OK");
    target.check(format!("CLUSTER SETSLOT 15495 IMPORTING {}", cluster[2].id), "OK");
    let migrate = format!("MIGRATE 127.0.0.1 {} a 0", cluster[0].process.port);
    cluster[3].process.signal("STOP");
    source.check_error(format!("{migrate} 50"), "IOERR");
    source.check("DBSIZE", "1");
    source.check(format!("{migrate} 100000 REPLACE"), "OK");

    assert_eq!(newcomer.meet(&cluster[0]).to_string(), "OK");
    newcomer.client().check(format!("CLUSTER SETSLOT 1 IMPORTING {}", cluster[0].id), "OK");
    target.check_error(format!("CLUSTER FORGET {}", newcomer.id), "ERR Can't forget a live node");
}

#[test]
fn a_write_to_a_key_that_has_moved_waits_until_the_sources_replica_has_deleted_it() {
    let cluster = Cluster::form(3, 1, "");
    let (mut source, mut writer) = (cluster[0].client(), cluster[0].client());
    source.load(["SET b old", "WAIT 1 0"].map(String::from));
    cluster[1].client().check(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id), "OK");
    source.check(format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id), "OK");
    cluster[3].process.signal("STOP");
    source.send(format!("MIGRATE 127.0.0.1 {} b 0 100000\r\n", cluster[1].process.port));
    wait_until("the key has left", || writer.call("DBSIZE").integer() == 0);
    writer.check_error("SET b new", "ASK");
    // The replica never confirmed, so the write went on only once it could no longer take over.
    assert!(cluster[0].line_for(&cluster[3]).contains(",fail "));
    assert_eq!(source.receive().to_string(), "OK");
}
