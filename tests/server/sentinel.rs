//! Failover by Redis Sentinel.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use crate::support::*;

#[test]
fn a_replica_reports_its_priority_and_whether_it_is_announced() {
    let server = Embedded::start("--replicaof 127.0.0.1 0 --slave-priority 0");
    let mut client = server.client();
    let read =
        |client: &mut Client| ["slave_priority", "replica_announced"].map(|it| client.info(it));
    assert_eq!(read(&mut client), ["0", "1"]);
    client.check("CONFIG SET replica-priority 7 replica-announced no", "OK");
    assert_eq!(read(&mut client), ["7", "0"]);
    assert_eq!(client.info("ignored_settings"), "");
}

/// A server whose role is in its file, and which keeps its port.
struct Member {
    process: Process,
    dir: TempDir,
}

impl Member {
    fn start(lines: &str) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("my.conf"), format!("shards 2\nappendonly yes\n{lines}"))
            .unwrap();
        Self { process: Process::start_from(&dir, "my.conf", ""), dir }
    }

    fn restart(&mut self) {
        self.process.kill();
        let port = self.process.port;
        let mut command = Command::new(Process::KEYSWEEP);
        command.current_dir(&self.dir).arg("my.conf");
        self.process = Process::start_on(port, &mut command, "--metrics-port 0");
    }

    /// Sentinel disconnects every client when it changes a role, so this may take another try.
    fn primary(&self) -> Option<u16> {
        let mut role = Value::Array(Vec::new());
        wait_until("it tells its role", || {
            self.process.client().try_call("ROLE").map(|reply| role = reply).is_ok()
        });
        (role.items()[0].text() == "slave").then(|| role.items()[2].integer() as u16)
    }
}

fn sentinel(dir: &TempDir, primary: u16) -> Process {
    let lines = format!(
        "sentinel monitor shop 127.0.0.1 {primary} 1\nsentinel down-after-milliseconds shop 2000\n\
         sentinel failover-timeout shop 10000\n"
    );
    fs::write(dir.path().join("sentinel.conf"), lines).unwrap();
    let program = Path::new(&path_from("REDIS_8_SERVER")).with_file_name("redis-sentinel");
    Process::start_on(free_port(), Command::new(program).current_dir(dir).arg("sentinel.conf"), "")
}

#[test]
#[ignore = "needs redis-sentinel beside REDIS_8_SERVER"]
fn sentinel_promotes_by_priority_and_the_roles_outlast_a_restart() {
    let mut old = Member::start("");
    let first = old.process.port;
    let [mut barred, mut spare, mut heir] = ["0", "50\nreplica-announced no", "10"]
        .map(|it| Member::start(&format!("replicaof 127.0.0.1 {first}\nreplica-priority {it}\n")));
    old.process.client().load(["SET before 1", "WAIT 3 0"].map(String::from));
    let (dir, second) = (TempDir::new().unwrap(), heir.process.port);
    let sentinel = sentinel(&dir, first);
    let mut watcher = sentinel.client();
    wait_until("Sentinel lists the two that are announced", || {
        let replicas = watcher.call("SENTINEL REPLICAS shop");
        let mut priorities: Vec<_> =
            replicas.items().iter().map(|it| it.field("slave-priority").text()).collect();
        priorities.sort();
        priorities == ["0", "10"]
    });

    let mut bystander = heir.process.client();
    bystander.check("PING", "PONG");
    old.process.kill();
    wait_until("the failover has ended", || sentinel.log().contains("+switch-master"));
    assert_eq!(
        watcher.call("SENTINEL GET-MASTER-ADDR-BY-NAME shop").texts()[1],
        second.to_string()
    );
    assert!(bystander.is_closed());
    old.restart();
    wait_until("the old primary follows", || old.primary() == Some(second));
    heir.process.client().load(["SET after 1", "WAIT 3 0"].map(String::from));

    drop(sentinel);
    [&mut heir, &mut old, &mut barred, &mut spare].into_iter().for_each(Member::restart);
    assert_eq!(heir.primary(), None);
    for replica in [&old, &barred, &spare] {
        assert_eq!(replica.primary(), Some(second));
        replica.process.client().catch_up_with(&mut heir.process.client());
        replica.process.client().check("MGET before after", r#"["1" "1"]"#);
    }
}

#[test]
#[ignore = "needs redis-sentinel beside REDIS_8_SERVER"]
fn sentinel_never_promotes_a_replica_of_priority_0() {
    let (primary, dir) = (Member::start(""), TempDir::new().unwrap());
    let port = primary.process.port;
    let replica = Member::start(&format!("replicaof 127.0.0.1 {port}\nreplica-priority 0\n"));
    primary.process.client().load(["SET k v", "WAIT 1 0"].map(String::from));
    let sentinel = sentinel(&dir, port);
    let mut watcher = sentinel.client();
    wait_until("Sentinel has heard from the replica", || {
        let replicas = watcher.call("SENTINEL REPLICAS shop");
        replicas.items().iter().any(|it| it.field("master-link-status").text() == "ok")
    });
    watcher.check_error("SENTINEL FAILOVER shop", "NOGOODSLAVE");
    replica.process.client().check("CONFIG SET replica-priority 1", "OK");
    wait_until("it may be promoted", || watcher.call("SENTINEL FAILOVER shop").to_string() == "OK");
    wait_until("it is the primary", || replica.primary().is_none());
}
