//! Primaries that die, stall, return or step aside. The key `b` is on the first, `a` on the last.

use std::{thread, time::Instant};

use super::*;

fn key_of(primary: usize) -> &'static str {
    ["b", "c", "a"][primary]
}

#[test]
fn a_replica_takes_over_in_time_whether_or_not_the_leader_died_too() {
    for (kills_leader, allowed) in [(false, TIMEOUT), (true, 2 * TIMEOUT)] {
        let mut cluster = Cluster::form(3, 3, "");
        let victim = if kills_leader { cluster.leader() } else { (cluster.leader() + 1) % 3 };
        let (mut router, key) = (cluster.router(), key_of(victim));
        cluster[victim].client().load([format!("SET {key} 1"), "WAIT 1 0".into()]);
        cluster.kill(victim);
        let killed = Instant::now();
        assert_eq!(router.call(format!("INCR {key}")).integer(), 2);
        assert!(killed.elapsed() <= allowed + Duration::from_secs(2), "{:?}", killed.elapsed());
        cluster.restart(victim);
        cluster.wait_until_sound();
        assert!(
            !cluster[victim].is_primary() && cluster[victim].client().call("DBSIZE").integer() == 1
        );
    }
}

#[test]
fn a_primary_that_returns_empty_or_from_an_old_snapshot_rolls_nothing_back() {
    for saves in [false, true] {
        let mut cluster = Cluster::form(3, 3, "");
        let mut client = cluster[1].client();
        client.load(
            ["INCR c", if saves { "SAVE" } else { "PING" }, "INCR c", "WAIT 1 0"].map(String::from),
        );
        cluster.restart(1);
        assert_eq!(cluster.router().call("INCR c").integer(), 3);
        cluster.wait_until_sound();
        assert!(cluster[4].is_primary());
    }
}

#[test]
fn a_primary_that_returns_whole_from_its_log_stays_the_primary() {
    let mut cluster = Cluster::form(3, 3, "--appendonly yes --repl-ping-replica-period 9999");
    cluster[1].client().check("INCR c", "1");
    cluster.wait_for_replicas();
    // The replica is down too, so that the primary's silence is no reason to fail over.
    [4, 1].into_iter().for_each(|index| cluster.kill(index));
    [1, 4].into_iter().for_each(|index| cluster.restart(index));
    cluster.wait_until_sound();
    cluster[1].client().check("INCR c", "2");
    cluster.wait_for_replicas();
    assert_eq!(
        ["sync_full", "sync_partial_ok"].map(|it| cluster[1].client().info_number(it)),
        [0, 1]
    );
}

#[test]
fn a_primary_that_was_stalled_acknowledges_nothing_afterwards() {
    let cluster = Cluster::form(3, 3, "");
    let mut client = cluster[1].client();
    client.load(["INCR c", "WAIT 1 0"].map(String::from));
    cluster[1].process.signal("STOP");
    client.send("INCR c\r\n");
    wait_until("its replica has taken over", || cluster[4].is_primary());
    cluster[1].process.signal("CONT");
    assert!(matches!(client.try_receive(), Ok(Value::Error(_)) | Err(_)));
    cluster.wait_until_sound();
    assert_eq!(cluster.router().call("GET c").integer(), 1);
}

#[test]
fn without_a_majority_no_node_takes_writes_and_reset_still_works() {
    let mut cluster = Cluster::form(3, 0, "");
    [1, 2].into_iter().for_each(|index| cluster.kill(index));
    wait_until("its lease has ended", || cluster[0].info("state") == "fail");
    cluster[0].client().check_error("SET b 1", "CLUSTERDOWN");
    cluster[0].client().check("CLUSTER RESET", "OK");
    cluster[0].client().check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
    wait_until("it serves by itself", || cluster[0].info("state") == "ok");
}

#[test]
fn a_failover_by_hand_loses_no_write() {
    let cluster = Cluster::form(1, 2, "");
    let increments = thread::scope(|scope| {
        let operator = scope.spawn(|| {
            for turn in 1..10 {
                cluster.wait_until_sound();
                cluster[turn % 3].client().check("CLUSTER FAILOVER", "OK");
                assert!(cluster[turn % 3].is_primary());
            }
        });
        let (mut router, mut increments) = (cluster.router(), 0);
        while !operator.is_finished() {
            increments += i64::from(router.try_call("INCR b").is_some());
        }
        increments
    });
    assert_eq!(cluster.router().call("GET b").integer(), increments);
    cluster[1].client().check("CLUSTER FAILOVER FORCE", "OK");
    assert!(cluster[1].is_primary());
}
