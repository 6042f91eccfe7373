//! `redis-cli --cluster`, unchanged.

use std::{
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use super::*;

fn manage(args: String) -> String {
    run(Command::new("redis-cli").arg("--cluster").args(args.split(' ')).arg("--cluster-yes"), b"")
}

fn address(node: &Node) -> String {
    format!("127.0.0.1:{}", node.process.port)
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_creates_grows_reshards_rebalances_and_shrinks_a_cluster_under_load() {
    const KEYS: usize = 3000;
    let mut cluster = Cluster((0..6).map(|_| Node::start("")).collect());
    let addresses: Vec<String> = cluster.0.iter().map(address).collect();
    manage(format!("create {} --cluster-replicas 1", addresses.join(" ")));
    cluster.wait_until_sound();

    let (first, is_done, mut router) = (&addresses[0], AtomicBool::new(false), cluster.router());
    let counts = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut counts = vec![0; KEYS];
            for id in (0..KEYS).cycle().take_while(|_| !is_done.load(Ordering::Relaxed)) {
                counts[id] += 1;
                assert_eq!(router.call(format!("INCR key{id}")).integer(), counts[id]);
            }
            counts
        });
        let stop = SetOnDrop(&is_done);
        let [primary, replica] = [(); 2].map(|()| Node::start(""));
        manage(format!("add-node {} {first}", address(&primary)));
        manage(format!(
            "add-node {} {first} --cluster-slave --cluster-master-id {}",
            address(&replica),
            primary.id
        ));
        manage(format!(
            "reshard {first} --cluster-from all --cluster-to {} --cluster-slots 300",
            primary.id
        ));
        assert!(primary.client().call("DBSIZE").integer() > 0);
        manage(format!("rebalance {first} --cluster-weight {}=0", primary.id));
        for leaver in [&replica, &primary] {
            manage(format!("del-node {first} {}", leaver.id));
            assert_eq!(
                (leaver.info("known_nodes"), leaver.client().call("DBSIZE").integer()),
                ("1".into(), 0)
            );
        }
        drop(stop);
        writer.join().unwrap()
    });
    cluster.wait_until_sound();
    assert!(manage(format!("check {first}")).contains(&format!("{KEYS} keys in 3 masters")));
    assert!((0..KEYS).all(|id| router.call(format!("GET key{id}")).integer() == counts[id]));
    cluster.kill(0);
    assert_eq!(router.call("INCR b").integer(), 1);
}
