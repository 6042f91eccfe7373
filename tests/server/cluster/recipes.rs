//! The recipes of docs/recovery.md. Their commands are read from that page.

use std::process::Command;

use super::{quorum::cluster_with_keys, *};

const PAGE: &str = include_str!("../../../docs/recovery.md");

/// A server, with a folder for its backup.
struct Patient<'a> {
    port: u16,
    dir: &'a Path,
    backup: &'a Path,
}

impl Patient<'_> {
    /// Runs one of the shell blocks under a heading.
    #[track_caller]
    fn treat(&self, heading: &str, block: usize, more: &[(&str, String)]) -> String {
        let section = PAGE.split("\n## ").find(|it| it.starts_with(heading)).unwrap();
        let script = section.split("```sh").nth(block + 1).unwrap().split("```").next().unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-euc", script]).env("PORT", self.port.to_string());
        shell.env("DIR", self.dir).env("BACKUP", self.backup).envs(more.iter().cloned());
        let printed = run(&mut shell, b"");
        assert!(!printed.lines().any(|line| line.starts_with("ERR")), "{printed}");
        printed
    }
}

fn patient<'a>(node: &'a Node, backup: &'a TempDir) -> Patient<'a> {
    Patient { port: node.process.port, dir: node.dir.path(), backup: backup.path() }
}

fn check_shard_has_b(cluster: &Cluster) {
    cluster.wait_until_sound();
    cluster.wait_for_replicas();
    assert_eq!(cluster.router().call("GET b").integer(), 1);
    [0, 3].into_iter().for_each(|index| cluster[index].client().check("DBSIZE", "1"));
}

#[test]
#[ignore = "needs redis-cli"]
fn a_shard_is_backed_up_and_restored_and_what_that_replaced_can_be_read() {
    for settings in ["--save '3600 1'", "--appendonly yes"] {
        let (mut cluster, backup) = (cluster_with_keys(settings), TempDir::new().unwrap());
        patient(&cluster[0], &backup).treat("Back up", 0, &[]);
        cluster[0].client().load(["SET b wrong", "SET {b}2 wrong", "WAIT 1 0"].map(String::from));
        [3, 0].into_iter().for_each(|index| cluster.stop(index));
        patient(&cluster[0], &backup).treat("Restore a backup", 0, &[]);
        [3, 0].into_iter().for_each(|index| cluster.resume(index));
        check_shard_has_b(&cluster);

        let spare = backup.path().join("spare");
        patient(&cluster[3], &backup).treat(
            "Look at data",
            0,
            &[("SPARE", spare.display().to_string())],
        );
        let reader = Process::start_in(&spare, Process::KEYSWEEP, "--save ''");
        reader.client().check("GET b", r#""wrong""#);
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn a_flushall_is_undone_on_a_shard() {
    for (settings, blocks) in [("--save '3600 1'", &[2][..]), ("--appendonly yes", &[1, 2])] {
        let (mut cluster, backup) = (cluster_with_keys(settings), TempDir::new().unwrap());
        cluster[0]
            .client()
            .load(["SAVE", "FLUSHALL", "SET {b}2 late", "WAIT 1 0"].map(String::from));
        for index in [3, 0] {
            patient(&cluster[index], &backup).treat("Undo a FLUSHALL", 0, &[]);
            cluster.0[index].process.wait();
        }
        for &block in blocks {
            patient(&cluster[0], &backup).treat("Undo a FLUSHALL", block, &[]);
        }
        [3, 0].into_iter().for_each(|index| cluster.resume(index));
        check_shard_has_b(&cluster);
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn a_single_server_is_restored_and_has_a_flushall_undone() {
    let [dir, backup] = [(); 2].map(|()| TempDir::new().unwrap());
    let start = || Process::start_in(&dir, Process::KEYSWEEP, "--appendonly yes");
    let patient =
        |server: &Process| Patient { port: server.port, dir: dir.path(), backup: backup.path() };
    let mut server = start();
    server.client().check("INCR b", "1");
    patient(&server).treat("Back up", 0, &[]);
    server.client().load(["INCR b", "flushall async"].map(String::from));
    patient(&server).treat("Undo a FLUSHALL", 0, &[]);
    server.wait();
    patient(&server).treat("Undo a FLUSHALL", 1, &[]);
    server = start();
    server.client().check("GET b", r#""2""#);
    server.kill();
    patient(&server).treat("Restore a backup", 0, &[]);
    start().client().check("GET b", r#""1""#);
}

#[test]
#[ignore = "needs redis-cli"]
fn a_replica_that_has_restarted_is_promoted_as_cluster_info_advises() {
    let (mut cluster, backup) = (cluster_with_keys("--appendonly yes"), TempDir::new().unwrap());
    cluster[3].client().wait_for_jobs();
    [3, 0].into_iter().for_each(|index| cluster.kill(index));
    cluster.resume(3);
    let advice = format!("CLUSTER FAILOVER FORCE on {}", cluster[3].id);
    wait_until("it says what to do", || cluster[1].info("waiting_for").contains(&advice));
    patient(&cluster[3], &backup).treat("Promote a replica", 0, &[]);
    cluster.resume(0);
    check_shard_has_b(&cluster);
}

#[test]
#[ignore = "needs redis-cli"]
fn a_cluster_goes_on_without_its_majority_and_a_node_is_replaced() {
    let (mut cluster, backup) = (cluster_with_keys(""), TempDir::new().unwrap());
    let dead: Vec<String> = cluster.0.drain(..3).map(|node| node.id).collect();
    assert_eq!(patient(&cluster[0], &backup).treat("Go on without", 0, &[]), "OK\n");
    wait_until("the others have taken over too", || cluster.0.iter().all(Node::is_primary));
    for id in &dead[1..] {
        patient(&cluster[0], &backup).treat("Go on without", 1, &[("ID", id.clone())]);
    }
    let newcomer = Node::start("");
    let names = [
        ("ID", dead[0].clone()),
        ("NEW_PORT", newcomer.process.port.to_string()),
        ("BUS_PORT", cluster[0].bus_port.to_string()),
        ("PRIMARY_ID", cluster[0].id.clone()),
    ];
    patient(&cluster[0], &backup).treat("Replace a node", 0, &names);
    cluster.0.push(newcomer);
    check_shard_has_b(&cluster);
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_gives_up_the_shards_of_a_dead_minority_or_majority() {
    for survivors in [2, 1] {
        let mut cluster = Cluster((0..3).map(|_| Node::start("")).collect());
        for (node, range) in cluster.0.iter().zip(["0 16379", "16380 16381", "16382 16383"]) {
            node.client().check(format!("CLUSTER ADDSLOTSRANGE {range}"), "OK");
            assert_eq!(node.meet(&cluster[0]).to_string(), "OK");
        }
        cluster.wait_until_sound();
        cluster[0].client().check("INCR b", "1");
        let dead: Vec<String> = cluster.0.drain(survivors..).map(|node| node.id).collect();
        patient(&cluster[0], &TempDir::new().unwrap()).treat("Give up a shard", 0, &[]);
        dead.iter().for_each(|id| cluster[0].client().check(format!("CLUSTER FORGET {id}"), "OK"));
        cluster.wait_until_sound();
        cluster[0].client().check("INCR b", "2");
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn a_cluster_that_is_copied_to_new_folders_and_addresses_finds_itself() {
    let (mut cluster, backup) = (cluster_with_keys("--appendonly yes"), TempDir::new().unwrap());
    (0..6).rev().for_each(|index| cluster.stop(index));
    for node in &mut cluster.0 {
        let dir = TempDir::new().unwrap();
        copy(node.dir.path(), dir.path());
        *node = Node::start_in(dir, node.settings.clone());
    }
    for other in &cluster.0[1..] {
        let names = [
            ("OTHER_HOST", "127.0.0.1".to_owned()),
            ("OTHER_PORT", other.process.port.to_string()),
            ("OTHER_BUS_PORT", other.bus_port.to_string()),
        ];
        patient(&cluster[0], &backup).treat("Change addresses", 0, &names);
    }
    check_shard_has_b(&cluster);
}

#[test]
#[ignore = "needs prlimit"]
fn a_cluster_whose_disks_are_all_full_recovers_by_itself() {
    let (cluster, backup) = (cluster_with_keys("--appendonly yes"), TempDir::new().unwrap());
    fs::write(cluster[0].path("dump.rdb.aside-1"), "").unwrap();
    cluster.0.iter().for_each(|node| limit_files(&node.process, "0"));
    wait_until("writes are refused", || cluster[0].client().call("SET b 1").to_string() != "OK");
    cluster[0].client().call("CLUSTER BUMPEPOCH");
    wait_until("a node is unhealthy", || {
        cluster.0.iter().any(|node| node.client().call("PING").to_string().starts_with("-MISCONF"))
    });
    patient(&cluster[0], &backup).treat("A full disk", 0, &[]);
    assert!(backup.path().join("dump.rdb.aside-1").exists());
    cluster.0.iter().for_each(|node| limit_files(&node.process, "unlimited"));
    wait_until("writes are taken", || cluster[0].client().call("SET b 1").to_string() == "OK");
    check_shard_has_b(&cluster);
}
