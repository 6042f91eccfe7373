//! Pieces of work for `benches/internals.rs`. Each function prepares one, and returns it.

use std::{hint::black_box, sync::Arc, thread};

use crate::{
    acl::Acl,
    clock::SystemClock,
    commands::TABLE,
    config::Config,
    cursor::Cursor,
    dict::{Dict, Payload},
    engine::{self, Engine, Runner},
    glob::Glob,
    keyspace::{Conditions, Keyspace, Layout, Located, warm},
    position::Seed,
    resp::{OwnedArgs, Reply},
    scan::{Detail, Filter, KeyQuery, Scan},
};

const VALUE: &[u8] = b"0123456789abcdef";

/// In no order.
fn names(count: usize) -> Vec<Vec<u8>> {
    let mut ids: Vec<usize> = (0..count).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut ids);
    ids.iter().map(|id| format!("user_token_{id}").into_bytes()).collect()
}

fn seed() -> Seed {
    Seed::from_phrase(b"bench")
}

fn keyspace(shards: usize, keys: usize) -> Keyspace {
    let keyspace = Keyspace::new(Layout::new(shards, 1), seed(), Arc::new(SystemClock))
        .expect("a thread can start");
    let mut access = keyspace.lock_all_blocking();
    names(keys).iter().for_each(|name| access.entry(name).set_string(VALUE, None));
    drop(access);
    keyspace
}

/// Finds one of `count` keys. If `rewrites`, it also removes the key and inserts it again.
pub fn dict(count: usize, rewrites: bool) -> impl FnMut() {
    let keys: Vec<_> = names(count).into_iter().map(|name| (seed().hash(&name), name)).collect();
    let insert = |dict: &mut Dict<Box<[u8]>>, (hash, name): &(u32, Vec<u8>)| {
        if let Err(vacancy) = dict.find(*hash, name) {
            dict.insert(
                vacancy,
                *hash,
                name,
                Payload { tag: 0, inline: [VALUE, &[]], handle: None },
            );
        }
    };
    let (mut dict, mut turn) = (Dict::default(), 0);
    keys.iter().for_each(|key| insert(&mut dict, key));
    move || {
        turn = (turn + 1) % count;
        if let (Ok(place), true) = (black_box(dict.find(keys[turn].0, &keys[turn].1)), rewrites) {
            dict.remove(place);
            insert(&mut dict, &keys[turn]);
        }
    }
}

/// Tests 1,000 names.
pub fn glob(pattern: &str) -> impl FnMut() -> usize {
    let (glob, names) = (Glob::new(pattern.as_bytes()), names(1000));
    move || names.iter().filter(|name| glob.matches(name)).count()
}

/// One call of a scan of 1M keys, which examines 1,000.
pub fn scan_step(pattern: &str) -> impl FnMut() {
    let (keyspace, mut cursor) = (keyspace(1, 1_000_000), Cursor::ZERO);
    move || {
        let query = KeyQuery {
            cursor,
            filter: Filter::matching(pattern.as_bytes()),
            count: 1000,
            detail: Detail::Name,
        };
        let mut scan = Scan::of_keys(&keyspace.lock_nothing(), query);
        scan.time_is_up();
        while let Some(stripe) = scan.next_stripe()
            && scan.run_slice(&mut keyspace.lock_blocking(stripe.into())).is_ok()
        {}
        cursor = scan.finish().cursor;
    }
}

/// Threads share 200,000 GETs and SETs of 1M keys, with no socket. They take them `depth` at a time, as
/// a connection takes a pipeline. Each time the work is done, they trade keys.
pub fn commands(threads: usize, depth: usize) -> impl FnMut() {
    let config = Config::default();
    let acl = Acl::new(&TABLE.catalog, &config).expect("there are no users");
    let engine = Engine::new(config, acl, keyspace(2, 1_000_000)).expect("it is no cluster node");
    engine.keyspace.conditions.set(Conditions::LOADING, false);
    let names = names(1_000_000)[..200_000].to_vec();
    let request = |(index, name): (usize, &Vec<u8>)| {
        [&[&b"GET"[..], name][..], &[b"SET", name, VALUE]][index % 2].iter().collect()
    };
    let mut requests: Vec<OwnedArgs> = names.iter().enumerate().map(request).collect();
    let runner = TABLE.runner(engine.into());
    move || {
        requests.rotate_left(names.len() / 2);
        thread::scope(|scope| {
            for (index, share) in requests.chunks(requests.len() / threads).enumerate() {
                let runner = &runner;
                scope.spawn(move || run_all(runner, index, share, depth));
            }
        });
    }
}

fn run_all(runner: &Runner, event_loop: usize, requests: &[OwnedArgs], depth: usize) {
    let engine = &runner.engine;
    let (mut client, mut reply) =
        (engine.nobody(engine.stats.of_loop(event_loop)), Reply::default());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime.expect("it needs nothing").block_on(async {
        let mut keys = Vec::new();
        for batch in requests.chunks(depth) {
            keys.clear();
            keys.extend(
                batch.iter().map(|it| Located::new(&it.as_args()[1], engine.keyspace.seed())),
            );
            warm(&engine.keyspace, client.db, &keys);
            for (request, &key) in batch.iter().zip(&keys) {
                client.located = key;
                if let Some(rest) =
                    engine::execute(runner, &mut client, request.as_args(), &mut reply)
                {
                    rest.await;
                }
            }
            reply.truncate(0);
        }
    });
}
