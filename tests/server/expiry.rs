//! Deadlines, on a clock that the tests move.

use crate::support::{Embedded, wait_until};

#[test]
fn a_key_lives_through_its_last_millisecond() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.check("SET k v PX 1500", "OK");
    client.check("TTL k", "2");
    server.advance_clock(1500);
    client.check("PTTL k", "0");
    client.check("GET k", r#""v""#);
    server.advance_clock(1);
    client.check("GET k", "nil");
    client.check("RANDOMKEY", "nil");
    assert_eq!(client.info_number("expired_keys"), 1);
}

#[test]
fn keys_that_nobody_touches_are_deleted_and_their_memory_is_freed() {
    let server = Embedded::start("");
    let mut client = server.client();
    for db in [0, 9] {
        client.check(format!("SELECT {db}"), "OK");
        client.load((0..30_000).map(|id| format!("SET key:{id} value PX 1000")));
        client.check("SET later value PX 5000", "OK");
    }
    let full = client.info_number("used_memory");
    server.advance_clock(1001);
    wait_until("the keys have expired", || client.info_number("expired_keys") == 60_000);
    assert_eq!(client.info("db0"), "keys=1,expires=1,avg_ttl=3999");
    assert!(client.info_number("used_memory") < full / 2);
}

#[test]
fn a_watched_key_that_expires_fails_the_transaction() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.load(["SET k v PX 10", "WATCH k", "MULTI", "PING"].map(String::from));
    server.advance_clock(11);
    client.check("EXEC", "nil-array");
}
