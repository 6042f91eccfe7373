//! The program: its command line, its signals, and its refusals to start.

use std::{fs, net::TcpListener, process::Command};

use tempfile::TempDir;

use crate::support::{Client, Embedded, Process, free_port, run, wait_until};

#[test]
fn help_and_version_work() {
    let print = |option| run(Command::new(Process::KEYSWEEP).arg(option), b"");
    assert_eq!(print("--version"), format!("keysweep-server {}\n", env!("CARGO_PKG_VERSION")));
    assert!(print("--help").contains("--scan-time-budget"));
}

#[test]
fn a_signal_stops_it_cleanly() {
    for name in ["INT", "TERM"] {
        let mut server = Process::start(Process::KEYSWEEP, "");
        let mut client = server.client();
        client.check("PING", "PONG");
        server.signal(name);
        assert!(server.wait().success());
        assert!(client.is_closed());
        assert!(server.log().contains(&format!("Received SIG{name}")));
    }
}

#[test]
fn a_hangup_does_not_stop_it() {
    let mut server = Process::start(Process::KEYSWEEP, "");
    server.signal("HUP");
    wait_until("it has noticed", || {
        server.client().check("PING", "PONG");
        server.log().contains("Received SIGHUP")
    });
    server.signal("TERM");
    assert!(server.wait().success());
}

#[test]
fn the_log_follows_a_rotation_without_a_signal() {
    let dir = TempDir::new().unwrap();
    let server = Process::start_in(&dir, Process::KEYSWEEP, "--logfile log");
    let (path, old) = (dir.path().join("log"), dir.path().join("log.1"));
    let rotations: [&dyn Fn() -> std::io::Result<()>; 4] = [
        &|| fs::rename(&path, &old),
        &|| fs::rename(&path, &old).and_then(|()| fs::write(&path, "")),
        &|| fs::write(&path, ""),
        &|| fs::remove_file(&path),
    ];
    for rotate in rotations {
        rotate().unwrap();
        server.client().load(["REPLICAOF 127.0.0.1 0", "REPLICAOF NO ONE"].map(String::from));
        let text = fs::read_to_string(&path).unwrap();
        assert!(text.matches("Now a primary").count() == 1 && !text.contains('\0'), "{text}");
    }
}

#[test]
fn the_level_of_the_log_changes_while_it_runs() {
    let server = Process::start(Process::KEYSWEEP, "");
    let mut client = server.client();
    let is_logged = || {
        let before = server.log().matches("protocol error").count();
        server.client().check_error("*x", "ERR Protocol error");
        server.log().matches("protocol error").count() > before
    };
    assert!(!is_logged());
    client.check_error("CONFIG SET loglevel verbose hz 0", "ERR");
    assert!(!is_logged());
    client.check("CONFIG SET loglevel verbose", "OK");
    assert!(is_logged());
    client.check("CONFIG SET loglevel warning", "OK");
    assert!(!is_logged());
    Embedded::start("").client().check_error("CONFIG SET loglevel debug", "ERR CONFIG SET failed");
}

#[test]
fn a_bad_setting_or_a_taken_port_stops_it_with_one_line() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let cases = [
        ("--shards 0".to_owned(), "bad 'shards'".to_owned()),
        ("--shrads 2".to_owned(), "unknown setting 'shrads'; did you mean 'shards'?".to_owned()),
        ("--dir missing".to_owned(), "bad 'dir'".to_owned()),
        ("--logfile missing/log".to_owned(), "bad 'logfile'".to_owned()),
        (format!("--port {port}"), format!("cannot listen on port {port}")),
        (format!("--metrics-port {port}"), format!("cannot listen on metrics-port {port}")),
    ];
    for (settings, problem) in cases {
        let dir = TempDir::new().unwrap();
        let mut server = Process::spawn(dir.path(), Process::KEYSWEEP, &settings);
        assert_eq!(server.wait().code(), Some(1));
        let log = server.log();
        assert!(log.contains(&problem) && log.lines().count() == 1, "{settings}: {log}");
    }
}

#[test]
fn it_reads_a_file_and_does_without_the_default_metrics_port() {
    // If this fails, the port is taken already.
    let _taken = TcpListener::bind("127.0.0.1:9121");
    let (dir, port) = (TempDir::new().unwrap(), free_port());
    fs::write(dir.path().join("my.conf"), format!("port {port}\ndatabases 2\nlogfile log\n"))
        .unwrap();
    let mut command = Command::new(Process::KEYSWEEP);
    let mut child =
        command.current_dir(&dir).args(["my.conf", "--databases", "3"]).spawn().unwrap();
    wait_until("it listens", || {
        child.try_wait().unwrap().is_some() || Client::connect(port).is_ok()
    });
    let databases = Client::connect(port).and_then(|mut it| it.try_call("CONFIG GET databases"));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(databases.unwrap().texts(), ["databases", "3"]);
    assert!(fs::read_to_string(dir.path().join("log")).unwrap().contains("serving no metrics"));
}

#[test]
fn a_length_header_reserves_no_memory() {
    let server = Process::start(Process::KEYSWEEP, "--shards 1");
    let mut client = server.client();
    let liars = [(); 50].map(|()| {
        let mut liar = server.client();
        liar.check("PING\r\n*40000000\r\n$500000000", "PONG");
        liar
    });
    assert_eq!(client.info_number("connected_clients"), liars.len() as u64 + 1);
    assert!(client.info_number("used_memory_rss") < 200 << 20);
    #[cfg(target_os = "linux")]
    {
        let statm = fs::read_to_string(format!("/proc/{}/statm", server.id())).unwrap();
        let mapped_pages: u64 = statm.split(' ').next().unwrap().parse().unwrap();
        assert!(mapped_pages * 4096 < 10 << 30, "the headers ask for 25 GB");
    }
}

#[test]
fn the_example_configuration_is_valid() {
    let example = fs::read_to_string("deploy/keysweep.conf").unwrap();
    let is_setting = |line: &&str| line.starts_with(|first: char| first.is_ascii_lowercase());
    let commented = example.lines().filter_map(|line| line.strip_prefix("# ")).filter(is_setting);
    let file = tempfile::NamedTempFile::new().unwrap();
    for extra in commented.filter(|line| !line.starts_with("dir ")) {
        fs::write(&file, format!("{example}{extra}")).unwrap();
        assert_eq!(keysweep::Config::from_args([file.path()]).err().map(|it| it.to_string()), None);
    }
}
