//! `maxmemory-clients`, and the memory that connections keep.

use std::{fs, io::Write};

use crate::support::*;

const MB: usize = 1 << 20;

/// With a client that is spared.
fn start(settings: &str) -> (Process, Client) {
    let server = Process::start(Process::KEYSWEEP, &format!("--save '' --shards 2 {settings}"));
    let mut control = server.client();
    control.check("CLIENT NO-EVICT ON", "OK");
    (server, control)
}

fn connect(server: &Process) -> (Client, i64) {
    let mut client = server.client();
    let id = client.call("CLIENT ID").integer();
    (client, id)
}

/// `None` once it has gone.
fn memory_of(control: &mut Client, id: i64) -> Option<usize> {
    client_field(&control.client_line(id), "tot-mem").parse().ok()
}

/// The server may close the connection before it has all of them.
fn offer(client: &Client, bytes: impl AsRef<[u8]>) {
    let _ = client.socket().write_all(bytes.as_ref());
}

/// A client that has sent a part of a request.
fn holding(server: &Process, control: &mut Client, bytes: usize) -> (Client, i64) {
    let (mut client, id) = connect(server);
    client.send(format!("*2\r\n${bytes}\r\n{}", "x".repeat(bytes)));
    wait_until("it has been read", || {
        client_field(&control.client_line(id), "qbuf").parse::<usize>().unwrap() > bytes
    });
    (client, id)
}

fn peak_resident_bytes(server: &Process) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim().trim_end_matches(" kB").parse::<usize>().unwrap() * 1024
}

#[test]
fn the_setting_is_checked_and_rewritten() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("k.conf"), "save ''\n").unwrap();
    let server = Process::start_from(&dir, "k.conf", "");
    let mut client = server.client();
    client.check("CONFIG GET maxmemory-clients", r#"["maxmemory-clients" "0"]"#);
    let bad = ["-5", "-5%", "1.5%", "%", "10kb%"].map(|it| (it, "memory or percent value"));
    for (value, problem) in [("101%", "less or equal to 100")].into_iter().chain(bad) {
        let reply = client.call(format!("CONFIG SET maxmemory-clients {value}")).to_string();
        assert!(reply.ends_with(problem), "{value}: {reply}");
    }
    client.check("CONFIG SET maxmemory-clients 7%", "OK");
    client.check("CONFIG REWRITE", "OK");
    let restarted = Process::start_from(&dir, "k.conf", "");
    restarted.client().check("CONFIG GET maxmemory-clients", r#"["maxmemory-clients" "7%"]"#);
}

#[test]
fn the_largest_go_first_and_no_more_than_must() {
    let (server, mut control) = start("--maxmemory-clients 10%");
    let clients = [2, 8, 1, 4].map(|size| holding(&server, &mut control, size * MB));
    let used = control.info_number("mem_clients_normal") as usize;
    assert!((15 * MB..15 * MB + MB / 4).contains(&used), "{used}");
    let steps = [
        ("maxmemory 160mb", [true, true, true, true]),
        ("maxmemory 80mb", [true, false, true, true]),
        ("maxmemory-clients 2mb", [false, false, true, false]),
    ];
    for (change, expected) in steps {
        control.check(format!("CONFIG SET {change}"), "OK");
        let stay = clients.each_ref().map(|(_, id)| memory_of(&mut control, *id).is_some());
        assert_eq!(stay, expected, "{change}");
    }
    control.wait_for_info("connected_clients", "2");
    assert_eq!(control.info_number("evicted_clients"), 3);
    let log = server.log();
    assert_eq!(log.matches("over 'maxmemory-clients'").count(), 1, "{log}");
    assert!(log.contains("cmd=client|id tot-mem=8"), "{log}");
}

#[test]
fn all_that_a_client_holds_counts() {
    let (server, mut control) = start("--maxmemory-clients 1mb");
    let text = |len| "x".repeat(len);
    control.call_with(&["SET", "shared", &text(100_000)]);
    control.call_with(&["SET", "copied", &text(10_000)]);
    let many =
        |command: &str| String::from_iter((0..20_000).map(|it| format!("{command} {it}\r\n")));
    let ways = [
        format!("*1\r\n${MB}\r\n{}", text(MB)),
        format!("BLPOP l 0\r\n{}", "PING\r\n".repeat(MB)),
        "GET shared\r\n".repeat(1000),
        "GET copied\r\n".repeat(10_000),
        format!("MULTI\r\n{}", format!("SET k {}\r\n", text(1000)).repeat(2000)),
        many("WATCH"),
        many("SUBSCRIBE"),
        many("PSUBSCRIBE"),
        many("SSUBSCRIBE"),
    ];
    for (index, requests) in ways.iter().enumerate() {
        let client = server.client();
        offer(&client, requests);
        control.wait_for_info("evicted_clients", &(index + 1).to_string());
        control.wait_for_info("connected_clients", "1");
    }
    assert_eq!(control.info_number("client_output_buffer_limit_disconnections"), 0);

    let (mut client, id) = connect(&server);
    client.send(encode(&["BLPOP", &text(MB / 4), "0"]));
    control.wait_for_info("blocked_clients", "1");
    assert!(memory_of(&mut control, id) > Some(MB / 4));
}

#[test]
fn listeners_that_do_not_read_are_dropped() {
    let (server, mut control) =
        start("--maxmemory-clients 4mb --client-output-buffer-limit pubsub 0 0 0");
    let message = "x".repeat(MB);
    for (index, line) in ["SUBSCRIBE c", "MONITOR"].iter().enumerate() {
        let mut listener = server.client();
        listener.call(line);
        wait_until("the listener is dropped", || {
            control.call_with(&["PUBLISH", "c", &message[..MB / 4]]);
            control.info_number("evicted_clients") > index as u64
        });
    }

    // The mail of one publish counts before any subscriber has looked at it.
    let mut subscribers = [(); 20].map(|()| server.client());
    subscribers.iter_mut().for_each(|it| _ = it.call("SUBSCRIBE all"));
    control.call("MULTI");
    control.call_with(&["PUBLISH", "all", &message]);
    control.call("INFO stats");
    let info = control.call("EXEC").items()[1].text();
    let evicted = info.lines().find_map(|it| it.strip_prefix("evicted_clients:")).unwrap();
    assert!(evicted.parse::<usize>().unwrap() > 2, "{evicted}");
}

#[test]
fn spared_clients_and_replicas_stay() {
    let (server, mut control) = start("");
    let replica = server.frozen_replica(Process::KEYSWEEP, "--save ''");
    control.call_with(&["SET", "k", &"x".repeat(16 * MB)]);
    let (mut client, id) = connect(&server);
    client.check("CLIENT NO-EVICT ON", "OK");
    control.check("CONFIG SET maxmemory-clients 1mb", "OK");
    client.send("GET k\r\n".repeat(4));
    wait_until("the replies pile up", || memory_of(&mut control, id) > Some(32 * MB));
    client.send("CLIENT NO-EVICT OFF\r\n");
    wait_until("it is dropped", || memory_of(&mut control, id).is_none());
    assert_eq!(control.info_number("evicted_clients"), 1);
    replica.signal("CONT");
    replica.client().catch_up_with(&mut control);
    assert_eq!(control.info_number("sync_full") + control.info_number("sync_partial_ok"), 1);
}

#[test]
fn one_that_is_over_its_own_limit_pushes_no_other_out() {
    let (server, mut control) =
        start("--maxmemory-clients 10mb --client-output-buffer-limit normal 3mb 0 0");
    control.call(format!("SETRANGE k {} x", 4 * MB));
    let (_large, id) = holding(&server, &mut control, 7 * MB);
    assert!(server.client().try_call("GET k").is_err());
    assert!(memory_of(&mut control, id).is_some());
    assert_eq!(control.info_number("evicted_clients"), 0);
}

#[test]
fn a_burst_or_one_huge_reply_does_not_overshoot() {
    const LIMIT: usize = 32 * MB;
    let (server, mut control) = start(&format!("--maxmemory-clients {LIMIT}"));
    control.call_with(&["SET", "k", &"x".repeat(10_000)]);
    let mget = |count| encode(&[vec!["MGET"], vec!["k"; count]].concat());
    let mut clients = Vec::from_iter((0..100).map(|_| connect(&server).0));
    let before = peak_resident_bytes(&server);

    // Each asks for 12 MB, and all are ready to run at the same time.
    server.signal("STOP");
    clients.iter_mut().for_each(|client| client.send(mget(1200)));
    server.signal("CONT");
    wait_until("most are dropped", || control.info_number("evicted_clients") >= 90);
    let mut greedy = server.client();
    greedy.send(mget(100_000));
    assert!(greedy.is_closed());
    let growth = peak_resident_bytes(&server) - before;
    assert!(growth < 3 * LIMIT, "it grew by {growth}");
    println!("it grew by {growth}");
}

#[test]
fn slow_readers_push_no_keys_out() {
    let (server, mut control) = start("--maxmemory 4mb --maxmemory-policy allkeys-lru");
    control.load((0..100).map(|id| format!("SET {id} {}", "x".repeat(10_000))));
    let (mut slow, id) = connect(&server);
    slow.send("GET 0\r\n".repeat(5000));
    wait_until("the replies pile up", || memory_of(&mut control, id) > Some(20 * MB));
    control.check("SET another 1", "OK");
    control.check("DBSIZE", "101");
    assert_eq!(control.info_number("evicted_keys"), 0);
}

#[test]
fn an_idle_connection_gives_its_buffers_back() {
    let (server, mut control) = start("");
    let (mut client, id) = connect(&server);
    let mget = [vec!["MGET"], vec!["k"; 20_000]].concat();
    assert_eq!(client.call_with(&mget).items().len(), 20_000);
    wait_until("it is small", || memory_of(&mut control, id).unwrap() < 5 * 1024);
    let text = "x".repeat(5000);
    assert_eq!(client.call_with(&["ECHO", &text]).text(), text);

    // So does one that has begun its next request.
    client
        .send([encode(&["SET", "k", &"x".repeat(4 * MB)]), b"*2\r\n$6\r\nSTRLEN".into()].concat());
    assert_eq!(client.receive().text(), "OK");
    wait_until("it is small again", || memory_of(&mut control, id).unwrap() < 64 * 1024);
    client.send("\r\n$1\r\nk\r\n");
    assert_eq!(client.receive().integer(), 4 * MB as i64);
}
