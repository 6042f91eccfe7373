//! Files that a released server wrote open whole, and its cursors stay valid.
//!
//! `tests/fixtures/make.sh` made them. Beside each folder lies the first page of a scan.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::support::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/0.1.0").join(name)
}

fn copy_of(name: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    run(Command::new("cp").arg("-R").arg(fixture(name).join(".")).arg(dir.path()), b"");
    dir
}

/// `call` sends a command, and `option` ends each SCAN.
fn assert_whole(name: &str, option: &str, mut call: impl FnMut(&str) -> Value) {
    let mut expected = ["hash", "list", "set", "stream", "zset"].map(String::from).to_vec();
    for number in (1..60).filter(|&number| number != 30) {
        assert_eq!(call(&format!("GET key:{number}")).text(), format!("value:{number}"));
        expected.push(format!("key:{number}"));
    }
    for (line, reply) in [
        ("LRANGE list 0 -1", r#"["1" "30" "31" "60"]"#),
        ("SMEMBERS set", r#"["1" "30" "31" "60"]"#),
        ("HGETALL hash", r#"["1" "30" "31" "60"]"#),
        ("ZRANGE zset 0 -1 WITHSCORES", r#"["30" "1.5" "60" "31.5"]"#),
        ("XRANGE stream - +", r#"[["1-1" ["last" "30"]] ["31-1" ["last" "60"]]]"#),
        ("PEXPIRETIME key:1", "9000000000000"),
        ("PEXPIRETIME key:31", "9000000000000"),
    ] {
        assert_eq!(call(line).to_string(), reply, "{line}");
    }

    let saved = fs::read_to_string(fixture(&format!("{name}.page"))).unwrap();
    let mut keys: Vec<String> = saved.lines().map(str::to_owned).collect();
    let mut cursor = keys.remove(0);
    assert_ne!(cursor, "0");
    while cursor != "0" {
        let page = call(&format!("SCAN {cursor} {option}"));
        cursor = page.items()[0].text();
        keys.extend(page.items()[1].texts());
    }
    keys.sort();
    expected.sort();
    assert_eq!(keys, expected);
}

#[test]
fn a_snapshot_and_an_append_only_folder() {
    for (name, settings) in [("snapshot", ""), ("append-only", "--appendonly yes")] {
        let dir = copy_of(name);
        let server = Embedded::start_in(&dir, settings);
        let mut client = server.client();
        assert_whole(name, "", |line| client.call(line));
    }
}

/// The nodes come up at other addresses than their files have, so they are introduced again.
#[test]
fn the_files_of_a_cluster() {
    let start = |number| {
        let (dir, bus_port) = (copy_of(&format!("cluster/{number}")), free_port());
        let settings = format!(
            "--appendonly yes --cluster-enabled yes --cluster-port {bus_port} --cluster-node-timeout 2000"
        );
        (Process::start_in(&dir, Process::KEYSWEEP, &settings), bus_port, dir)
    };
    let nodes = [1, 2, 3, 4].map(start);
    let mut clients = nodes.each_ref().map(|(process, ..)| process.client());
    for (process, bus_port, _) in &nodes[1..] {
        clients[0].check(format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", process.port), "OK");
    }
    wait_until("every node serves, and sees the others", || {
        clients.iter_mut().all(|client| {
            client.call("CLUSTER INFO").text().contains("cluster_state:ok")
                && client.call("CLUSTER SHARDS").to_string().matches("online").count() == 4
        })
    });

    let saved = fs::read_to_string(fixture("cluster.nodes")).unwrap();
    for (client, line) in clients.iter_mut().zip(saved.lines()) {
        assert!(line.starts_with(&client.call("CLUSTER MYID").text()), "{line}");
    }
    let ports = nodes.iter().map(|(process, ..)| process.port);
    let mut router = Router::new(ports.collect());
    assert_whole("cluster", "CLUSTER", |line| router.call(line));
    wait_until("the replica has its primary's keys", || {
        clients[0].call("KEYS *").sorted() == clients[3].call("KEYS *").sorted()
    });
}
