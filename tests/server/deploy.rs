//! What is in `deploy/`, as far as it runs without Docker or systemd.

use std::{fs, net::TcpStream, path::Path, process::Command};

use tempfile::TempDir;

use crate::support::*;

/// Runs the image's health check. The error is what it printed.
fn check_health(port: u16, metrics_port: u16) -> Result<(), String> {
    check_health_with("", port, metrics_port)
}

fn check_health_with(password: &str, port: u16, metrics_port: u16) -> Result<(), String> {
    let output = Command::new("deploy/check-health.sh")
        .env("REDISCLI_AUTH", password)
        .env("KEYSWEEP_PORT", port.to_string())
        .env("KEYSWEEP_METRICS_PORT", metrics_port.to_string())
        .output()
        .unwrap();
    output.status.success().then_some(()).ok_or(String::from_utf8_lossy(&output.stdout).into())
}

#[test]
fn the_health_check_fails_while_ping_would_whatever_guards_the_port() {
    let (certificates, tls_port) = (Certificates::new(), free_port());
    let tls_only = format!("--port 0 --tls-port {tls_port} {}", certificates.settings());
    for guard in ["", "--requirepass secret", "--aclfile users.acl", &tls_only] {
        let (dir, page) = (TempDir::new().unwrap(), free_port());
        fs::write(dir.path().join("users.acl"), "user default off\n").unwrap();
        let check = |server: &Process, expected: Result<(), &str>| {
            let port = if guard == tls_only { tls_port } else { server.port };
            wait_until("it listens", || TcpStream::connect(("127.0.0.1", page)).is_ok());
            wait_until(&format!("with '{guard}' it gives {expected:?}"), || {
                match (check_health(port, page), expected) {
                    (Err(printed), Err(code)) => printed.contains(code),
                    (outcome, expected) => outcome.is_ok() && expected.is_ok(),
                }
            });
        };
        let start = |more| {
            Process::spawn(
                &dir,
                Process::KEYSWEEP,
                &format!("--metrics-port {page} {guard} {more}"),
            )
        };
        check(&start(""), Ok(()));
        check(&start("--replicaof 127.0.0.1 0 --replica-serve-stale-data no"), Err("MASTERDOWN"));
        // Opening it takes until somebody writes.
        run(Command::new("mkfifo").arg(dir.path().join("dump.rdb")), b"");
        check(&start(""), Err("LOADING"));
    }
}

#[test]
fn the_health_check_follows_a_busy_script() {
    let page = free_port();
    let settings = format!("--metrics-port {page} --requirepass secret --busy-reply-threshold 10");
    let server = Process::start(Process::KEYSWEEP, &settings);
    let [mut runner, mut killer] = [(); 2].map(|()| server.client());
    killer.check("AUTH secret", "OK");
    runner.send("AUTH secret\r\nEVAL 'while true do end' 0\r\n");
    wait_until("PING fails", || killer.call("PING").to_string().starts_with("-BUSY"));
    assert!(check_health(server.port, page).unwrap_err().contains("BUSY"));
    killer.check("SCRIPT KILL", "OK");
    wait_until("it is healthy", || check_health(server.port, page).is_ok());
}

#[test]
fn the_health_check_pings_if_the_page_is_off_or_is_another_servers() {
    let (page, no_page) = (free_port(), free_port());
    let _other = Process::start(Process::KEYSWEEP, &format!("--metrics-port {page}"));
    let server = Process::start(Process::KEYSWEEP, "--replica-serve-stale-data no");
    assert_eq!([page, no_page].map(|page| check_health(server.port, page)), [Ok(()), Ok(())]);
    server.client().check("REPLICAOF 127.0.0.1 0", "OK");
    for page in [page, no_page] {
        assert!(check_health(server.port, page).unwrap_err().contains("MASTERDOWN"));
        assert!(check_health(free_port(), page).is_err());
    }
}

#[test]
fn with_no_page_the_health_check_passes_only_once_it_has_logged_in() {
    const PASSWORD: &str = r"sé cr\net";
    let server = Process::start(Process::KEYSWEEP, "--replica-serve-stale-data no");
    let check = |password| check_health_with(password, server.port, free_port());
    assert_eq!(check(PASSWORD), Ok(()));
    let mut client = server.client();
    client.call_with(&["CONFIG", "SET", "requirepass", PASSWORD].map(str::as_bytes));
    assert!(check("").unwrap_err().contains("REDISCLI_AUTH"));
    assert!(check("wrong").unwrap_err().contains("WRONGPASS"));
    assert_eq!(check(PASSWORD), Ok(()));
    client.check("REPLICAOF 127.0.0.1 0", "OK");
    assert!(check(PASSWORD).unwrap_err().contains("MASTERDOWN"));
}

#[test]
fn the_health_check_fails_while_a_ping_would_be_turned_away_or_held() {
    let page = free_port();
    let server = Process::start(Process::KEYSWEEP, &format!("--metrics-port {page}"));
    let mut client = server.client();
    client.check("CONFIG SET maxclients 1", "OK");
    assert!(check_health(server.port, page).unwrap_err().contains("max number of clients"));
    client.check("CONFIG SET maxclients 10", "OK");
    client.check("CLIENT PAUSE 600000 WRITE", "OK");
    assert_eq!(check_health(server.port, page), Ok(()));
    client.check("CLIENT PAUSE 600000 ALL", "OK");
    assert!(check_health(server.port, page).unwrap_err().contains("CLIENT PAUSE"));
}

/// The values of the lines that start so.
fn values<'a>(text: &'a str, start: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines().filter_map(move |line| line.strip_prefix(start))
}

#[test]
fn the_entry_point_takes_a_file_and_listens_everywhere_unless_that_says_otherwise() {
    let image = fs::read_to_string("deploy/Dockerfile").unwrap();
    let entry: Vec<String> =
        serde_json::from_str(values(&image, "ENTRYPOINT ").next().unwrap()).unwrap();
    let variables = || values(&image, "ENV ").filter_map(|it| it.split_once('='));
    for (line, expected) in [("", "*"), ("bind 127.0.0.1", "127.0.0.1")] {
        let (dir, port) = (TempDir::new().unwrap(), free_port());
        fs::write(dir.path().join("my.conf"), format!("port {port}\nmetrics-port 0\n{line}\n"))
            .unwrap();
        let mut command = Command::new(Process::KEYSWEEP);
        let mut server = command
            .current_dir(&dir)
            .envs(variables())
            .args(&entry[1..])
            .arg("my.conf")
            .spawn()
            .unwrap();
        wait_until("it listens", || {
            server.try_wait().unwrap().is_some() || Client::connect(port).is_ok()
        });
        let bind = Client::connect(port).and_then(|mut it| it.try_call("CONFIG GET bind"));
        server.kill().and_then(|()| server.wait()).unwrap();
        assert_eq!(bind.unwrap().texts(), ["bind", expected]);
    }
}

/// CONFIG REWRITE renames a new file over the old, so it needs the whole folder.
#[test]
fn the_unit_may_write_to_the_folder_of_its_configuration() {
    let unit = fs::read_to_string("deploy/keysweep.service").unwrap();
    let file = values(&unit, "ExecStart=").next().unwrap().split(' ').nth(1).unwrap();
    assert!(
        values(&unit, "ReadWritePaths=").any(|it| Path::new(file).parent() == Some(it.as_ref()))
    );
}
