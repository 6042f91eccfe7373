//! Framing, pipelines, and the coming and going of clients.

use std::net::Shutdown;

use crate::support::{Embedded, Value, encode, wait_until};

#[test]
fn broken_framing_closes_only_its_own_connection() {
    let server = Embedded::start("");
    let mut bystander = server.client();
    let cases = [
        ("*x\r\n", "invalid multibulk length"),
        ("*99999999999\r\n", "invalid multibulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n$3\r\nPING\r\n", "expected CRLF after a bulk string"),
        ("GET \"k\r\n", "unbalanced quotes in request"),
        (&"x".repeat(70_000), "too big inline request"),
    ];
    for (input, problem) in cases {
        let mut client = server.client();
        client.send(format!("INCR before\r\n{input}"));
        assert!(matches!(client.receive(), Value::Integer(_)));
        assert_eq!(client.receive().to_string(), format!("-ERR Protocol error: {problem}"));
        assert!(client.is_closed());
        bystander.check("PING", "PONG");
    }
}

#[test]
fn keys_and_values_may_hold_any_bytes() {
    let server = Embedded::start("");
    let mut client = server.client();
    for len in [0, 1, 128, 129, 255, 256, 257, 3_000_000] {
        let bytes: Vec<u8> = (0..len).map(|index| (index * 13) as u8).collect();
        client.call_with(&[&b"SET"[..], &bytes, &bytes]);
        assert!(client.call_with(&[&b"GET"[..], &bytes]).bytes() == bytes);
        assert!(client.call("KEYS *").items()[0].bytes() == bytes);
        client.check("FLUSHDB", "OK");
    }
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let server = Embedded::start("");
    let mut client = server.client();
    let input = [&encode(&["SET", "k", "a\r\nb"])[..], b"\r\n*0\r\nGET k\n"].concat();
    input.into_iter().for_each(|byte| client.send([byte]));
    assert_eq!([client.receive().text(), client.receive().text()], ["OK", "a\r\nb"]);
}

#[test]
fn a_client_may_send_a_huge_pipeline_and_hang_up_before_it_reads() {
    let server = Embedded::start("");
    let mut client = server.client();
    let padding = "-".repeat(1000);
    (0..30_000).for_each(|id| client.send(encode(&["ECHO", &format!("{id}{padding}")])));
    client.socket().shutdown(Shutdown::Write).unwrap();
    (0..30_000).for_each(|id| assert!(client.receive().text() == format!("{id}{padding}")));
    assert!(client.is_closed());
}

#[test]
fn nothing_runs_after_quit() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.send("QUIT\r\nSET k v\r\n");
    assert_eq!(client.receive().text(), "OK");
    assert!(client.is_closed());
    server.client().check("EXISTS k", "0");
}

#[test]
fn a_client_past_maxclients_is_told_so_until_another_leaves() {
    let server = Embedded::start("--maxclients 2");
    let [mut first, mut second, mut third] = [(); 3].map(|()| server.client());
    assert_eq!(third.receive().to_string(), "-ERR max number of clients reached");
    second.check("PING", "PONG");
    drop(second);
    wait_until("the client has left", || first.info_number("connected_clients") == 1);
    server.client().check("PING", "PONG");
    assert_eq!(first.info_number("rejected_connections"), 1);
}

#[test]
fn hello_and_client_id_agree() {
    let server = Embedded::start("--requirepass secret");
    let mut client = server.client();
    let greeting = client.call("HELLO 3 AUTH default secret SETNAME me").to_string();
    let id = client.call("CLIENT ID").integer();
    let expected = format!(
        r#"map["server" "redis" "version" "7.2.4" "proto" 3 "id" {id} "mode" "standalone" "role" "master" "modules" []]"#
    );
    assert_eq!(greeting, expected);
    assert!(client.call("CLIENT INFO").text().contains(" name=me "));
}

#[test]
fn info_and_time_have_what_clients_look_for() {
    let server = Embedded::start("");
    let mut client = server.client();
    let fields = ["redis_version", "server_name", "loading", "role", "redis_mode"];
    assert_eq!(
        fields.map(|it| client.info(it)),
        ["7.2.4", "keysweep", "0", "master", "standalone"]
    );
    assert_eq!(client.info("run_id").len(), 40);
    assert_eq!(client.info_number("tcp_port"), u64::from(server.port));
    assert!(client.call("INFO ALL").text().contains("# Commandstats\r\ncmdstat_info:calls=7,"));
    let seconds = client.call("TIME").items()[0].integer() as u64;
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(seconds) < 600);
}

#[test]
fn dropping_the_server_closes_its_connections() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.check("PING", "PONG");
    drop(server);
    assert!(client.is_closed());
}
