//! A server that may have only a few files open.

use std::{fs, io::Write, net::TcpStream};

use crate::support::*;

fn cramped(settings: &str) -> Process {
    Process::start_capped("-n 128", &format!("--shards 2 {settings}"))
}

/// Connections that send `greeting`, and then neither read nor close.
fn crowd(port: u16, count: usize, greeting: &str) -> Vec<TcpStream> {
    let connect = |_| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        let _ = stream.write_all(greeting.as_bytes());
        stream
    };
    (0..count).map(connect).collect()
}

/// It saves over and over, until the server has dealt with the last of `crowd`.
#[track_caller]
fn check_saves_amid(server: &Process, client: &mut Client, crowd: &[TcpStream]) {
    let last = crowd.last().unwrap();
    last.set_nonblocking(true).unwrap();
    wait_until("the last is answered or closed", || {
        client.check("SAVE", "OK");
        !last.peek(&mut [0]).is_err_and(|it| it.kind() == std::io::ErrorKind::WouldBlock)
    });
    assert!(!server.log().contains("cannot accept"));
}

#[test]
fn maxclients_is_lowered_at_start_up_and_refused_later() {
    let server = cramped("");
    let mut client = server.client();
    client.check("CONFIG GET maxclients", r#"["maxclients" "48"]"#);
    assert!(server.log().contains("lowering 'maxclients' to 48"));
    let refusal = client.call("CONFIG SET maxclients 49").to_string();
    assert!(refusal.starts_with("-ERR") && refusal.contains("128 open files holds at most 48"));
    client.check("CONFIG SET maxclients 48", "OK");
    let mut others: Vec<Client> = (1..48).map(|_| server.client()).collect();
    others.iter_mut().for_each(|other| other.check("PING", "PONG"));
    client.check("CONFIG SET appendonly yes", "OK");
    client.check("SAVE", "OK");
}

#[test]
fn clients_that_are_refused_or_closing_or_blocked_leave_room_for_a_snapshot() {
    for greeting in ["", "QUIT\r\n", "BLPOP list 0\r\n"] {
        let server = cramped("");
        let mut client = server.client();
        check_saves_amid(&server, &mut client, &crowd(server.port, 400, greeting));
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn a_refused_client_is_told_why_and_closed_at_once() {
    let server = cramped("--maxclients 1");
    let count_open = || fs::read_dir(format!("/proc/{}/fd", server.id())).unwrap().count();
    let mut only = server.client();
    wait_until("it has the one place", || {
        only = server.client();
        only.try_call("PING").is_ok_and(|reply| reply.to_string() == "PONG")
    });
    let (before, mut refused) = (count_open(), [(); 30].map(|()| server.client()));
    for client in &mut refused {
        client.check_error("PING", "ERR max number of clients reached");
        assert!(client.is_closed());
    }
    assert!(count_open() <= before + 1);
}

#[test]
fn silent_connections_to_the_other_ports_leave_room_for_a_snapshot_and_for_real_callers() {
    let ([tls, metrics, bus], certificates) = ([(); 3].map(|()| free_port()), Certificates::new());
    let server = cramped(&format!(
        "--tls-port {tls} {} --metrics-port {metrics} --cluster-enabled yes --cluster-port {bus}",
        certificates.settings()
    ));
    let mut client = server.client();
    let crowds = [(tls, 200), (metrics, 60), (bus, 60)].map(|(port, count)| crowd(port, count, ""));
    for crowd in &crowds {
        // The last few may keep their seats.
        check_saves_amid(&server, &mut client, &crowd[..crowd.len() - 8]);
    }
    assert!(metrics_page(metrics).contains("keysweep_"));
    let settings = format!("--cluster-enabled yes --cluster-port {}", free_port());
    let other = Process::start(Process::KEYSWEEP, &settings);
    other.client().check(format!("CLUSTER MEET 127.0.0.1 {} {bus}", server.port), "OK");
}

#[test]
#[cfg(target_os = "linux")]
fn running_out_of_file_descriptors_neither_stops_nor_spins() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let server = cramped("");
    let set_limit = |files| {
        let limit = Rlimit { current: Some(files), maximum: Some(128) };
        prlimit(Pid::from_raw(server.id() as i32), Resource::Nofile, limit).unwrap();
    };
    let mut client = server.client();
    client.check("PING", "PONG");
    set_limit(3);
    let mut waiting = server.client();
    wait_until("it has run out", || server.log().contains("cannot accept"));
    // A loop that spun would keep its thread running.
    wait_until("the accepting thread sleeps", || {
        let threads = fs::read_dir(format!("/proc/{}/task", server.id())).unwrap();
        threads
            .flatten()
            .any(|it| fs::read_to_string(it.path().join("stat")).unwrap().contains("(front) S"))
    });
    client.check("PING", "PONG");
    set_limit(128);
    waiting.check("PING", "PONG");
}
