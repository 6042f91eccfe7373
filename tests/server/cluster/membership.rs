//! Joining, leaving and returning.

use super::*;

#[test]
fn meet_refuses_what_would_lose_slots_or_keys() {
    let (cluster, other) = (Cluster::form(2, 0, ""), Cluster::form(1, 1, ""));
    assert!(other[1].meet(&cluster[0]).to_string().contains("Neither node can join"));
    let node = Node::start("");
    node.client().check("CLUSTER ADDSLOTS 5", "OK");
    assert_eq!(node.meet(&cluster[1]).to_string(), "-ERR Slot 5 is already busy");
    node.client().check("CLUSTER DELSLOTS 5", "OK");
    assert_eq!(cluster[1].meet(&node).to_string(), "OK");
    assert_eq!(node.info("known_nodes"), "3");
    node.client().check_error(
        format!("CLUSTER FORGET {}", cluster[0].id),
        "ERR Can't forget a live node that has slots",
    );
}

#[test]
fn the_leader_can_be_forgotten_reset_and_met_again() {
    let mut cluster = Cluster(vec![Node::start("")]);
    for _ in 0..3 {
        let node = Node::start("");
        assert_eq!(node.meet(&cluster[0]).to_string(), "OK");
        cluster.0.push(node);
    }
    cluster[1].client().check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
    cluster.wait_until_sound();
    let leaver = cluster.0.remove(0);
    cluster
        .0
        .iter()
        .for_each(|node| node.client().check(format!("CLUSTER FORGET {}", leaver.id), "OK"));
    leaver.client().check("CLUSTER RESET SOFT", "OK");
    assert_eq!(leaver.info("known_nodes"), "1");
    cluster.wait_until_sound();
    assert_eq!(leaver.meet(&cluster[2]).to_string(), "OK");
    cluster.0.push(leaver);
    cluster.wait_until_sound();
}

#[test]
fn a_node_that_missed_a_long_stretch_returns_on_a_new_address() {
    let mut cluster = Cluster::form(2, 1, "");
    cluster.kill(2);
    // More changes than the Raft log keeps.
    cluster[0].client().load(
        (0..600).flat_map(|_| ["CLUSTER DELSLOTS 1", "CLUSTER ADDSLOTS 1"].map(String::from)),
    );
    move_slot(3300, &cluster[0], &cluster[1], 1, || ());
    cluster.restart(2);
    cluster.wait_until_sound();
    cluster[2]
        .client()
        .check("GET b", &format!("-MOVED 3300 127.0.0.1:{}", cluster[1].process.port));
    cluster.restart(0);
    cluster.wait_until_sound();
}
