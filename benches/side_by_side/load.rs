//! A client that is light enough to keep a server busy from one core.

use std::io::Read;

use fastrand::Rng;

use crate::{measure::*, support::Process};

const CONNECTIONS: usize = 50;

/// Sends some `count` requests, whose replies must all be as long as the first, `depth` at a time on
/// each connection. Returns the nanoseconds for each: of waiting, and of the server's processor time.
pub fn per_request(
    server: &Process,
    count: usize,
    depth: usize,
    request: impl Fn(&mut Rng) -> Vec<Vec<u8>>,
) -> [f64; 2] {
    let (mut clients, mut rng) = ([(); CONNECTIONS].map(|()| server.client()), Rng::with_seed(1));
    let mut batch = |_| {
        let mut bytes = Vec::new();
        (0..depth).for_each(|_| append_request(&mut bytes, &request(&mut rng)));
        bytes
    };
    let batches: Vec<Vec<u8>> = (0..count / depth).map(&mut batch).collect();

    const END: &[u8] = b"+PONG\r\n";
    clients[0].send([&batch(0), &b"PING\r\n"[..]].concat());
    let mut replies = Vec::new();
    while !replies.ends_with(END) {
        let mut piece = [0; 4096];
        let len = clients[0].socket().read(&mut piece).unwrap();
        replies.extend(&piece[..len]);
    }
    replies.truncate(replies.len() - END.len());
    let first = replies[0];
    assert_ne!(first, b'-', "{}", replies.escape_ascii());

    let spent = cost(server, || {
        for turn in 0..batches.len() + CONNECTIONS {
            let client = &mut clients[turn % CONNECTIONS];
            if turn >= CONNECTIONS {
                client.socket().read_exact(&mut replies).unwrap();
                assert!(replies[0] == first && replies.ends_with(b"\r\n"));
            }
            batches.get(turn).inspect(|batch| client.send(batch));
        }
    });
    spent.map(|millis| millis * 1e6 / (batches.len() * depth) as f64)
}

pub fn token(rng: &mut Rng, keys: usize) -> Vec<u8> {
    format!("user_token_{}", rng.usize(..keys)).into()
}

pub fn get(keys: usize) -> impl Fn(&mut Rng) -> Vec<Vec<u8>> {
    move |rng| vec!["GET".into(), token(rng, keys)]
}

pub fn set(keys: usize, value: &[u8]) -> impl Fn(&mut Rng) -> Vec<Vec<u8>> {
    move |rng| vec!["SET".into(), token(rng, keys), value.into()]
}
