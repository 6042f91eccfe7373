//! What a server outside a cluster keeps of data that a full sync replaces.

use std::fs;

use tempfile::TempDir;

use crate::support::*;

/// Makes `server` a primary that has a value of its own, and then a replica of `primary`.
fn diverge_and_follow(server: &Process, value: usize, primary: &Embedded) {
    server.client().load([
        "REPLICAOF NO ONE".to_owned(),
        format!("SET own {value}"),
        format!("REPLICAOF 127.0.0.1 {}", primary.port),
    ]);
}

/// The value in each file, oldest first.
fn values_set_aside(dir: &TempDir) -> Vec<i64> {
    let names = fs::read_dir(dir).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<String> = names.filter(|name| name.starts_with("dump.rdb.aside-")).collect();
    names.sort();
    let value = |name: &String| {
        let settings = format!("--save '' --dbfilename {name}");
        Process::start_in(dir, Process::KEYSWEEP, &settings).client().call("GET own").integer()
    };
    names.iter().map(value).collect()
}

#[test]
fn only_the_newest_copies_are_kept_and_none_if_the_setting_says_so() {
    let (primary, dir) = (Embedded::start(""), TempDir::new().unwrap());
    let server = Process::start_in(&dir, Process::KEYSWEEP, "");
    for value in 1..=6 {
        if value == 6 {
            server.client().check("CONFIG SET set-aside-max-files 0", "OK");
        }
        diverge_and_follow(&server, value, &primary);
        server.client().wait_for_info("master_link_status", "up");
        server.client().check("EXISTS own", "0");
    }
    assert_eq!(values_set_aside(&dir), [3, 4, 5]);
}

#[test]
fn a_replica_keeps_its_data_when_its_primary_comes_back_empty() {
    let (mut primary, dir) =
        (Process::start(Process::KEYSWEEP, "--save ''"), TempDir::new().unwrap());
    let settings = format!("--replicaof 127.0.0.1 {}", primary.port);
    let replica = Process::start_in(&dir, Process::KEYSWEEP, &settings);
    replica.client().wait_for_info("master_link_status", "up");
    primary.client().load(["SET own 7", "WAIT 1 0"].map(String::from));
    primary.kill();
    let elsewhere = TempDir::new().unwrap();
    let _empty = Process::spawn(&elsewhere, Process::KEYSWEEP, &format!("--port {}", primary.port));
    wait_until("it has synced", || replica.client().call("EXISTS own").to_string() == "0");
    assert_eq!(values_set_aside(&dir), [7]);
}

#[test]
#[ignore = "needs prlimit"]
fn data_that_cannot_be_set_aside_is_not_replaced() {
    let (primary, dir) = (Embedded::start(""), TempDir::new().unwrap());
    let server = Process::start_in(&dir, Process::KEYSWEEP, "--rdbcompression no");
    server.client().check("SETRANGE large 199999 x", "200000");
    limit_files(&server, "100000");
    diverge_and_follow(&server, 1, &primary);
    wait_until("it says why it does not sync", || {
        server.client().call("INFO replication").text().contains("set-aside-max-files")
    });
    server.client().check("EXISTS own large", "2");
    limit_files(&server, "unlimited");
    server.client().wait_for_info("master_link_status", "up");
    assert_eq!(values_set_aside(&dir), [1]);
}
