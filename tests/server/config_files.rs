//! Configuration files as people have them.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::support::*;

#[test]
fn a_rewrite_keeps_comments_and_brings_back_every_change() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("my.conf");
    fs::write(&path, "# Mine\nHZ 20\nsave 1 2\nsave 3 4\nmaxmemory 1gb\n").unwrap();
    let ask = "CONFIG GET hz save maxmemory masterauth notify-keyspace-events";
    let changed = {
        let server = Process::start_from(&dir, "my.conf", "");
        server.client().check(
            "CONFIG SET hz 30 save '5 6' masterauth 'a \"b' notify-keyspace-events KEA",
            "OK",
        );
        server.client().check("CONFIG REWRITE", "OK");
        server.client().call(ask)
    };
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.starts_with("# Mine\nhz 30\n") && text.contains("\nmaxmemory 1gb\n"), "{text}");
    assert_eq!(Process::start_from(&dir, "my.conf", "").client().call(ask), changed);
}

#[test]
fn a_setting_for_safety_that_is_not_honoured_stops_the_start() {
    for settings in ["--rename-command FLUSHALL ''", "--tls-ciphers DEFAULT", "--loadmodule x.so"] {
        let dir = TempDir::new().unwrap();
        let mut server = Process::spawn(&dir, Process::KEYSWEEP, settings);
        assert!(
            !server.wait().success() && server.log().contains("does not support"),
            "{settings}"
        );
    }
}

#[test]
fn a_daemon_is_ready_when_its_starter_exits() {
    let dir = TempDir::new().unwrap();
    let mut starter = Process::spawn(&dir, Process::KEYSWEEP, "--daemonize yes --pidfile my.pid");
    assert!(starter.wait().success());
    let (mut client, pid_file) = (starter.client(), dir.path().join("my.pid"));
    let (written, real) = (fs::read_to_string(&pid_file), client.info("process_id"));
    assert!(client.try_call("SHUTDOWN NOSAVE").is_err());
    assert_eq!(written.unwrap().trim(), real);
    wait_until("the file is gone", || !pid_file.exists());
}

#[test]
fn the_starter_fails_if_the_daemon_ends_while_it_loads() {
    for signal in ["KILL", "TERM"] {
        let dir = TempDir::new().unwrap();
        let [snapshot, pid_file, log] = ["dump.rdb", "pid", "log"].map(|it| dir.path().join(it));
        // Opening it takes until somebody writes.
        run(Command::new("mkfifo").arg(&snapshot), b"");
        let page = free_port();
        let settings = format!("--daemonize yes --pidfile pid --logfile log --metrics-port {page}");
        let mut starter = Process::spawn(&dir, Process::KEYSWEEP, &settings);
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        wait_until("it is loading", || dir.path().join("dump.rdb.lock").exists());
        run(Command::new("sh").args(["-c", &format!("kill -s {signal} {}", read(&pid_file))]), b"");
        if signal == "TERM" {
            wait_until("it is stopping", || {
                read(&log).contains("SIGTERM") && Client::connect(page).is_err()
            });
            fs::write(&snapshot, "").unwrap();
        }
        assert_eq!(starter.wait().code(), Some(1));
        assert!(starter.log().contains("ended before it was ready"), "{}", starter.log());
    }
}

#[test]
fn files_are_rewritten_inside_a_transaction_and_a_failure_is_told() {
    let dir = TempDir::new().unwrap();
    let [config, users] = ["my.conf", "users.acl"].map(|name| dir.path().join(name));
    fs::write(&config, "aclfile users.acl\n").unwrap();
    fs::write(&users, "").unwrap();
    let server = Process::start_from(&dir, "my.conf", "");
    let transact = |lines: &[&str]| {
        let mut client = server.client();
        client.load(["MULTI"].iter().chain(lines).map(|&line| line.to_owned()));
        client.call("EXEC").to_string()
    };
    let as_sentinel = ["SLAVEOF 127.0.0.1 0", "CONFIG REWRITE", "CLIENT KILL TYPE pubsub"];
    assert_eq!(transact(&as_sentinel), "[OK OK 0]");
    assert!(fs::read_to_string(&config).unwrap().contains("replicaof 127.0.0.1 0"));
    assert_eq!(transact(&["ACL SETUSER app on", "ACL SAVE"]), "[OK OK]");
    assert!(fs::read_to_string(&users).unwrap().contains("user app on"));

    fs::create_dir(dir.path().join("my.conf.tmp")).unwrap();
    assert!(transact(&["CONFIG REWRITE"]).starts_with("[-ERR Rewriting config file"));
}

/// Only the options name other places for its files.
#[test]
#[ignore = "needs the right to read Debian's /etc/redis/redis.conf, or a copy in REDIS_CONF"]
fn debians_redis_conf_boots_unedited_with_one_warning() {
    let (dir, file) = (
        TempDir::new().unwrap(),
        std::env::var("REDIS_CONF").unwrap_or("/etc/redis/redis.conf".into()),
    );
    assert!(
        run(Command::new("grep").args(["-c", "^[a-z]", &file]), b"").trim().parse::<u32>().unwrap()
            > 50
    );
    let server =
        Process::start_from(&dir, &file, "--daemonize no --dir . --logfile '' --pidfile ''");
    assert_eq!(server.log().matches("ignoring settings").count(), 1);
    assert!(server.client().info("ignored_settings").contains("rdbchecksum"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn huge_pages_are_refused_unless_they_are_asked_for() {
    for (settings, expected) in [("", "THP_enabled:\t0"), ("--disable-thp no", "THP_enabled:\t1")] {
        let server = Process::start(Process::KEYSWEEP, settings);
        let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
        assert!(status.contains(expected), "with '{settings}': {status}");
    }
}
