//! A snapshot's pieces, checked against the keys at its instant, with writes between its steps.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;

use super::*;
use crate::{
    config::Config,
    position::Position,
    rdb::{Encode, Reader, Record},
    slot::Slot,
    testing::{ManualClock, keyspace, lock_all},
    value::{End, Hash, List, Rules, Set, SortedSet, ValueRef},
};

/// By database and name: the deadline, and the value's parts.
type Keys = BTreeMap<(usize, Vec<u8>), (Option<Timestamp>, Vec<Vec<u8>>)>;

fn parts(value: ValueRef<'_>) -> Vec<Vec<u8>> {
    let mut parts: Vec<Vec<u8>> = match value {
        ValueRef::List(list) => return list.iter(End::Front).map(|it| it.to_vec()).collect(),
        ValueRef::Set(set) => set.iter().map(|member| member.to_vec()).collect(),
        ValueRef::Hash(hash) => {
            hash.iter().map(|(field, value)| [&field[..], &value].concat()).collect()
        }
        ValueRef::SortedSet(set) => {
            set.iter().map(|(it, score)| [&it[..], &score.to_le_bytes()].concat()).collect()
        }
        _ => vec![value.as_string().unwrap().into()],
    };
    parts.sort();
    parts
}

fn stored(access: &Access<'_>) -> Keys {
    let (layout, mut keys) = (access.layout(), Keys::new());
    for (db, slot) in
        layout.databases().flat_map(|db| (0..).map_while(Slot::new).map(move |slot| (db, slot)))
    {
        for (_, item) in access.stripe_of(slot).items_from(db, Position::new(slot, 0)) {
            assert!(!item.is_captured(), "a mark outlived its snapshot");
            keys.insert((db.get(), item.name().into()), (item.deadline(), parts(item.value())));
        }
    }
    keys
}

fn read(file: &[u8], rules: &Rules) -> Keys {
    let (mut reader, mut keys, mut db) = (Reader::new(file, file.len() as u64), Keys::new(), 0);
    loop {
        let (name, metadata, parts) = match reader.next(rules).unwrap() {
            Record::String { name, metadata, text } => (name, metadata, vec![text.into()]),
            Record::Collection { name, metadata, value } => (name, metadata, parts(value.view())),
            Record::Select(index) => {
                db = index as usize;
                continue;
            }
            Record::Aux { .. } | Record::Library(_) | Record::End => return keys,
        };
        assert!(
            keys.insert((db, name.into()), (metadata.deadline, parts)).is_none(),
            "a key came twice"
        );
    }
}

fn write(access: &mut Access<'_>, rules: &Rules, rng: &mut Rng) {
    let mut any_name =
        || format!("{}{}", ["{tag}", ""][rng.usize(..2)], rng.u32(..700)).into_bytes();
    let (name, other) = (any_name(), any_name());
    let (db, soon) = (DbIndex(rng.usize(..2)), Timestamp(access.now().0 + rng.i64(0..9)));
    let (kind, count) = (rng.u32(..4), if rng.u32(..100) == 0 { 1500 } else { 3 });
    let items = (0..count).map(|_| rng.u32(..3000).to_string().into_bytes()).collect::<Vec<_>>();
    // A few names are written to most, and so grow large.
    let large = format!("large{kind}");
    let entry = access.entry_in(db, if rng.bool() { large.as_bytes() } else { &name });
    let each =
        |edit: &mut dyn FnMut(&[u8])| Outcome::changed(items.iter().map(|item| edit(item)).count());
    match (rng.u32(..400), kind) {
        (0, _) if rng.u32(..10) == 0 => access.flush(db),
        (..4, _) => {
            let taken = entry.take();
            taken
                .into_iter()
                .for_each(|(value, deadline)| access.entry_in(db, &other).set(value, deadline));
        }
        (4..60, _) => access.entry_in(db, &name).set_string(&vec![1; 1 << rng.u32(..16)], None),
        (60..80, _) => _ = access.entry_in(db, &name).edit_string(|text| text.push(2)),
        (80..100, _) => access.entry_in(db, &name).set_deadline(Some(soon)),
        (100..130, _) => _ = access.entry_in(db, &name).remove(),
        (_, 0) => {
            _ = entry.upsert(|set: &mut Set| {
                each(&mut |item| _ = set.remove(item) || set.insert(item, rules))
            })
        }
        (_, 1) => {
            _ = entry
                .upsert(|hash: &mut Hash| each(&mut |item| _ = hash.insert(item, &other, rules)))
        }
        (_, 2) => {
            _ = entry.upsert(|list: &mut List| {
                each(&mut |item| list.insert(list.len() / 2, item, &rules.limits))
            })
        }
        _ => {
            _ = entry.upsert(|set: &mut SortedSet| {
                each(&mut |item| set.put(item, set.view().score(item), soon.0 as f64, rules))
            })
        }
    }
}

#[test]
fn a_snapshot_has_each_key_of_its_instant_once_and_unchanged() {
    for (seed, (shards, mask)) in (1..).zip([(1, u32::MAX), (3, u32::MAX), (2, 0xF000_0000)]) {
        let (clock, mut rng) = (Arc::<ManualClock>::default(), Rng::with_seed(seed));
        let rules = Rules {
            seed: Seed::from_phrase(b"test").masked(mask | 0x00F0_0000),
            limits: Config::default().compact,
        };
        let keyspace = keyspace(shards, rules.seed, &clock);
        let (mut frozen, mut keys) = (0, 0);
        for _ in 0..12 {
            (0..3000).for_each(|_| write(&mut lock_all(&keyspace), &rules, &mut rng));
            let expected = stored(&lock_all(&keyspace));
            lock_all(&keyspace).begin_capture();
            let (mut pieces, mut walking) = (Vec::new(), Vec::from_iter(StripeIndex::all()));
            while !walking.is_empty() {
                clock.advance(1);
                let mut access = lock_all(&keyspace);
                (0..rng.u32(..20)).for_each(|_| write(&mut access, &rules, &mut rng));
                let stripe = walking.swap_remove(rng.usize(..walking.len()));
                access.upkeep(stripe);
                let more = access.stripe_mut(stripe).capture_more();
                walking.extend(more.is_some().then_some(stripe));
                pieces.extend(more.into_iter().flatten());
            }
            let mut file = b"REDIS0004".to_vec();
            for piece in pieces {
                match piece {
                    Piece::Encoded(draft) => draft.write_to(&mut file),
                    Piece::Frozen { db, name, metadata, value } => {
                        file.put_select(db.get());
                        file.put_frozen_key(&name, metadata, &value);
                        frozen += 1;
                    }
                }
            }
            file.put_end();
            assert!(read(&file, &rules) == expected, "with the seed {seed}");
            keys += expected.len();
        }
        assert!(frozen > 50 && keys > 5000, "{frozen} large values and {keys} keys");
    }
}
