//! Every promise of a scan, checked against a model while the keyspace changes between its calls
//! and between the slices of a call.

mod world;

use std::{collections::BTreeSet, sync::Arc};

use redis_protocol::resp2::{decode::decode, types::OwnedFrame};

use super::*;
use crate::{
    clock::Timestamp,
    keyspace::DbIndex,
    position::Seed,
    testing::{ManualClock, keyspace, lock, lock_all},
};
use world::{COLLECTION, Name, Scenario, World};

const SHARD_COUNTS: [usize; 4] = [1, 2, 3, 8];

/// How often the hard cases came up.
#[derive(Debug, Default)]
struct Coverage {
    calls_with_an_index: usize,
    calls_in_mid_rehash: usize,
    calls_of_several_slices: usize,
    cursors_carried_over: usize,
    pages_that_were_one_long_tie: usize,
    compact_in_mid_scan: usize,
    lasting_entries_returned: usize,
}

/// One scan from cursor 0 to cursor 0.
struct Walker<'a> {
    world: &'a mut World,
    coverage: &'a mut Coverage,
    pattern: Vec<u8>,
    wanted: Option<Type>,
    seen: BTreeSet<Name>,
}

/// What happened during one call.
#[derive(Default)]
struct Call {
    /// Each entry that was returned, with its position.
    entries: Vec<(Position, Name)>,
    met_compact: bool,
    ran_out_of_time: bool,
    slices: usize,
}

impl Walker<'_> {
    fn selects(&self, name: &[u8]) -> bool {
        let facts = self.world.model.get(name);
        facts.is_some_and(|facts| self.wanted.is_none_or(|wanted| wanted == facts.kind))
            && Glob::new(&self.pattern).matches(name)
    }

    fn position(&self, name: &[u8]) -> Position {
        let seed = self.world.rules.seed;
        if self.world.scenario.collection.is_some() {
            Position::of_member(seed.hash(name))
        } else {
            seed.position(name)
        }
    }

    fn decode(&self, cursor: Cursor) -> Position {
        if self.world.scenario.collection.is_some() {
            cursor.member_position()
        } else {
            cursor.key_position()
        }
    }

    fn walk(mut self) {
        self.world.interrupted.clear();
        let at_start: BTreeSet<Name> =
            self.world.model.keys().filter(|name| self.selects(name)).cloned().collect();
        let mut cursor = Cursor::ZERO;
        loop {
            cursor = self.call(cursor);
            if cursor == Cursor::ZERO {
                break;
            }
            self.world.churn();
            if self.world.rng.u32(..40) == 0 {
                if self.world.scenario.collection.is_some() && self.world.rng.bool() {
                    self.world.keep_a_few_short_names();
                }
                let shards = SHARD_COUNTS[self.world.rng.usize(..4)];
                self.coverage.cursors_carried_over +=
                    usize::from(shards != self.world.keyspace.layout().shard_count());
                self.world.move_to(shards);
            }
        }
        for name in at_start.difference(&self.world.interrupted) {
            assert!(self.seen.contains(name), "missed {}", name.escape_ascii());
            self.coverage.lasting_entries_returned += 1;
        }
    }

    fn call(&mut self, cursor: Cursor) -> Cursor {
        // The largest end a scan, so they are rare.
        let choices = if self.world.rng.u32(..20) == 0 { 8 } else { 6 };
        let count = [1, 2, 3, 10, 10, 40, 300, usize::MAX][self.world.rng.usize(..choices)];
        let query = Query { cursor, pattern: Glob::new(&self.pattern), count };
        let unlocked = lock(&self.world.keyspace, Default::default());
        let mut scan = match self.world.scenario.collection {
            None => {
                let filter = Filter { wanted: self.wanted, ..Filter::matching(&self.pattern) };
                Scan::of_keys(&unlocked, KeyQuery { cursor, filter, count, detail: Detail::Name })
            }
            Some(Type::Set) => {
                Scan::of_members(&unlocked, query, COLLECTION, Type::Set, Columns::Names)
            }
            Some(other) => {
                Scan::of_members(&unlocked, query, COLLECTION, other, Columns::NamesAndValues)
            }
        };
        drop(unlocked);
        self.coverage.calls_in_mid_rehash += usize::from(self.world.is_rehashing());
        let has_prefix = !Glob::new(&self.pattern).prefix().is_empty();
        self.coverage.calls_with_an_index += usize::from(has_prefix && self.world.is_indexed());
        let call = self.run_slices(&mut scan);
        let page = scan.finish();
        self.check_page(cursor, count, &call, &page);
        for (_, name) in call.entries {
            assert!(self.seen.insert(name), "an entry was returned twice");
        }
        page.cursor
    }

    /// Checks what each slice adds to the page against the model as it is at that moment.
    fn run_slices(&mut self, scan: &mut Scan) -> Call {
        let mut call = Call::default();
        let time_runs_out_at = [0, 1, 5, usize::MAX][self.world.rng.usize(..4)];
        let mut checked_bytes = 0;
        while let Some(stripe) = scan.next_stripe() {
            if call.slices == time_runs_out_at {
                scan.time_is_up();
                call.ran_out_of_time = true;
            }
            call.met_compact |= self.world.scenario.collection.is_some() && self.world.is_compact();
            scan.run_slice(&mut lock(&self.world.keyspace, stripe.into())).unwrap();
            call.slices += 1;

            let added = scan.page.bytes_from(checked_bytes);
            checked_bytes += added.len();
            call.entries.extend(self.check_entries(&added));
            if scan.next_stripe().is_some() && (call.slices < 3 || self.world.rng.u32(..50) == 0) {
                self.world.churn();
            }
        }
        call
    }

    fn check_entries(&self, mut encoded: &[u8]) -> Vec<(Position, Name)> {
        let mut next = || {
            let (OwnedFrame::BulkString(text), len) = decode(encoded).unwrap()? else {
                panic!("not a bulk string")
            };
            encoded = &encoded[len..];
            Some(text)
        };
        let mut entries = Vec::new();
        while let Some(name) = next() {
            assert!(
                self.selects(&name),
                "{} is absent, expired or filtered out",
                name.escape_ascii()
            );
            if matches!(self.world.scenario.collection, Some(Type::Hash | Type::SortedSet)) {
                assert_eq!(next().unwrap(), self.world.model[&name].number.to_string().as_bytes());
            }
            entries.push((self.position(&name), name));
        }
        entries
    }

    fn check_page(&mut self, cursor: Cursor, count: usize, call: &Call, page: &Finished) {
        let positions: Vec<Position> = call.entries.iter().map(|(position, _)| *position).collect();
        let (from, is_last) = (self.decode(cursor), page.cursor == Cursor::ZERO);
        assert_eq!(page.returned, positions.len());
        assert!(positions.iter().all(|&position| position >= from));
        self.coverage.calls_of_several_slices += usize::from(call.slices > 1);
        if call.met_compact {
            assert!(is_last, "a compact collection comes back whole");
            self.coverage.compact_in_mid_scan += usize::from(cursor != Cursor::ZERO);
            return;
        }
        assert!(positions.is_sorted());
        if positions.len() > count {
            assert_eq!(positions.first(), positions.last(), "only a tie may exceed COUNT");
            self.coverage.pages_that_were_one_long_tie += 1;
        }
        if is_last {
            return;
        }
        let next = self.decode(page.cursor);
        assert!(page.cursor.value() < 1 << 46);
        assert!(next > from, "a call always advances");
        assert!(positions.iter().all(|&position| position < next));
        assert!(page.examined >= count);
        if positions.len() < count && !call.ran_out_of_time {
            let tie = self
                .world
                .model
                .keys()
                .filter(|name| self.position(name) == next && self.selects(name))
                .count();
            assert!(positions.len() + tie > count, "a page with time to spare stopped short");
        }
    }
}

fn explore(collection: Option<Type>, prefix: &'static str, hash_mask: u32) -> Coverage {
    let mut coverage = Coverage::default();
    for (seed, shards) in (1..).zip(SHARD_COUNTS) {
        let scenario = Scenario { seed, shards, collection, prefix, hash_mask };
        println!("{scenario:?}");
        let mut world = World::new(scenario);
        for round in 0..40 {
            world.move_to(shards);
            world.resize_to([0, 15, 140, 530, 2060][round % 5]);
            world.switch_index();
            let [wide, narrow] =
                ["1*", "2[0-4]*3"].map(|rest| format!("{prefix}{rest}").into_bytes());
            let known = world.model.keys().next().cloned().unwrap_or_default();
            let patterns = [
                &b"*"[..],
                b"*",
                b"*1*",
                b"*[05]",
                b"*77",
                b"{tag}*",
                &known,
                &wide,
                &narrow,
                &wide,
                &narrow,
            ];
            let pattern = patterns[round % patterns.len()].to_vec();
            let wanted = (collection.is_none() && round % 3 == 0).then_some(Type::Set);
            Walker {
                world: &mut world,
                coverage: &mut coverage,
                pattern,
                wanted,
                seen: BTreeSet::new(),
            }
            .walk();
        }
    }
    println!("{coverage:?}");
    assert!(
        coverage.lasting_entries_returned > 1000
            && coverage.calls_of_several_slices > 0
            && coverage.cursors_carried_over > 5
            && coverage.calls_with_an_index > 20
    );
    coverage
}

/// Keeps 256 hashes, so that most entries of a large table tie.
const TIES: u32 = 0xFF00_0000;

#[test]
fn scan_keeps_its_promises_with_spread_keys() {
    explore(None, "key:", u32::MAX);
    explore(None, "key:", 0);
}

#[test]
fn scan_keeps_its_promises_under_one_tag() {
    assert!(explore(None, "{tag}", u32::MAX).calls_in_mid_rehash > 0);
}

#[test]
fn scan_keeps_its_promises_with_hash_ties() {
    let coverage = explore(None, "{tag}", TIES);
    assert!(coverage.pages_that_were_one_long_tie > 0 && coverage.calls_in_mid_rehash > 0);
}

fn explore_collection(collection: Type, prefix: &'static str) {
    let (spread, tied) =
        (explore(Some(collection), prefix, u32::MAX), explore(Some(collection), "{tag}", TIES));
    assert!(spread.calls_in_mid_rehash > 0 && tied.pages_that_were_one_long_tie > 0);
    assert!(spread.compact_in_mid_scan + tied.compact_in_mid_scan > 0);
}

#[test]
fn sscan_keeps_its_promises() {
    explore_collection(Type::Set, "");
}

#[test]
fn hscan_keeps_its_promises() {
    explore_collection(Type::Hash, "field:");
}

#[test]
fn zscan_keeps_its_promises() {
    explore_collection(Type::SortedSet, "member:");
}

/// A thousand keys, of which those with an odd number have expired.
fn half_expired(shards: usize) -> crate::keyspace::Keyspace {
    let clock = Arc::<ManualClock>::default();
    let keyspace = keyspace(shards, Seed::from_phrase(b"test"), &clock);
    for id in 0..1000 {
        let (name, deadline) =
            (format!("{{{}}}{id}", id % 10), (id % 2 == 1).then_some(Timestamp(0)));
        lock_all(&keyspace).entry(name.as_bytes()).set_string(b"", deadline);
    }
    clock.advance(1);
    keyspace
}

fn one_call(
    access: &mut Access<'_>,
    pattern: &str,
    count: usize,
    prepare: fn(&mut Scan),
) -> Finished {
    let filter = Filter::matching(pattern.as_bytes());
    let mut scan = Scan::of_keys(
        access,
        KeyQuery { cursor: Cursor::ZERO, filter, count, detail: Detail::Name },
    );
    prepare(&mut scan);
    while scan.next_stripe().is_some() {
        scan.run_slice(access).unwrap();
    }
    scan.finish()
}

#[test]
fn a_call_does_no_more_than_it_must() {
    for shards in SHARD_COUNTS {
        let keyspace = half_expired(shards);
        let mut access = lock_all(&keyspace);
        let mut work = |pattern, count, prepare| {
            let page = one_call(&mut access, pattern, count, prepare);
            (page.examined, page.returned, page.cursor == Cursor::ZERO)
        };
        assert_eq!(
            work("nothing*", 7, Scan::time_is_up),
            (7, 0, false),
            "with no budget it stops at COUNT"
        );
        assert_eq!(work("nothing*", 7, |_| ()), (1000, 0, true), "with time it keeps going");
        assert_eq!(work("{4}14", 10, |_| ()), (1, 1, true), "a name is looked up");
        assert_eq!(
            work("{4}*", 100, |_| ()),
            (100, 100, true),
            "a tag is one slot, and a full last page ends the scan"
        );
    }
}

#[test]
fn a_scan_deletes_just_the_expired_keys_that_pass_its_filters() {
    let keyspace = half_expired(3);
    let mut access = lock_all(&keyspace);
    assert_eq!(one_call(&mut access, "*[12]", usize::MAX, |_| ()).returned, 100);
    assert_eq!(access.report(DbIndex::default()).keys, 900);
}
