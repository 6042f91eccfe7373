//! What must go on beside a stripe that is always in use, or a script that is half done.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use crate::support::*;

/// Lua that runs until somebody subscribes to `go`. It makes its script open.
const UNTIL_TOLD: &str = "repeat until redis.call('PUBSUB', 'NUMSUB', 'go')[2] > 0";

/// Runs `work` while scripts hold the stripe of `{q}` back to back.
fn beside_scripts(server: &Embedded, work: impl FnOnce()) {
    const SOURCE: &str = "for i = 1, 10000 do end return redis.call('EXISTS', KEYS[1])";
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let hash = &server.client().call_with(&["SCRIPT", "LOAD", SOURCE]).text();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&is_done);
        for mut client in [(); 4].map(|()| server.client()) {
            let is_done = &is_done;
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    client.load((0..20).map(|_| format!("EVALSHA {hash} 1 {{q}}n")));
                }
            });
        }
        let mut watcher = server.client();
        wait_until("the scripts run", || watcher.info_number("scripts_proved") > 100);
        work();
    });
}

#[test]
fn keys_expire_in_a_stripe_that_is_never_idle() {
    let server = Embedded::start("--shards 2");
    let mut client = server.client();
    client.load((0..20_000).map(|id| format!("SET {{q}}{id} v EX 1000")));
    beside_scripts(&server, || {
        server.advance_clock(2_000_000);
        wait_until("all have expired", || client.call("DBSIZE").integer() == 0);
    });
}

#[test]
fn a_busy_tag_does_not_shield_its_cold_keys() {
    let server = Embedded::start("--shards 2 --maxmemory-policy allkeys-lru");
    let mut client = server.client();
    let set = |prefix: &'static str, count| {
        (0..count).map(move |id| format!("SET {prefix}{id} {id:0100}"))
    };
    client.load(set("{q}", 10_000));
    client.check("SET marker v PX 1", "OK");
    server.advance_clock(10_000);
    client.wait_for_info("expired_keys", "1");
    client.load(set("fresh", 1000));
    let limit = client.info_number("used_memory");
    beside_scripts(&server, || {
        client.check(format!("CONFIG SET maxmemory {}", limit * 8 / 10), "OK");
        wait_until("it fits", || client.info_number("used_memory") <= limit * 8 / 10);
    });
    let left = client.call("KEYS fresh*").items().len();
    assert!(left > 700, "{left}");
}

#[test]
fn the_index_keeps_a_key_that_a_running_script_will_make_again() {
    let server = Embedded::start("--shards 2 --prefix-index yes --busy-reply-threshold 0");
    let (mut runner, mut scanner, mut other) = (server.client(), server.client(), server.client());
    other.check("SET user:1 old", "OK");
    let script =
        format!("redis.call('DEL', KEYS[1]) {UNTIL_TOLD} return redis.call('SET', KEYS[1], 'new')");
    runner.send(encode(&["EVAL", &script, "1", "user:1"]));
    wait_until("it has deleted the key", || {
        other.call("INFO commandstats").text().contains("cmdstat_del")
    });
    scanner.send("KEYS user:*\r\n");
    (0..100).for_each(|_| other.check("PING", "PONG"));
    other.send("SUBSCRIBE go\r\n");
    assert_eq!(scanner.receive().texts(), ["user:1"]);
}

#[test]
fn subscribers_hear_from_an_open_script_only_once_it_has_ended() {
    let server = Embedded::start("--shards 2 --notify-keyspace-events KA --busy-reply-threshold 0");
    let (mut runner, mut listener, mut other) = (server.client(), server.client(), server.client());
    listener.call("PSUBSCRIBE *news");
    let script = format!(
        "local heard = redis.call('PUBLISH', 'news', 'first') redis.call('SET', 'news', 'v') {UNTIL_TOLD} return heard"
    );
    runner.send(encode(&["EVAL", &script, "0"]));
    wait_until("it has written", || other.call("INFO commandstats").text().contains("cmdstat_set"));
    other.check("PUBLISH news outsider", "1");
    other.send("SUBSCRIBE go\r\n");
    assert_eq!(runner.receive().integer(), 1);
    assert_eq!(
        [(); 3].map(|()| listener.receive().texts().remove(3)),
        ["outsider", "first", "set"]
    );
}

#[test]
fn a_write_that_meets_a_new_memory_limit_evicts_once_that_has_taken_effect() {
    let server =
        Embedded::start("--shards 2 --maxmemory-policy allkeys-lru --busy-reply-threshold 0");
    let (mut operator, mut writer, mut other) = (server.client(), server.client(), server.client());
    writer.load((0..5000).map(|id| format!("SET {id} {id:0100}")));
    operator.load(["MULTI", "CONFIG SET maxmemory 300kb"].map(String::from));
    operator.call_with(&["EVAL", UNTIL_TOLD, "0"]);
    operator.send("EXEC\r\n");
    wait_until("the limit is set", || other.info_number("maxmemory") > 0);
    writer.send("SET k v\r\n");
    (0..100).for_each(|_| other.check("PING", "PONG"));
    other.send("SUBSCRIBE go\r\n");
    assert_eq!(writer.receive().to_string(), "OK");
}
