//! Commands and transactions that span shards are never seen half done.

use std::thread;

use fastrand::Rng;

use crate::support::{Client, Embedded, Value};

const KEYS: &str = "a b c d e f g h";
const ROUNDS: usize = 1500;

/// Runs `write` on three connections at once, and `check` on another until they are done.
fn race(
    server: &Embedded,
    write: impl Fn(&mut Client, &mut Rng) + Sync,
    check: impl Fn(&mut Client),
) {
    thread::scope(|scope| {
        let writers = [1, 2, 3].map(|seed| {
            let (mut client, mut rng, write) = (server.client(), Rng::with_seed(seed), &write);
            scope.spawn(move || (0..ROUNDS).for_each(|_| write(&mut client, &mut rng)))
        });
        let mut client = server.client();
        while !writers.iter().all(|writer| writer.is_finished()) {
            check(&mut client);
        }
        check(&mut client);
    });
}

fn any_key(rng: &mut Rng) -> char {
    rng.char('a'..='h')
}

#[test]
fn mset_is_seen_whole() {
    let write = |client: &mut Client, rng: &mut Rng| {
        let value = rng.u32(..);
        client.check(format!("MSET {} {value}", KEYS.replace(' ', &format!(" {value} "))), "OK");
    };
    race(&Embedded::start("--shards 8"), write, |client| {
        let values = client.call(format!("MGET {KEYS}"));
        assert!(values.items().iter().all(|value| *value == values.items()[0]), "{values}");
    });
}

#[test]
fn transfers_in_transactions_keep_their_sum() {
    let server = Embedded::start("--shards 8");
    server.client().load(KEYS.split(' ').map(|key| format!("SET {key} 100")));
    let transfer = |client: &mut Client, rng: &mut Rng| {
        let (from, to) = (format!("DECR {}", any_key(rng)), format!("INCR {}", any_key(rng)));
        client.load(["MULTI".into(), from, to, "EXEC".into()]);
    };
    race(&server, transfer, |client| {
        let balances = client.call(format!("MGET {KEYS}"));
        assert_eq!(balances.items().iter().map(Value::integer).sum::<i64>(), 800);
    });
}

#[test]
fn keys_in_a_transaction_sees_a_renamed_key_once() {
    let server = Embedded::start("--shards 8");
    server.client().check("SET a v", "OK");
    let rename = |client: &mut Client, rng: &mut Rng| {
        client.call(format!("RENAME {} {}", any_key(rng), any_key(rng)));
    };
    race(&server, rename, |client| {
        client.load(["MULTI", "KEYS *", "DBSIZE"].map(String::from));
        let replies = client.call("EXEC");
        assert_eq!((replies.items()[0].items().len(), replies.items()[1].integer()), (1, 1));
    });
}

#[test]
fn watch_loses_no_update() {
    let server = Embedded::start("--shards 8");
    server.client().check("MSET a 0 b 0", "OK");
    let increment = |client: &mut Client, _: &mut Rng| loop {
        client.check("WATCH a", "OK");
        let next = client.call("GET a").integer() + 1;
        client.load(["MULTI".into(), format!("SET a {next}"), "INCR b".into()]);
        if client.call("EXEC") != Value::NullArray {
            return;
        }
    };
    race(&server, increment, |client| {
        let values = client.call("MGET a b");
        assert_eq!(values.items()[0], values.items()[1]);
    });
    assert_eq!(server.client().call("GET a").integer(), 3 * ROUNDS as i64);
}
