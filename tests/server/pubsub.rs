//! Messages and keyspace notifications.

use crate::support::*;

#[test]
fn subscribers_get_messages_in_their_own_protocol_and_on_replicas() {
    let server = Embedded::start("");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", server.port));
    let [mut client, mut old, mut new, mut far] =
        [&server, &server, &server, &replica].map(Embedded::client);
    far.catch_up_with(&mut client);
    new.call("HELLO 3");
    new.call("PSUBSCRIBE n*");
    [&mut old, &mut far].into_iter().for_each(|it| _ = it.call("SUBSCRIBE news"));
    client.check("PUBLISH news hi", "2");
    assert_eq!(new.receive().to_string(), r#"push["pmessage" "n*" "news" "hi"]"#);
    [&mut old, &mut far]
        .into_iter()
        .for_each(|it| assert_eq!(it.receive().texts(), ["message", "news", "hi"]));
    new.check("GET k", "nil");
    old.check_error("GET k", "ERR Can't execute 'get'");
    drop(old);
    wait_until("the subscription is gone", || client.call("PUBSUB CHANNELS").items().is_empty());
}

fn events(listener: &mut Client, client: &mut Client) -> Vec<String> {
    client.call("PUBLISH __end ''");
    let next =
        || Some(listener.receive().texts()[2..].join(" ")).filter(|it| !it.starts_with("__end"));
    std::iter::from_fn(next).collect()
}

fn listen(mut client: Client) -> Client {
    client.call("PSUBSCRIBE __*");
    client
}

#[test]
fn expiry_eviction_and_scandel_are_announced() {
    let server = Embedded::start("--notify-keyspace-events Egxe");
    let (mut client, mut listener) = (server.client(), listen(server.client()));
    client.load(["SET a v PX 5", "SET b v", "SET c v", "SCANDEL 0 MATCH b"].map(String::from));
    server.advance_clock(10);
    client.wait_for_info("expired_keys", "1");
    client.check("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1", "OK");
    client.wait_for_info("evicted_keys", "1");
    let expected =
        ["expire a", "del b", "expired a", "evicted c"].map(|it| format!("__keyevent@0__:{it}"));
    assert_eq!(events(&mut listener, &mut client), expected);
}

#[test]
#[ignore = "needs Redis 7.2 in REDIS_7_SERVER"]
fn writes_are_announced_as_redis_announces_them() {
    let settings = "--save '' --notify-keyspace-events EA";
    let servers =
        [Process::KEYSWEEP, &path_from("REDIS_7_SERVER")].map(|it| Process::start(it, settings));
    let mut sides = servers.each_ref().map(|it| (it.client(), listen(it.client())));
    let (forms, mut rng) = (crate::differential::forms(), fastrand::Rng::with_seed(1));
    let (mut differing, mut announced) = (std::collections::BTreeMap::new(), 0);
    for _ in 0..10_000 {
        let form = &forms[rng.usize(..forms.len())];
        let request: Vec<String> =
            form.split(' ').map(|word| random_word(word, &mut rng)).collect();
        let [ours, theirs] = sides.each_mut().map(|(client, listener)| {
            client.call_with(&request);
            events(listener, client)
        });
        announced += theirs.len();
        if ours != theirs {
            differing.insert(form, format!("{request:?}: {ours:?}, and Redis {theirs:?}"));
        }
    }
    assert!(differing.is_empty() && announced > 2000, "{differing:#?}");
}
