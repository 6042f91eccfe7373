//! Each check fails on a history that breaks its promise, and passes the nearest that does not.

use std::{fs, time::Duration};

use crate::harness::{
    checks::{Data, check, difference},
    cluster::{Cluster, Failed, Partitions},
    history::{
        History, Listing,
        Outcome::{self, Acknowledged, Confirmed, Unknown},
        Probe, Read, Rollback, Scan, Span, Time, Write,
    },
    layout::NODES,
    network::Cut,
    operator,
    schedule::{Manner, Ports},
    trial::Trial,
};
use crate::support::Process;

fn time(seconds: u64) -> Time {
    Duration::from_secs(seconds)
}

/// It takes a second.
fn at(seconds: u64) -> Span {
    Span { began: time(seconds), ended: time(seconds + 1) }
}

fn kinds_of(problems: &[String]) -> Vec<String> {
    problems.iter().map(|it| it.split(':').next().unwrap().to_owned()).collect()
}

fn verdict(history: &History) -> String {
    kinds_of(&check(history)).join(", ")
}

/// The key `k` gets these values at 10 s, 20 s and so on.
fn written(writes: &[(Option<&str>, Outcome)]) -> History {
    let mut history = History::default();
    for (turn, &(value, outcome)) in (1..).zip(writes) {
        let write =
            Write { value: value.map(str::to_owned), node: 0, span: at(10 * turn), outcome };
        history.key("k").writes.push(write);
    }
    history
}

/// Which of `a`, `b`, `c` and nothing a read may find.
fn readable(history: &mut History, seconds: u64) -> String {
    let mut passes = |value: Option<&str>| {
        let read = Read { value: value.map(str::to_owned), node: 0, span: at(seconds) };
        history.key("k").reads = vec![read];
        let verdict = verdict(history);
        assert!(["", "lost write"].contains(&&*verdict), "{verdict}");
        verdict.is_empty()
    };
    let values = [Some("a"), Some("b"), Some("c"), None].into_iter().filter(|&it| passes(it));
    values.map(|value| value.unwrap_or("-")).collect()
}

fn confirmed_a_then(value: Option<&str>, outcome: Outcome) -> History {
    written(&[(Some("a"), Confirmed(time(12))), (value, outcome)])
}

#[test]
fn a_confirmed_write_or_deletion_must_stay() {
    let history = &mut confirmed_a_then(Some("b"), Confirmed(time(25)));
    let seen = [5, 10, 15, 22, 30].map(|seconds| readable(history, seconds));
    assert_eq!(seen, ["-", "a-", "a", "ab", "b"]);
    assert_eq!(readable(&mut confirmed_a_then(None, Confirmed(time(25))), 30), "-");
}

#[test]
fn a_write_that_was_not_confirmed_may_be_lost_and_one_with_no_reply_may_come_late() {
    assert_eq!(readable(&mut confirmed_a_then(Some("b"), Acknowledged), 30), "ab");
    for (outcome, expected) in [(Acknowledged, "b"), (Unknown, "ab")] {
        let history = &mut written(&[(Some("a"), outcome), (Some("b"), Confirmed(time(22)))]);
        assert_eq!(readable(history, 30), expected);
    }
}

#[test]
fn a_restore_excuses_only_what_came_between_the_backup_and_itself() {
    let restored = |to, at| {
        let mut history = confirmed_a_then(Some("b"), Confirmed(time(22)));
        history.key("k").rollbacks.push(Rollback { at: time(at), to: time(to) });
        [25, 40].map(|seconds| readable(&mut history, seconds))
    };
    assert_eq!(restored(0, 30), ["b", "ab-"]);
    assert_eq!(restored(15, 30), ["b", "ab"]);
    assert_eq!(restored(23, 30), ["b", "b"]);
    assert_eq!(restored(0, 15), ["b", "b"]);
}

#[test]
fn a_failed_migrate_excuses_an_older_value_but_no_missing_key() {
    let mut history = written(&[
        (Some("a"), Confirmed(time(12))),
        (None, Confirmed(time(22))),
        (Some("b"), Confirmed(time(32))),
    ]);
    history.key("k").doubled = Some(time(40));
    assert_eq!([35, 45].map(|seconds| readable(&mut history, seconds)), ["b", "ab"]);
}

#[test]
fn a_slot_has_one_writer_at_a_time() {
    let probed = |probes: [(usize, usize, u64); 3]| {
        let probe =
            |(turn, (tag, node, epoch)): (u64, _)| Probe { tag, node, epoch, span: at(10 * turn) };
        verdict(&History { probes: (0..).zip(probes).map(probe).collect(), ..History::default() })
    };
    assert_eq!(probed([(0, 0, 1), (0, 1, 2), (0, 0, 1)]), "two writers");
    assert_eq!(probed([(0, 0, 1), (0, 1, 2), (0, 0, 3)]), "");
    assert_eq!(probed([(0, 0, 1), (0, 0, 1), (0, 1, 2)]), "");
    assert_eq!(probed([(0, 0, 1), (1, 1, 2), (0, 0, 1)]), "");
}

#[test]
fn a_shard_serves_only_its_own_keys() {
    let listed = |tags: [usize; 2]| {
        let listing =
            Listing { node: 0, span: at(0), tags: tags.into(), own_tags: [0, 1, 2].into() };
        verdict(&History { listings: vec![listing], ..History::default() })
    };
    assert_eq!([listed([0, 2]), listed([0, 3])], ["", "foreign keys"]);
}

#[test]
fn a_scan_returns_each_lasting_key_once_and_no_other() {
    let is_exact = |began, ended, keys: &str| {
        let mut history = confirmed_a_then(None, Confirmed(time(22)));
        let keys = keys.split_whitespace().map(str::to_owned).collect();
        history.scans.push(Scan { span: Span { began: time(began), ended: time(ended) }, keys });
        let verdict = verdict(&history);
        assert!(verdict.is_empty() || verdict.starts_with("inexact scan"), "{verdict}");
        verdict.is_empty()
    };
    let verdicts = |began, ended| ["", "k", "k k", "k other"].map(|it| is_exact(began, ended, it));
    assert_eq!(verdicts(13, 19), [false, true, false, false]);
    assert_eq!(verdicts(13, 25), [true, true, false, false]);
    assert_eq!(verdicts(23, 25), [true, false, false, false]);
}

#[test]
fn a_replica_must_equal_its_primary() {
    let data = |pairs: &[(&str, &str)]| -> Data {
        pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect()
    };
    let primary = data(&[("a", "1")]);
    assert_eq!(difference(&primary, &primary), None);
    for replica in [data(&[]), data(&[("a", "2")]), data(&[("a", "1"), ("b", "1")])] {
        assert!(difference(&primary, &replica).is_some(), "{replica:?}");
    }
}

/// The kinds of problem that are found when real nodes are put through `damage`.
fn verdict_on(damage: impl FnOnce(&Cluster) -> Result<(), Failed>) -> Vec<String> {
    let settings = "--appendfsync always --cluster-require-full-coverage no";
    let (program, partitions) = (Process::KEYSWEEP, Partitions::Possible);
    let verdict = Trial { seed: 0, program, settings, partitions }
        .run(|cluster| damage(cluster).and_then(|()| cluster.await_health()));
    println!("{verdict}");
    verdict.transcript.iter().for_each(|it| fs::remove_dir_all(it.parent().unwrap()).unwrap());
    let mut kinds = kinds_of(&verdict.problems);
    kinds.dedup();
    kinds
}

#[test]
fn keys_that_real_nodes_lose_are_missed() {
    let kinds = verdict_on(|cluster| {
        let primary = cluster.model.lock().primary(1);
        cluster.insist(primary, "FLUSHALL")
    });
    assert_eq!(kinds, ["lost write", "inexact scan"]);
}

/// TAKEOVER tells a node that the others are gone. If they are only cut off, both sides serve until
/// they meet. The cluster must then heal with every confirmed write.
#[test]
fn a_takeover_from_a_living_majority_shows_as_two_writers() {
    let kinds = verdict_on(|cluster| {
        let rebel = cluster.model.lock().replica(1, 0);
        let sides = [vec![rebel], (0..NODES).filter(|&node| node != rebel).collect()];
        let cut = Cut { sides, ports: Ports::Both, manner: Manner::Silent };
        cluster.network.cut(&cut);
        operator::promote(cluster, rebel, "TAKEOVER")?;
        cluster.eventually("both sides serve", |_| {
            check(&cluster.history.lock()).pop().ok_or_else(|| "only one does".to_owned())
        })?;
        cluster.network.mend(&cut);
        Ok(())
    });
    assert_eq!(kinds, ["two writers"]);
}
