//! SCANDEL as a write.

use std::{io::Write, net::TcpListener};

use tempfile::TempDir;

use crate::support::*;

fn fill(client: &mut Client, count: usize) {
    client.load((0..count).flat_map(|id| [format!("SET old:{id} v"), format!("SET new:{id} v")]));
}

#[test]
fn it_is_logged_as_unlink_before_its_reply_and_wait_covers_it() {
    let dir = TempDir::new().unwrap();
    let settings = "--save '' --appendonly yes --appendfsync always";
    let mut primary = Process::start_in(&dir, Process::KEYSWEEP, settings);
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", primary.port));
    let client = &mut primary.client();
    replica.client().catch_up_with(client);
    client.check("SELECT 1", "OK");
    fill(client, 1000);
    client.check("SCANDEL 0 MATCH old:* COUNT 5000", r#"["0" 1000]"#);
    client.check("WAIT 1 0", "1");
    let mut follower = replica.client();
    follower.check("SELECT 1", "OK");
    follower.check("DBSIZE", "1000");
    follower.check_error("SCANDEL 0 MATCH *", "READONLY");
    follower.check_error("SCANDEL 0 MATCH * CLUSTER", "READONLY");

    client.check("MULTI", "OK");
    client.check("SCANDEL 0 MATCH new:1* COUNT 5000", "QUEUED");
    client.check("EXEC", r#"[["0" 111]]"#);
    client.check("SCANDEL 0 MATCH new:2* COUNT 5000", r#"["0" 111]"#);
    primary.kill();
    let restarted = Process::start_in(&dir, Process::KEYSWEEP, settings);
    let client = &mut restarted.client();
    client.check("SELECT 1", "OK");
    client.check("DBSIZE", "778");
}

#[test]
fn it_announces_each_key_and_leaves_out_those_that_had_expired() {
    let server = Embedded::start("--notify-keyspace-events Eg");
    let (mut client, mut listener) = (server.client(), server.client());
    client.load(["SET a v", "SET b v PX 10", "SET other v"].map(String::from));
    listener.call("SUBSCRIBE __keyevent@0__:del");
    server.advance_clock(11);
    client.check("SCANDEL 0 MATCH ?", r#"["0" 1]"#);
    client.check("DEL other", "1");
    for name in ["a", "other"] {
        assert_eq!(listener.receive().items()[2].text(), name);
    }
}

#[test]
fn it_waits_out_a_pause_and_obeys_the_minimum_of_replicas() {
    let server = Embedded::start("");
    let (mut client, mut other) = (server.client(), server.client());
    fill(&mut client, 10);
    other.check("CONFIG SET min-replicas-to-write 1", "OK");
    client.check_error("SCANDEL 0 MATCH *", "NOREPLICAS");
    other.check("CONFIG SET min-replicas-to-write 0", "OK");
    other.check("CLIENT PAUSE 100000 WRITE", "OK");
    client.send("SCANDEL 0 MATCH old:* COUNT 100\r\n");
    other.wait_for_info("blocked_clients", "1");
    other.check("DBSIZE", "20");
    other.check("CLIENT UNPAUSE", "OK");
    assert_eq!(client.receive().to_string(), r#"["0" 10]"#);
}

#[test]
fn a_pause_or_a_refusal_takes_hold_in_the_middle_of_a_call() {
    end_a_paused_call_with("CONFIG SET min-replicas-to-write 1");
}

#[test]
fn a_paused_call_deletes_no_more_once_its_rights_have_gone() {
    end_a_paused_call_with("ACL SETUSER default -scandel");
}

fn end_a_paused_call_with(change: &str) {
    const KEYS: i64 = 200_000;
    let server = Embedded::start("");
    let (mut client, mut other) = (server.client(), server.client());
    fill(&mut client, KEYS as usize / 2);
    client.send("SCANDEL 0 MATCH * COUNT 1000000\r\n");
    while other.call("DBSIZE").integer() == KEYS {}
    other.check("CLIENT PAUSE 100000 WRITE", "OK");
    let left = other.call("DBSIZE").integer();
    other.wait_for_info("blocked_clients", "1");
    other.check(change, "OK");
    other.check("CLIENT UNPAUSE", "OK");
    let reply = client.receive();
    assert_eq!([reply.items()[1].integer(), other.call("DBSIZE").integer()], [KEYS - left, left]);
    let rest = client.page("SCAN", reply.items()[0].integer() as u64, "COUNT 1000000").1;
    assert_eq!(rest.len() as i64, left);
}

/// The key is found, then is held up by a MIGRATE, and changes before its turn comes.
#[test]
fn it_waits_for_a_key_in_flight_and_tests_it_again() {
    let server = Embedded::start("");
    let (mut mover, mut client, mut other) = (server.client(), server.client(), server.client());
    client.load(["SET {t}a v", "SET {t}b v", "SET {t}c v"].map(String::from));
    let [first, moved, changed] = &client.call("KEYS *").texts()[..] else { panic!() };
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = target.local_addr().unwrap().port();
    mover.send(format!("MIGRATE 127.0.0.1 {port} {moved} 0 100000 COPY\r\n"));
    let mut link = target.accept().unwrap().0;

    client.send("SCANDEL 0 MATCH * TTL persistent\r\n");
    wait_until("the first key is gone", || other.call(format!("EXISTS {first}")).integer() == 0);
    other.check(format!("EXPIRE {changed} 100"), "1");
    assert!(!client.has_reply());
    link.write_all(b"+OK\r\n+OK\r\n").unwrap();
    assert_eq!(mover.receive().to_string(), "OK");
    assert_eq!(client.receive().to_string(), r#"["0" 2]"#);
    assert_eq!(client.call("KEYS *").texts(), [changed.as_str()]);
}
