//! Everyday commands, pinned, from 50 connections.

use crate::{Figures, load::*, measure::*};

fn rows(label: &str, [wall, cpu]: [f64; 2]) -> [(String, f64); 2] {
    [(format!("{label}: ns"), wall), (format!("{label}: CPU ns"), cpu)]
}

pub fn strings(program: &str) -> Figures {
    pinned(program, "", |server| {
        fill(&mut server.client(), token_names(MILLION));
        [
            rows("GET, pipeline 32", per_request(&server, MILLION, 32, get(MILLION))),
            rows("SET, pipeline 32", per_request(&server, MILLION, 32, set(MILLION, VALUE))),
            rows("GET", per_request(&server, 100_000, 1, get(MILLION))),
        ]
        .concat()
    })
}

pub fn others(program: &str) -> Figures {
    pinned(program, "", |server| {
        let (mut client, mut figures) = (server.client(), Figures::new());
        let mut add =
            |label: &str, [_, cpu]: [f64; 2]| figures.push((format!("{label}: CPU ns"), cpu));
        fill(&mut client, token_names(MILLION));
        let mget = |rng: &mut _| {
            ["MGET".into()].into_iter().chain((0..10).map(|_| token(rng, MILLION))).collect()
        };
        add("MGET of 10", per_request(&server, 40_000, 1, mget));
        let hash = client.call("SCRIPT LOAD \"return redis.call('GET', KEYS[1])\"").text();
        let script = |rng: &mut _| {
            vec!["EVALSHA".into(), hash.clone().into(), "1".into(), token(rng, MILLION)]
        };
        add("A script of one GET", per_request(&server, 40_000, 1, script));
        add("The same script, pipeline 32", per_request(&server, 200_000, 32, script));
        for (name, bytes, keys, count) in
            [("1 KB", 1000, 50_000, 40_000), ("100 KB", 100_000, 500, 3000)]
        {
            let value = vec![b'x'; bytes];
            in_bulk(
                &mut client,
                token_names(keys).map(|key| ["SET".into(), key.into(), value.clone()]),
                "+OK\r\n",
            );
            add(&format!("SET of {name}"), per_request(&server, count, 1, set(keys, &value)));
            add(&format!("GET of {name}"), per_request(&server, count, 1, get(keys)));
        }
        figures
    })
}
