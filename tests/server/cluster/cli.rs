//! The `keysweep` command on a cluster.

use super::*;
use crate::cli::{long_names, start_on};

#[test]
fn the_command_outlives_the_node_that_it_was_given() {
    let (mut cluster, names) = (Cluster::form(3, 3, ""), long_names());
    let mut router = cluster.router();
    names.iter().for_each(|name| _ = router.call(format!("SET {name} v")));
    cluster.wait_for_replicas();

    let mut scan = Tool::under_way(cluster[2].process.port, "scan --count 50");
    cluster.kill(2);
    assert!(scan.wait().sorted_lines() == names);

    let replica = cluster[3].process.port;
    assert!(Tool::run(replica, "report").text().contains("in 2,000 keys"));
    assert_eq!(Tool::run(replica, "delete *:1??? --yes").text(), "Deleted 1,000 keys.\n");
    assert!(Tool::run(replica, "scan").sorted_lines() == names[..1000]);
}

#[test]
fn the_command_takes_no_keys_from_a_stranger_at_a_nodes_address() {
    let mut cluster = Cluster::form(1, 0, "");
    let port = cluster[0].process.port;
    cluster[0].client().load(long_names().iter().map(|name| format!("SET {name} v")));
    let mut scan = Tool::under_way(port, "scan --count 50 --retry-for 0.5");
    cluster.kill(0);
    let dir = TempDir::new().unwrap();
    let _stranger = start_on(port, &dir);
    scan.wait().check_failure(1, "no longer a node of this cluster; resume with --cursor");
}
