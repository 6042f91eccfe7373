//! Which copy of a shard wins, and what becomes of the other. The key `b` is on the first primary.

use std::fs;

use super::*;

const QUIET: &str = "--repl-ping-replica-period 9999";

/// What a server of its own makes of the newest file that `node` has set aside.
fn open_set_aside(node: &Node) -> Process {
    let name = node.files_set_aside().pop().expect("nothing is set aside");
    assert!(node.process.log().contains(&name), "the server log does not name it");
    Process::start_in(&node.dir, Process::KEYSWEEP, &format!("--save '' --dbfilename {name}"))
}

#[test]
fn a_replica_that_comes_back_with_another_shards_data_is_not_promoted() {
    let mut cluster = Cluster::form(3, 1, "--appendonly yes --appendfsync always");
    cluster[0].client().load((0..200).map(|_| "APPEND b far-along-in-its-stream".to_owned()));
    cluster[2].client().check("SET a kept", "OK");
    cluster.wait_for_replicas();
    cluster[3].client().wait_for_jobs();
    // Its files stay as they are, as they would until the rewrite after its next sync was done.
    cluster[3].client().check("CONFIG SET appendonly no", "OK");
    cluster[3].client().check(format!("CLUSTER REPLICATE {}", cluster[2].id), "OK");
    wait_until("it has the other shard", || {
        cluster[3].client().call("KEYS *").to_string() == r#"["a"]"#
    });
    cluster.wait_until_sound();
    [3, 2].into_iter().for_each(|index| cluster.kill(index));
    [3, 2].into_iter().for_each(|index| cluster.resume(index));
    cluster.wait_until_sound();
    cluster[2].client().check("GET a", r#""kept""#);
    assert_eq!(cluster[3].client().call("KEYS *").texts(), ["a"]);
}

#[test]
fn a_restored_backup_is_served_and_the_replicas_take_it() {
    let cases = [
        ("--save '3600 1'", &["dump.rdb"][..]),
        ("--appendonly yes", &["appendonlydir"]),
        ("--appendonly yes", &["."]),
    ];
    for (settings, names) in cases {
        let (mut cluster, backups) = (Cluster::form(3, 3, settings), TempDir::new().unwrap());
        let backup = |index: usize| backups.path().join(index.to_string());
        for (index, key) in ["b", "c", "a"].into_iter().enumerate() {
            cluster[index].client().load([format!("SET {key} saved"), "SAVE".to_owned()]);
            fs::create_dir(backup(index)).unwrap();
            names.iter().for_each(|it| copy(&cluster[index].path(it), &backup(index).join(it)));
            cluster[index].client().load(["FLUSHALL", "WAIT 1 0"].map(String::from));
        }
        (0..6).rev().for_each(|index| cluster.stop(index));
        for (index, name) in (0..3).flat_map(|index| names.iter().map(move |it| (index, it))) {
            copy(&backup(index).join(name), &cluster[index].path(name));
        }
        (0..6).rev().for_each(|index| cluster.resume(index));
        cluster.wait_until_sound();
        cluster.wait_for_replicas();
        for node in &cluster.0 {
            assert_eq!(node.client().call("DBSIZE").integer(), 1, "{settings} {names:?}");
        }
        assert_eq!(cluster.router().call("GET c").text(), "saved");
    }
}

#[test]
fn restored_files_are_the_nodes_own_from_then_on() {
    let mut cluster = Cluster::form(3, 3, "");
    cluster[0].client().load(["INCR b", "SAVE", "INCR b", "WAIT 1 0"].map(String::from));
    fs::remove_file(cluster[0].path("nodes.conf.data-ledger")).unwrap();
    for expected in [2, 3] {
        cluster.kill(0);
        cluster.resume(0);
        cluster.wait_until_sound();
        assert_eq!(cluster.router().call("INCR b").integer(), expected);
        cluster.wait_for_replicas();
    }
    open_set_aside(&cluster[3]).client().check("GET b", r#""2""#);
}

#[test]
fn a_damaged_file_that_is_cut_as_advised_is_no_restored_backup() {
    let mut cluster = Cluster::form(3, 3, "--appendonly yes");
    cluster[3].client().wait_for_jobs();
    cluster[0].client().load(["SET b 1", "WAIT 1 0", "SET b second", "WAIT 1 0"].map(String::from));
    [3, 0].into_iter().for_each(|index| cluster.stop(index));
    let path = cluster[0].path("appendonlydir/appendonly.aof.1.incr.aof");
    let sound = fs::read_to_string(&path).unwrap();
    fs::write(&path, sound.replace("second", "damage")).unwrap();
    let settings = format!("--appendonly yes --cluster-enabled yes --cluster-port {}", free_port());
    let mut refused = Process::spawn(&cluster[0].dir, Process::KEYSWEEP, &settings);
    assert!(!refused.wait().success());
    fs::write(&path, &sound[..sound.rfind("*3\r\n").unwrap()]).unwrap();
    [3, 0].into_iter().for_each(|index| cluster.resume(index));
    cluster.wait_until_sound();
    assert_eq!(cluster.router().call("GET b").text(), "second");
}

#[test]
fn deleting_strays_again_does_not_push_out_the_copy_of_the_first() {
    let cluster = Cluster::form(3, 0, "--set-aside-max-files 1");
    // Both keys are on the first primary.
    cluster[0].client().load(["SET b 1", "SET f 1"].map(String::from));
    let give_away = |key: &str| {
        let slot = cluster[0].client().call(format!("CLUSTER KEYSLOT {key}"));
        cluster[0].client().check(format!("CLUSTER DELSLOTS {slot}"), "OK");
        let claim = || cluster[1].client().call(format!("CLUSTER ADDSLOTS {slot}"));
        wait_until("the second has the slot", || claim().to_string() == "OK");
    };
    give_away("b");
    wait_until("the key is deleted", || cluster[0].client().call("DBSIZE").integer() == 1);
    give_away("f");
    wait_until("it says why it waits", || cluster[0].process.log().contains("not an hour old"));
    cluster[0].client().check("DBSIZE", "1");
    open_set_aside(&cluster[0]).client().check("EXISTS b f", "2");
}

#[test]
fn a_replica_that_is_taken_out_stays_one_until_it_is_reset_and_sets_nothing_aside() {
    let cluster = Cluster::form(3, 1, "");
    cluster[0].client().load(["SET b 1", "WAIT 1 0"].map(String::from));
    cluster[0].client().check(format!("CLUSTER FORGET {}", cluster[3].id), "OK");
    cluster[3].client().check("DBSIZE", "1");
    assert!(!cluster[3].is_primary());
    cluster[3].client().check("CLUSTER RESET SOFT", "OK");
    assert!(cluster[3].files_set_aside().is_empty());
}

#[test]
fn keys_of_a_slot_that_has_left_do_not_come_back_with_it() {
    let mut cluster = Cluster::form(3, 0, "");
    cluster[0].client().load(["SET b old", "SAVE"].map(String::from));
    move_slot(3300, &cluster[0], &cluster[1], 10, || ());
    cluster[1].client().check("DEL b", "1");
    cluster.restart(0);
    cluster.wait_until_sound();
    move_slot(3300, &cluster[1], &cluster[0], 10, || ());
    cluster[0].client().check("EXISTS b", "0");
    open_set_aside(&cluster[0]).client().check("GET b", r#""old""#);
}

#[test]
fn a_slot_is_not_given_to_a_node_that_is_down_and_may_have_old_keys_of_it() {
    let mut cluster = Cluster::form(3, 0, "--cluster-require-full-coverage no");
    cluster.kill(0);
    cluster[1].client().check_error(
        format!("CLUSTER SETSLOT 8000 NODE {}", cluster[0].id),
        "ERR cannot reach the node",
    );
}

#[test]
fn a_deposed_primary_sets_aside_the_writes_that_it_alone_had() {
    let mut cluster = Cluster::form(3, 3, &format!("--appendonly yes {QUIET}"));
    cluster[0].client().load(["SET b shared", "WAIT 1 0"].map(String::from));
    cluster[3].process.signal("STOP");
    cluster[0].client().check("CLIENT KILL TYPE replica", "1");
    cluster[0].client().wait_for_info("connected_slaves", "0");
    cluster[0].client().check("SET b alone", "OK");
    cluster.kill(0);
    cluster[3].process.signal("CONT");
    wait_until("its replica has taken over", || cluster[3].is_primary());
    cluster.resume(0);
    cluster.wait_until_sound();
    assert_eq!(cluster.router().call("GET b").text(), "shared");
    open_set_aside(&cluster[0]).client().check("GET b", r#""alone""#);
}

#[test]
fn nothing_is_set_aside_that_the_winner_is_known_to_have() {
    let mut cluster = Cluster::form(3, 3, "--repl-backlog-size 16kb");
    cluster[0].client().load(["SET b 1", "SAVE"].map(String::from));
    let filler = format!("SET b {}", "x".repeat(100_000));
    cluster[0].client().load([filler.clone(), filler, "WAIT 1 0".to_owned()]);
    cluster.kill(0);
    wait_until("its replica has taken over", || cluster[3].is_primary());
    cluster.resume(0);
    cluster.wait_until_sound();
    assert_eq!(cluster[3].client().info_number("sync_full"), 1);
    assert!(cluster[0].files_set_aside().is_empty());
}

#[test]
fn a_restarted_primary_says_which_replica_it_waits_for_and_how_to_stop_that() {
    let mut cluster = Cluster::form(3, 3, "--appendonly yes");
    cluster[0].client().check("SET b 1", "OK");
    [3, 0].into_iter().for_each(|index| cluster.kill(index));
    cluster.resume(0);
    let way_out = format!("CLUSTER FORGET {}", cluster[3].id);
    wait_until("it says so", || {
        [cluster[0].info("waiting_for"), cluster[0].process.log()]
            .iter()
            .all(|it| it.contains(&way_out))
    });
    cluster[0].client().check_error("GET b", "CLUSTERDOWN");
    cluster[0].client().check(way_out, "OK");
    assert_eq!(cluster.router().call("INCR b").integer(), 2);
    assert_eq!(cluster[0].info("waiting_for"), "");
}

#[test]
fn a_primary_that_is_reset_and_met_again_gives_way_to_its_replica() {
    let cluster = Cluster::form(1, 3, "");
    // The one that does not vote can rejoin without being forgotten.
    let voters = cluster[0].voters();
    let node = cluster.0.iter().find(|node| !voters.contains(&node.id)).unwrap();
    node.client().check("CLUSTER FAILOVER", "OK");
    node.client().check("SET b 1", "OK");
    node.client().check_error("CLUSTER RESET", "ERR CLUSTER RESET can't be called");
    node.client().check_error("CLUSTER RESET", "ERR CLUSTER RESET can't be called");
    node.client().load(["FLUSHALL", "CLUSTER RESET"].map(String::from));
    assert_eq!(node.meet(&cluster[0]).to_string(), "OK");
    cluster.wait_until_sound();
    assert!(!node.is_primary());
}
