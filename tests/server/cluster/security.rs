//! Who may talk to a node, and what a limited user sees across nodes.

use super::*;

#[test]
fn only_a_node_with_the_secret_gets_in() {
    let member = Node::start("--cluster-secret new old");
    for settings in ["", "--cluster-secret guess", "--masterauth guess"] {
        let stranger = Node::start(settings);
        assert!(matches!(stranger.meet(&member), Value::Error(_)), "{settings}");
        assert!(matches!(member.meet(&stranger), Value::Error(_)), "{settings}");
    }
    let mut caller = Client::connect(member.bus_port).unwrap();
    caller.send(encode(&["keysweep-bus-1", r#"{"to":null,"request":"Hello"}"#]));
    assert!(caller.is_closed());
    assert_eq!(member.info("known_nodes"), "1");
    assert_eq!(Node::start("--cluster-secret old new").meet(&member).to_string(), "OK");
}

#[test]
fn a_limited_user_scans_and_deletes_only_its_own_keys_everywhere() {
    let cluster =
        Cluster::form(3, 0, "--user app on nopass +@all ~own:* %R~seen:* --prefix-index yes");
    let mut router = cluster.router();
    for name in
        (0..100).flat_map(|id| ["own", "seen", "other"].map(|prefix| format!("{prefix}:{id}")))
    {
        router.call(format!("SET {name} v"));
    }
    let mut app = cluster[0].client();
    app.check("AUTH app any", "OK");
    let names = app.walk("SCAN", "CLUSTER").concat();
    assert!(names.len() == 200 && !names.iter().any(|name| name.starts_with("other")));
    assert_eq!(app.walk("SCAN", "CLUSTER MATCH o*").concat().len(), 100);
    let mut cursor = "0".to_owned();
    while {
        cursor = app.call(format!("SCANDEL {cursor} MATCH * CLUSTER")).items()[0].text();
        cursor != "0"
    } {}
    let left = cluster[1].client().walk("SCAN", "CLUSTER").concat();
    assert!(left.len() == 200 && !left.iter().any(|name| name.starts_with("own")));
}

#[test]
fn nodes_replicate_migrate_and_scan_over_tls() {
    let (certificates, ports) = (Certificates::new(), [(); 3].map(|()| free_port()));
    let start = |port, certificates: &Certificates| {
        Node::start(&format!(
            "--tls-port {port} --tls-cluster yes --tls-replication yes {}",
            certificates.settings()
        ))
    };
    let [first, second, replica] = ports.map(|port| start(port, &certificates));
    first.client().check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
    for node in [&second, &replica] {
        assert_eq!(node.meet(&first).to_string(), "OK");
    }
    for stranger in [start(free_port(), &Certificates::new()), Node::start("")] {
        assert!(matches!(stranger.meet(&first), Value::Error(_)));
    }
    replica.client().check(format!("CLUSTER REPLICATE {}", first.id), "OK");
    wait_until("it serves", || first.client().call("MSET {a}1 v {a}2 v").to_string() == "OK");
    replica.client().catch_up_with(&mut first.client());

    wait_until("the target serves", || second.info("state") == "ok");
    wait_until("the slot is imported", || {
        second.client().call(format!("CLUSTER SETSLOT 15495 IMPORTING {}", first.id)).to_string()
            == "OK"
    });
    first.client().check(format!("CLUSTER SETSLOT 15495 MIGRATING {}", second.id), "OK");
    first.client().check(format!("MIGRATE 127.0.0.1 {} {{a}}1 0 10000", ports[1]), "OK");
    assert_eq!(
        Tool::run(ports[1], &format!("scan {}", certificates.options())).sorted_lines(),
        ["{a}1", "{a}2"]
    );
}
