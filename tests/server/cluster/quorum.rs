//! Keeping a majority of the voters, and going on without one.

use std::{fs, thread};

use super::*;

/// Its three primaries are a majority of the five voters.
pub fn cluster_with_keys(settings: &str) -> Cluster {
    let mut cluster = Cluster::form(3, 0, settings);
    for primary in 0..3 {
        let replica = Node::start(settings);
        assert_eq!(replica.meet(&cluster[0]).to_string(), "OK");
        replica.client().check(format!("CLUSTER REPLICATE {}", cluster[primary].id), "OK");
        cluster.0.push(replica);
    }
    cluster.wait_until_sound();
    for (index, key) in ["b", "c", "a"].into_iter().enumerate() {
        cluster[index].client().load([format!("SET {key} 1"), "WAIT 1 0".to_owned()]);
    }
    cluster
}

#[test]
fn replicas_take_over_from_a_dead_majority_which_follows_them_when_it_returns() {
    let mut cluster = cluster_with_keys("--appendonly yes");
    (0..3).for_each(|index| cluster.kill(index));
    wait_until("it sees who is gone", || {
        (0..3).all(|index| cluster[3].line_for(&cluster[index]).contains(" disconnected"))
    });
    assert!(cluster[3].line_for(&cluster[4]).ends_with(" connected"));
    assert!(cluster[3].info("waiting_for").contains("CLUSTER FAILOVER TAKEOVER"));
    thread::scope(|scope| {
        for node in &cluster.0[3..] {
            scope.spawn(|| node.client().check("CLUSTER FAILOVER TAKEOVER", "OK"));
        }
    });
    for key in ["a", "b", "c"] {
        assert_eq!(cluster.router().call(format!("INCR {key}")).integer(), 2);
    }
    (0..3).for_each(|index| cluster.resume(index));
    wait_until("they follow", || {
        assert!(matches!(cluster[0].client().call("INCR b"), Value::Error(_)));
        (0..3).all(|index| !cluster[index].is_primary())
    });
    cluster.wait_until_sound();
    assert_eq!(cluster.router().call("GET b").integer(), 2);
}

#[test]
fn a_majority_that_was_only_stalled_serves_nothing_after_a_takeover() {
    let cluster = cluster_with_keys("");
    (0..3).for_each(|index| cluster[index].process.signal("STOP"));
    cluster[3].client().check("CLUSTER FAILOVER TAKEOVER", "OK");
    assert_eq!(cluster[3].info("generation"), "1");
    wait_until("the others have followed suit", || (4..6).all(|it| cluster[it].is_primary()));
    (0..3).for_each(|index| cluster[index].process.signal("CONT"));
    wait_until("they follow", || {
        assert!(matches!(cluster[1].client().call("INCR c"), Value::Error(_)));
        (0..3).all(|index| !cluster[index].is_primary())
    });
    cluster.wait_until_sound();
    assert_eq!(cluster.router().call("GET c").integer(), 1);
}

#[test]
fn with_a_leader_a_takeover_is_a_forced_failover() {
    let cluster = cluster_with_keys("");
    cluster[3].client().check("CLUSTER FAILOVER TAKEOVER", "OK");
    assert!(cluster[3].is_primary());
    assert_eq!(cluster[3].info("generation"), "0");
}

#[test]
fn a_forgotten_node_says_so_and_a_hard_reset_makes_it_a_new_one() {
    let mut cluster = Cluster::form(3, 0, "--appendonly yes");
    cluster[0].client().check("SET b 1", "OK");
    cluster.kill(0);
    wait_until("it has failed", || cluster[1].line_for(&cluster[0]).contains(",fail "));
    cluster[1].client().check(format!("CLUSTER FORGET {}", cluster[0].id), "OK");
    cluster.resume(0);
    wait_until("it knows", || cluster[0].info("waiting_for").contains("CLUSTER RESET"));
    cluster[0].client().check("CLUSTER RESET HARD", "OK");
    assert_eq!(cluster[0].files_set_aside().len(), 1);
    let (former, id) = (cluster[0].id.clone(), cluster[0].client().call("CLUSTER MYID").text());
    assert_ne!(id, former);
    cluster.restart(0);
    assert_eq!([&cluster[0].id, &cluster[0].info("known_nodes")], [&id, "1"]);
    cluster[0].client().check("CLUSTER ADDSLOTSRANGE 0 5460", "OK");
    assert_eq!(cluster[0].meet(&cluster[1]).to_string(), "OK");
    cluster.wait_until_sound();
    cluster[0].client().check("DBSIZE", "0");
}

#[test]
fn bumpepoch_makes_a_nodes_epoch_the_highest_and_a_transaction_of_changes_runs_in_turn() {
    let cluster = Cluster::form(3, 0, "");
    let (mut client, next) =
        (cluster[0].client(), cluster[0].info("current_epoch").parse::<u64>().unwrap() + 1);
    client.check("CLUSTER BUMPEPOCH", &format!("BUMPED {next}"));
    let changes = ["DELSLOTS 1", "DELSLOTS 16000", "ADDSLOTS 1", "BUMPEPOCH"]
        .map(|it| format!("CLUSTER {it}"));
    client.load(["MULTI".to_owned()].into_iter().chain(changes));
    client.check("EXEC", &format!("[OK -ERR Slot 16000 is another node's OK STILL {next}]"));
}

#[test]
fn voters_are_spread_over_hosts_and_again_after_a_host_was_down() {
    let on_host = |host: usize| {
        Node::start(&format!(
            "--cluster-announce-ip 127.0.0.{} --cluster-peer-host 127.0.0.1",
            host + 1
        ))
    };
    let mut cluster = Cluster((0..9).map(|index| on_host(index / 3)).collect());
    cluster[0].client().check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
    cluster.0[1..].iter().for_each(|node| assert_eq!(node.meet(&cluster[0]).to_string(), "OK"));
    for host in [2, 0] {
        let (witness, nodes) = (3, 3 * host..3 * host + 3);
        cluster.wait_until_sound();
        wait_until("no host has three", || cluster[witness].info("raft_voters_on_one_host") == "2");
        nodes.clone().for_each(|index| cluster.kill(index));
        wait_until("the other hosts have all five", || {
            let voters = cluster[witness].voters();
            voters.len() == 5 && nodes.clone().all(|index| !voters.contains(&cluster[index].id))
        });
        assert_eq!(cluster[witness].info("raft_voters_on_one_host"), "3");
        nodes.for_each(|index| cluster.resume(index));
    }
}

#[test]
fn nodes_that_have_all_moved_find_each_other_through_one() {
    let mut cluster = cluster_with_keys("--appendonly yes");
    (0..6).rev().for_each(|index| cluster.stop(index));
    (0..6).for_each(|index| cluster.restart(index));
    wait_until("it says what to do", || cluster[5].info("waiting_for").contains("CLUSTER MEET"));
    (0..5).for_each(|index| assert_eq!(cluster[5].meet(&cluster[index]).to_string(), "OK"));
    cluster.wait_until_sound();
    assert_eq!(cluster.router().call("INCR a").integer(), 2);
}

#[test]
#[ignore = "needs prlimit"]
fn a_node_is_unhealthy_while_it_cannot_write_its_cluster_file_and_then_recovers() {
    let cluster = Cluster::form(3, 0, "");
    let leader = cluster.leader();
    for (victim, other) in [((leader + 1) % 3, leader), (leader, (leader + 1) % 3)] {
        limit_files(&cluster[victim].process, "0");
        let answer = || cluster[victim].client().call("PING").to_string();
        wait_until("it has tried to write", || {
            cluster[other].client().call(format!("CLUSTER FORGET {}", "0".repeat(40)));
            answer().starts_with("-MISCONF Errors writing to the cluster file")
        });
        wait_until("it says why", || cluster[victim].info("waiting_for").contains("Make room"));
        limit_files(&cluster[victim].process, "unlimited");
        wait_until("it is healthy", || answer() == "PONG");
        cluster.wait_until_sound();
    }
}

/// Of three voters, the second commits a change with the first while the third is down. Then the
/// first dies, and the second forgets. Its vote would elect the third.
#[test]
fn a_voter_with_an_older_cluster_file_cannot_undo_a_committed_change() {
    let mut cluster = Cluster::form(3, 0, "--cluster-require-full-coverage no");
    let before = fs::read(cluster[1].path("nodes.conf")).unwrap();
    cluster.kill(2);
    wait_until("the change is made", || {
        cluster[0].client().call("CLUSTER DELSLOTS 7");
        cluster[0].info("slots_assigned") == "16383"
    });
    [0, 1].into_iter().for_each(|index| cluster.kill(index));
    fs::write(cluster[1].path("nodes.conf"), before).unwrap();
    [1, 2].into_iter().for_each(|index| cluster.resume(index));
    wait_until("the third has given up on a leader", || {
        assert_eq!(cluster[2].info("state"), "fail");
        cluster[2].process.log().contains("It waits for a leader")
    });
    cluster.resume(0);
    cluster.wait_until_sound();
    cluster.0.iter().for_each(|node| assert_eq!(node.info("slots_assigned"), "16383"));
}

#[test]
fn a_node_that_is_reset_and_keeps_its_id_has_the_leaders_log_before_its_raft_starts() {
    let cluster = Cluster::form(1, 3, "");
    let learner = cluster.0.iter().find(|node| !cluster[0].voters().contains(&node.id)).unwrap();
    learner.client().check("CLUSTER RESET SOFT", "OK");
    assert_eq!(learner.client().call("CLUSTER MYID").text(), learner.id);
    assert_eq!(learner.meet(&cluster[0]).to_string(), "OK");
    cluster.wait_until_sound();
    // It would say so if the leader had found it without entries that it had confirmed before.
    assert!(!learner.process.log().contains("lost entries"));
}

#[test]
fn the_leader_notices_a_voter_whose_whole_disk_was_rolled_back() {
    let mut cluster = Cluster::form(3, 0, "--cluster-require-full-coverage no");
    let victim = (cluster.leader() + 1) % 3;
    let before = fs::read(cluster[victim].path("nodes.conf")).unwrap();
    cluster[victim].client().check(format!("CLUSTER DELSLOTS {}", victim * 16384 / 3), "OK");
    cluster.kill(victim);
    fs::write(cluster[victim].path("nodes.conf"), before).unwrap();
    // An empty ledger vouches for anything, as one that was rolled back too would for this file.
    fs::write(cluster[victim].path("nodes.conf.ledger"), "").unwrap();
    cluster.resume(victim);
    cluster.wait_until_sound();
    assert_eq!(cluster[victim].info("slots_assigned"), "16383");
    assert!(cluster[victim].process.log().contains("the cluster file has lost entries"));
}
