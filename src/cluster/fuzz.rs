//! The fuzz target for what other nodes send. Its input is lines of JSON.

use std::sync::{Arc, LazyLock};

use super::{
    Change, NodeId, Topology, View,
    message::{Envelope, Pulse, Request, ScanStep, Scanned, Swept, Welcome},
    topology::Mandate,
};
use crate::{
    clock::SystemClock,
    cursor::Cursor,
    keyspace::{Keyspace, Layout},
    position::Seed,
    scan::{Detail, Filter, KeyQuery, Scan},
    slot::Slot,
};

/// Only ever read.
static KEYS: LazyLock<Keyspace> = LazyLock::new(|| {
    let keyspace =
        Keyspace::new(Layout::new(3, 1), Seed::from_phrase(b"fuzz"), Arc::new(SystemClock));
    let keyspace = keyspace.expect("a thread can start");
    (0..50).for_each(|id| {
        keyspace.lock_all_blocking().entry(format!("k{id}").as_bytes()).set_string(b"v", None)
    });
    keyspace
});

fn id(digit: &str) -> NodeId {
    NodeId::parse(digit.repeat(40).as_bytes()).expect("it is a digit")
}

pub fn messages(input: &[u8]) {
    let mut topology = Topology::default();
    for line in input.split(|&byte| byte == b'\n') {
        let _ = serde_json::from_slice::<(Pulse, Scanned, Swept, Welcome)>(line);
        let Ok(Envelope { request, .. }) = serde_json::from_slice(line) else { continue };
        let change = match request {
            Request::Propose(change) => change,
            Request::Join { id, profile, slots } => Change::Join { id, profile, slots },
            Request::Scan(step) => {
                scan(step);
                continue;
            }
            _ => continue,
        };
        let version = topology.version;
        let is_applied = topology.apply(change).is_ok();
        assert_eq!(topology.version, version + u64::from(is_applied));
    }
    let owned: usize = topology.nodes.values().map(|node| node.slots.len()).sum();
    assert!(owned <= Slot::COUNT, "a slot has two owners");
    View::new(topology, id("1"), None);
}

fn scan(step: ScanStep) {
    let mut access = KEYS.lock_all_blocking();
    let mut scan = Scan::of_keys_up_to(&access, step.query, step.last_slot).collecting();
    scan.time_is_up();
    while scan.next_stripe().is_some() {
        scan.run_slice(&mut access).expect("keys have no wrong type");
    }
    scan.finish();
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (source, target, replica, slot) = (id("1"), id("2"), id("3"), Slot::FIRST);
    let join = |id, slots: Vec<[usize; 2]>| Change::Join {
        id,
        profile: Default::default(),
        slots: slots.into(),
    };
    let start =
        [join(source, vec![[0, 99]]), join(target, vec![[100, 200]]), join(replica, vec![])];
    let endings = [
        vec![
            Change::Import { slot, source, target },
            Change::Migrate { slot, source, target },
            Change::Transfer { slot, source: Mandate(source, 1), target, is_agreed: true },
            Change::SetEpoch(source, Some(9)),
            Change::SetEpoch(target, None),
        ],
        vec![
            Change::Replicate { replica, primary: source },
            Change::SetFailed(source, true),
            Change::Failover { primary: Mandate(source, 1), replica, is_agreed: true },
            Change::Forget(source),
            Change::DropSlots(target, vec![[100, 101]].into()),
        ],
    ];
    let query = KeyQuery {
        cursor: Cursor::ZERO,
        filter: Filter::matching(b"k*"),
        count: 5,
        detail: Detail::Meta,
    };
    let last_slot = Slot::from_low_bits(u64::MAX);
    let scan = Request::Scan(ScanStep { query, last_slot, is_second: false, budget_micros: 1 });
    let line = |request| {
        serde_json::to_vec(&Envelope { to: None, request, from: None }).expect("it is plain data")
    };
    let lines = |ending: Vec<Change>| {
        start
            .iter()
            .cloned()
            .chain(ending)
            .map(Request::Propose)
            .map(line)
            .collect::<Vec<_>>()
            .join(&b'\n')
    };
    endings.map(lines).into_iter().chain([line(scan)]).collect()
}
