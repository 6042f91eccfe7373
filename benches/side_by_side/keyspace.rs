//! Hard cases for the dict and for expiry.

use std::{
    thread,
    time::{Duration, UNIX_EPOCH},
};

use crate::{Figures, figures, measure::*, support::wait_until};

pub fn insertion_order(program: &str) -> Figures {
    let ratio = |prefix: &str| {
        let server = start(program, "");
        let mut client = server.client();
        fill(&mut client, token_names(MILLION).map(|name| format!("{prefix}{name}")));
        let in_order = client.walk("SCAN", "COUNT 10000").concat();
        let mut shuffled = in_order.clone();
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        // A fresh copy lies in memory in its own order, so the client's share is equal.
        let [in_order, shuffled] = [in_order, shuffled.clone()].map(|names| {
            client.check("FLUSHALL", "OK");
            timed(|| fill(&mut client, names)).1
        });
        in_order / shuffled
    };
    figures([
        ("1M SETs in scan order: time over that of shuffled", ratio("")),
        ("The same under one tag", ratio("{tag}")),
    ])
}

pub fn mass_expiry(program: &str) -> Figures {
    const TIME_TO_FILL: Duration = Duration::from_secs(6);
    pinned(program, "", |server| {
        let mut client = server.client();
        let deadline = UNIX_EPOCH.elapsed().unwrap() + TIME_TO_FILL;
        let at = deadline.as_millis();
        client.load(token_names(MILLION).map(|name| format!("SET {name} value PXAT {at}")));
        thread::sleep(
            deadline.checked_sub(UNIX_EPOCH.elapsed().unwrap()).expect("filling was slow"),
        );
        let mut took = 0.0;
        let slowest = slowest_get(&server, || {
            took = timed(|| wait_until("all are gone", || client.call("DBSIZE").integer() == 0)).1;
        });
        figures([
            ("1M keys expire at once, pinned: ms until all are gone", took),
            ("Slowest GET meanwhile: ms", slowest),
        ])
    })
}
