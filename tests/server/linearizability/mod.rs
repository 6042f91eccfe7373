//! Concurrent clients see one order of all commands, as the Porcupine checker judges it.

mod model;
mod trial;

use std::collections::BTreeSet;

use model::{CACHED, COUNTERS, LISTS, Request, Unit};
use porcupine_rs::check_operations;
use trial::{Background, Flaw, History, Trial, UNITS};

use crate::support::*;

#[track_caller]
fn checked_history(trial: &Trial, seed: u64) -> History {
    let history = trial.record(seed);
    assert!(check_operations(&history), "with the seed {seed}: {history:?}");
    history
}

#[track_caller]
fn assert_noticed(background: Background, flaw: Flaw) {
    let (trial, mut seeds) = (Trial::new(background, Some(flaw)), 0..);
    wait_until(&format!("a history fails with {flaw:?}"), || {
        !check_operations(&trial.record(seeds.next().unwrap()))
    });
}

#[test]
fn the_keys_of_a_request_lie_in_different_stripes() {
    for keys in [&COUNTERS[..], &LISTS, &CACHED] {
        let stripes: BTreeSet<u16> = keys.iter().map(|key| stripe_of(key)).collect();
        assert_eq!(stripes.len(), keys.len(), "{keys:?}");
    }
}

#[test]
fn the_scripts_are_of_the_kinds_intended() {
    let trial = Trial::new(Background::Nothing, None);
    let mut client = trial.server.client();
    trial.ask(&mut client, Request::WriteAll(0));
    for unit in UNITS {
        let mut counts = || ["scripts_proved", "scripts_open"].map(|it| client.info_number(it));
        let before = counts();
        let requests = [
            Request::ReadInTurn(unit, [0, 1, 2]),
            Request::Transfer(unit, 0, 1),
            Request::PushToBoth(unit, 0, 7),
            Request::AddToCached(unit, 0),
        ];
        requests.iter().for_each(|&request| _ = trial.ask(&mut trial.server.client(), request));
        let [proved, open] = match unit {
            Unit::Transaction => [0, 0],
            Unit::Proved => [4, 0],
            Unit::PartlyDeclared | Unit::Undeclared => [0, 4],
        };
        assert_eq!(counts(), [before[0] + proved, before[1] + open], "{unit:?}");
    }
}

#[test]
fn commands_transactions_scripts_and_waits_are_linearizable() {
    let trial = Trial::new(Background::Nothing, None);
    (0..12).for_each(|seed| _ = checked_history(&trial, seed));
}

#[test]
fn they_are_linearizable_while_keys_are_evicted() {
    let trial = Trial::new(Background::Eviction, None);
    let (mut client, mut misses) = (trial.server.client(), 0);
    for seed in 0..8 {
        let evicted = client.info_number("evicted_keys");
        let history = checked_history(&trial, seed);
        assert!(client.info_number("evicted_keys") > evicted + 100);
        let is_miss = |op: &&_| matches!(op, (Request::ReadCached(_), reply) if reply == "nil");
        misses += history.iter().map(|it| &it.op).filter(is_miss).count();
    }
    assert!(misses > 0, "no modelled key was seen to be evicted");
}

#[test]
fn a_snapshot_holds_the_data_of_one_instant_within_its_call() {
    let trial = Trial::new(Background::EvictionAndSnapshots, None);
    (0..6).for_each(|seed| _ = checked_history(&trial, seed));
}

#[test]
fn the_checker_notices_a_transaction_that_lets_go_early() {
    assert_noticed(Background::Nothing, Flaw::Split(Unit::Transaction));
}

#[test]
fn the_checker_notices_a_script_that_lets_go_early() {
    assert_noticed(Background::Nothing, Flaw::Split(Unit::Proved));
    assert_noticed(Background::Nothing, Flaw::Split(Unit::Undeclared));
}

#[test]
fn the_checker_notices_a_stale_snapshot() {
    assert_noticed(Background::EvictionAndSnapshots, Flaw::StaleSnapshot);
}
