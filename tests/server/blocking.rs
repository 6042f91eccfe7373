//! Commands that wait for a key.

use std::{collections::BTreeSet, thread};

use crate::support::*;

fn block(server: &Embedded, line: &str) -> Client {
    server.client().see_blocked(server.client(), line)
}

#[test]
fn the_first_to_wait_is_served_first_whatever_its_other_keys() {
    let server = Embedded::start("--shards 4");
    let lines = [
        "BLPOP a list 0",
        "BLMOVE list b LEFT LEFT 0",
        "BLMPOP 0 3 c d list LEFT",
        "BLPOP b 0",
        "BRPOP list 0",
    ];
    let mut waiters = lines.map(|line| block(&server, line));
    server.client().check("RPUSH list 1 2 3", "3");
    let replies = [r#"["list" "1"]"#, r#""2""#, r#"["list" ["3"]]"#, r#"["b" "2"]"#];
    waiters
        .iter_mut()
        .zip(replies)
        .for_each(|(waiter, reply)| assert_eq!(waiter.receive().to_string(), reply));
    assert_eq!(server.client().info_number("blocked_clients"), 1);
}

#[test]
fn waiters_on_different_keys_are_served_in_the_order_of_the_pushes() {
    let mut rng = fastrand::Rng::with_seed(1);
    for shards in [1, 2, 5] {
        let server = Process::start(Process::KEYSWEEP, &format!("--save '' --shards {shards}"));
        let mut client = server.client();
        for is_script in [false, true].repeat(4) {
            let mut keys = Vec::from_iter((0..8).map(|id| format!("key{id}")));
            let mut waiters = Vec::from_iter(keys.iter().map(|key| {
                client.see_blocked(server.client(), &format!("BLMOVE {key} served LEFT RIGHT 0"))
            }));
            rng.shuffle(&mut keys);
            // A change that can serve nobody does not count as a push.
            let mut lines = vec![format!("SET {} string", keys[7]), format!("DEL {}", keys[7])];
            lines.extend(keys.iter().map(|key| format!("RPUSH {key} {key}")));
            if is_script {
                let calls =
                    lines.iter().map(|it| format!("redis.call('{}')", it.replace(' ', "','")));
                client.call_with(&["EVAL", &String::from_iter(calls), "0"]);
            } else {
                client.load([vec!["MULTI".into()], lines, vec!["EXEC".into()]].concat());
            }
            assert_eq!(client.call("LPOP served 8").texts(), keys, "with {shards} shards");
            for (id, waiter) in waiters.iter_mut().enumerate() {
                assert_eq!(waiter.receive().text(), format!("key{id}"));
            }
        }
    }
}

#[test]
fn a_waiter_sees_a_transaction_only_whole_and_replicas_see_what_it_took() {
    let server = Embedded::start("");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", server.port));
    let (mut client, mut waiter) = (server.client(), block(&server, "BZPOPMIN z 0"));
    replica.client().catch_up_with(&mut client);
    client.load(
        ["MULTI", "ZADD z 0 gone", "DEL z", "EXEC", "MULTI", "ZADD z 2 b", "ZADD z 1 a", "EXEC"]
            .map(String::from),
    );
    assert_eq!(waiter.receive().texts(), ["z", "a", "1"]);
    replica.client().catch_up_with(&mut client);
    replica.client().check("ZRANGE z 0 -1", r#"["b"]"#);
}

#[test]
fn one_who_has_left_or_was_unblocked_takes_nothing() {
    let server = Embedded::start("");
    let mut client = server.client();
    for _ in 0..50 {
        block(&server, "BLPOP list 0").hang_up();
        client.load(["RPUSH list a".to_owned()]);
        client.check("LPOP list", r#""a""#);
        client.wait_for_info("blocked_clients", "0");
    }
    let mut waiter = block(&server, "CLIENT ID\r\nBLPOP list 0");
    client.check(format!("CLIENT UNBLOCK {} ERROR", waiter.receive()), "1");
    assert!(waiter.receive().to_string().starts_with("-UNBLOCKED"));
    client.check("RPUSH list a", "1");
    client.check("LLEN list", "1");
}

#[test]
fn no_element_is_lost_or_doubled_between_timeouts() {
    const COUNT: i64 = 3000;
    let server = Embedded::start("--shards 4");
    let consume = || {
        let (mut client, mut taken) = (server.client(), Vec::new());
        loop {
            match client.call("BLPOP a b c end 0.001") {
                Value::Array(pair) if pair[0].text() == "end" => return taken,
                Value::Array(pair) => taken.push(pair[1].integer()),
                _ => {}
            }
        }
    };
    let taken: Vec<i64> = thread::scope(|scope| {
        let (consumers, mut client) = ([(); 8].map(|()| scope.spawn(consume)), server.client());
        (0..COUNT).for_each(|id| {
            _ = client.call(format!("RPUSH {} {id}", ["a", "b", "c"][id as usize % 3]))
        });
        client.call("RPUSH end 1 2 3 4 5 6 7 8");
        consumers.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    assert_eq!((taken.len(), BTreeSet::from_iter(taken)), (COUNT as usize, (0..COUNT).collect()));
}
