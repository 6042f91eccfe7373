//! Judges a history. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    history::{History, KeyHistory, Outcome, Probe, Span, Write},
    layout::slot_of,
};

/// A line for each broken promise.
pub fn check(history: &History) -> Vec<String> {
    [two_writers, lost_writes, foreign_keys, inexact_scans]
        .iter()
        .flat_map(|check| check(history))
        .collect()
}

/// A node that loses a slot gets it back only with a new epoch. So between two of its writes at one
/// epoch, no other node may have taken a write for that slot.
fn two_writers(history: &History) -> Vec<String> {
    let mut reigns: BTreeMap<_, (&Probe, &Probe)> = BTreeMap::new();
    for probe in &history.probes {
        reigns.entry((probe.tag, probe.node, probe.epoch)).or_insert((probe, probe)).1 = probe;
    }
    let intrusion = |&(first, last): &(&Probe, &Probe)| {
        let other = history.probes.iter().find(|other| {
            other.tag == first.tag
                && other.node != first.node
                && first.span.ended < other.span.began
                && other.span.ended < last.span.began
        })?;
        Some(format!(
            "two writers: node {} took a write for slot {} at {}, between node {}'s at {} and {}",
            other.node,
            slot_of(first.tag),
            other.span,
            first.node,
            first.span,
            last.span
        ))
    };
    reigns.values().filter_map(intrusion).collect()
}

/// The last write that was confirmed before `span`, and that no restore has undone.
fn last_safe_write(key: &KeyHistory, span: Span) -> Option<usize> {
    key.writes.iter().rposition(|write| {
        let Outcome::Confirmed(confirmed) = write.outcome else { return false };
        let mut rollbacks = key.rollbacks.iter();
        confirmed < span.began
            && !rollbacks
                .any(|it| it.to < confirmed && write.span.began < it.at && it.at < span.ended)
    })
}

/// The values that a key may have at some time in `span`.
fn possible_values(key: &KeyHistory, span: Span) -> BTreeSet<Option<&str>> {
    let safe = last_safe_write(key, span);
    let is_doubled = key.doubled.is_some_and(|since| since < span.ended);
    let is_possible = |&(index, write): &(usize, &Write)| {
        write.span.began < span.ended
            && (Some(index) >= safe
                || write.outcome == Outcome::Unknown
                || (is_doubled && write.value.is_some()))
    };
    let written = key.writes.iter().enumerate().filter(is_possible);
    written.map(|(_, write)| write.value.as_deref()).chain(safe.is_none().then_some(None)).collect()
}

fn describe_safe_write(key: &KeyHistory, span: Span) -> String {
    last_safe_write(key, span).map_or("nothing had been confirmed".to_owned(), |index| {
        let Write { value, node, span, .. } = &key.writes[index];
        let value = value.as_deref().unwrap_or("a deletion");
        format!("{value} on node {node} at {span} had been confirmed")
    })
}

fn lost_writes(history: &History) -> Vec<String> {
    let first_bad_read = |(name, key): (&String, &KeyHistory)| {
        let mut reads = key.reads.iter();
        let read =
            reads.find(|it| !possible_values(key, it.span).contains(&it.value.as_deref()))?;
        Some(format!(
            "lost write: {name} was {} on node {} at {}, but {}",
            read.value.as_deref().unwrap_or("missing"),
            read.node,
            read.span,
            describe_safe_write(key, read.span)
        ))
    };
    history.keys.iter().filter_map(first_bad_read).collect()
}

fn foreign_keys(history: &History) -> Vec<String> {
    let mut first_sightings = BTreeMap::new();
    for listing in &history.listings {
        for &tag in listing.tags.difference(&listing.own_tags) {
            first_sightings.entry((listing.node, slot_of(tag))).or_insert(listing.span);
        }
    }
    let describe = |((node, slot), span)| {
        format!("foreign keys: node {node} served keys of another shard's slot {slot} at {span}")
    };
    first_sightings.into_iter().map(describe).collect()
}

fn inexact_scans(history: &History) -> Vec<String> {
    let mut problems = BTreeMap::new();
    for scan in &history.scans {
        let mut note = |name, what: String| {
            problems
                .entry(name)
                .or_insert(format!("inexact scan: at {}, {name} {what}", scan.span));
        };
        let mut returned = BTreeSet::new();
        for name in &scan.keys {
            if !returned.insert(name) {
                note(name, "was returned twice".to_owned());
            } else if !history.keys.contains_key(name) {
                note(name, "was returned, but never written".to_owned());
            }
        }
        for (name, key) in &history.keys {
            let is_returned = returned.contains(name);
            if !possible_values(key, scan.span).iter().any(|it| it.is_some() == is_returned) {
                let what = if is_returned { "returned" } else { "missed" };
                note(name, format!("was {what}, but {}", describe_safe_write(key, scan.span)));
            }
        }
    }
    problems.into_values().collect()
}

/// What a node holds.
pub type Data = BTreeMap<String, String>;

/// The first key in which a replica differs from its primary.
pub fn difference(primary: &Data, replica: &Data) -> Option<String> {
    let mut names = primary.keys().chain(replica.keys());
    let name = names.find(|&name| primary.get(name) != replica.get(name))?;
    let [expected, actual] = [primary, replica].map(|it| it.get(name).map_or("missing", |it| it));
    Some(format!("{name} is {actual}, but {expected} on its primary"))
}
