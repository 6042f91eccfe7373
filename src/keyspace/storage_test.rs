//! Values and deadlines in each of the ways that they are stored, and while their blocks are moved.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;

use super::*;
use crate::{
    allocator::Pages,
    config::Config,
    rdb,
    testing::{ManualClock, keyspace, lock_all},
    value::{Collection, End, Hash, List, Rules, Set, SortedSet, Stream, Value, stream::Id},
};

fn setup() -> (Keyspace, Arc<ManualClock>, Rules, Rng) {
    let (clock, seed) = (Arc::default(), Seed::from_phrase(b"test"));
    let rules = Rules { seed, limits: Config::default().compact };
    (keyspace(1, seed, &clock), clock, rules, Rng::with_seed(1))
}

/// Makes one change to a key, and to a value that is stored nowhere.
fn change<C: Collection>(
    entry: KeyEntry<'_, '_>,
    model: &mut Option<Value>,
    edit: impl Fn(&mut C),
) {
    let stored = entry.upsert(|it| {
        edit(it);
        Outcome::changed(())
    });
    stored.unwrap();
    let collection = C::within_mut(model.get_or_insert_with(|| C::default().into_value())).unwrap();
    edit(collection);
    if collection.is_spent() {
        *model = None;
    }
}

#[test]
fn a_value_and_its_deadline_survive_each_move_into_and_out_of_the_bucket() {
    const DEADLINES: [i64; 6] = [0, 1_800_000_000_000, (1 << 48) - 1, 1 << 48, i64::MAX, -1];
    let (keyspace, _, rules, mut rng) = setup();
    let (empty, mut access) = (keyspace.exact_memory(), lock_all(&keyspace).for_replay());
    for (kind, longest) in (0..5).flat_map(|kind| [3, 40, 400].map(|longest| (kind, longest))) {
        let (mut model, mut deadline) = (None, None);
        for step in 0..1800 {
            let (id, grows) = (rng.u32(..300), step % 900 < 300);
            let item = id.to_string().repeat(1 + id as usize % longest / 3).into_bytes();
            let entry = access.entry(b"key");
            match kind {
                0 => change(entry, &mut model, |it: &mut List| match grows {
                    true => it.push(End::Back, &item, &rules.limits),
                    false => it.pop(End::Front, 1, |_| ()),
                }),
                1 => change(entry, &mut model, |it: &mut Set| {
                    _ = if grows { it.insert(&item, &rules) } else { it.remove(&item) }
                }),
                2 => change(entry, &mut model, |it: &mut Hash| {
                    _ = if grows { it.insert(&item, &item, &rules) } else { it.remove(&item) }
                }),
                3 => change(entry, &mut model, |it: &mut SortedSet| match grows {
                    true => it.put(&item, it.view().score(&item), f64::from(step) / 8.0, &rules),
                    false => _ = it.remove(&item),
                }),
                _ => {
                    let edit =
                        |text: &mut Vec<u8>| if grows { text.extend(&item) } else { text.clear() };
                    entry.edit_string(edit).unwrap();
                    let fresh = || Value::String(Arc::default());
                    let Value::String(text) = model.get_or_insert_with(fresh) else { panic!() };
                    edit(Arc::make_mut(text));
                }
            }
            deadline = deadline.filter(|_| model.is_some());
            if model.is_some() && rng.u8(..4) == 0 {
                deadline = DEADLINES.get(rng.usize(..8)).copied().map(Timestamp);
                access.entry(b"key").set_deadline(deadline);
            }
            let stored = access.peek(b"key");
            assert_eq!(stored.and_then(|it| it.deadline()), deadline);
            let is_compact = model.as_ref().map(|it| it.view().is_compact());
            assert_eq!(stored.map(|it| it.value().is_compact()), is_compact);
            let expected = model.as_ref().map(|it| rdb::dump(it.view(), false));
            assert!(stored.map(|it| rdb::dump(it.value(), false)) == expected, "{kind} at {step}");
        }
        access.entry(b"key").remove();
        assert_eq!(access.used_memory(), empty);
    }
}

#[test]
fn deadlines_take_little_memory_and_all_come_due_whatever_becomes_of_them() {
    for prefix in ["", "{tag}"] {
        let (keyspace, clock, _, mut rng) = setup();
        let (name, mut access) =
            (|id: u32| format!("{prefix}{id}").into_bytes(), lock_all(&keyspace));
        let tree_bytes = |access: &Access<'_>| -> usize {
            let tables = StripeIndex::all().map(|it| access.stripe(it).table(DbIndex(0)));
            tables.map(|it| crate::dict::HeapSize::heap_size(&it.deadlines)).sum()
        };
        let mut model: BTreeMap<u32, i64> = (0..40_000).map(|id| (id, rng.i64(0..100))).collect();
        model
            .iter()
            .for_each(|(&id, &at)| access.entry(&name(id)).set_string(b"", Some(Timestamp(at))));
        assert!((1..3 * model.len()).contains(&tree_bytes(&access)));
        for now in 1..=110 {
            for _ in 0..300 {
                let id = rng.u32(..40_000);
                let later = model.get_mut(&id).map(|at| (*at = now + rng.i64(0..9), *at).1);
                access.entry(&name(id)).set_deadline(later.map(Timestamp));
            }
            if now == 30 {
                model.retain(|&id, _| id % 20 == 0 || !access.entry(&name(id)).remove());
            }
            clock.advance(1);
            access.release_time();
            StripeIndex::all().for_each(|stripe| while access.upkeep(stripe) {});
            model.retain(|_, at| *at >= now);
            assert_eq!(access.report(DbIndex(0)).keys, model.len(), "at {now}");
            assert!(tree_bytes(&access) <= 8 * model.len());
        }
    }
}

#[tokio::test]
async fn volatile_ttl_evicts_the_soonest_even_after_deadlines_have_been_put_off() {
    let (keyspace, _, _, mut rng) = setup();
    let mut config = Config::from_args(["--maxmemory-policy", "volatile-ttl"]).unwrap();
    let name = |id: i64| format!("{}{id}", ["", "{tag}"][id as usize % 2]).into_bytes();
    let deadline = |id| Some(if id == 2999 { Timestamp::NEVER } else { Timestamp(10_000 + id) });
    for id in 0..3000 {
        lock_all(&keyspace).entry(&name(id)).set_string(&[0; 300], Some(Timestamp(5000 - id)));
        lock_all(&keyspace).entry(&name(id)).set_deadline(deadline(id));
    }
    for (limit, room) in [(keyspace.exact_memory() / 2, Room::Enough), (1, Room::None)] {
        config.memory.limit = limit;
        lock_all(&keyspace).configure(&config);
        while make_room(&keyspace, &config.memory, &mut rng).await != room {}
        let access = lock_all(&keyspace);
        let left: Vec<bool> = (0..3000).map(|id| access.peek(&name(id)).is_some()).collect();
        assert!(left.is_sorted() && !left[1000] && left[2999] == (room == Room::Enough));
    }
}

#[tokio::test]
async fn one_deadline_among_many_keys_is_found_in_short_rounds() {
    let (keyspace, _, _, mut rng) = setup();
    let mut config = Config::from_args(["--maxmemory-policy", "volatile-lru"]).unwrap();
    let mut access = lock_all(&keyspace);
    access.entry(b"{tag}due").set_string(b"", Some(Timestamp(5)));
    (0..100_000)
        .for_each(|id| access.entry(format!("{{tag}}{id}").as_bytes()).set_string(b"", None));
    config.memory.limit = 1;
    access.configure(&config);
    drop(access);
    let mut rounds = 0;
    while make_room(&keyspace, &config.memory, &mut rng).await == Room::NotYet {
        rounds += 1;
    }
    assert!(rounds > 3 && lock_all(&keyspace).peek(b"{tag}due").is_none(), "{rounds} rounds");
}

#[test]
fn moving_blocks_reaches_every_type_and_changes_nothing() {
    let (keyspace, _, rules, mut rng) = setup();
    let items =
        || (0..20_000u32).map(|id| format!("item {id}").repeat(1 + id as usize % 4).into_bytes());
    let (mut list, mut hash, mut stream) = (List::default(), Hash::default(), Stream::default());
    for (id, item) in (1..).zip(items()) {
        list.push(End::Back, &item, &rules.limits);
        hash.insert(&item, &vec![1; id as usize % 400], &rules);
        stream.entries.push(
            Id::new(id, 0),
            [&b"field"[..], &item[..]].into_iter(),
            rules.limits.stream,
        );
    }
    let values = [
        Value::String(vec![7; 100_000].into()),
        list.into_value(),
        hash.into_value(),
        stream.into_value(),
        Set::from_members(items(), &rules).into_value(),
        SortedSet::from_distinct(items().map(|it| (it, rng.f64())), &rules).into_value(),
    ];
    let dump = |name: &[u8]| rdb::dump(lock_all(&keyspace).peek(name).unwrap().value(), false);
    let mut small_blocks = None;
    items()
        .take(500)
        .for_each(|it| lock_all(&keyspace).entry(&it).set_string(&it.repeat(20), None));
    for value in values {
        lock_all(&keyspace).entry(b"large").set(value, None);
        let (before, mut pages) = ((dump(b"large"), keyspace.exact_memory()), Pages::default());
        let walk = |pages: &mut Pages| {
            let mut walk = BlockWalk::new();
            while walk.step(&keyspace, pages) != Stride::Last {}
        };
        walk(&mut pages);
        pages.start_moving();
        walk(&mut pages);
        let (moved, kept) = pages.take_counts();
        assert!(moved > 0 && small_blocks.is_none_or(|small| moved + kept > small + 50));
        small_blocks.get_or_insert(moved + kept);
        assert!((dump(b"large"), keyspace.exact_memory()) == before);
    }
    let access = lock_all(&keyspace);
    assert!(
        items()
            .take(500)
            .all(|it| access.peek(&it).unwrap().value().as_string().unwrap() == it.repeat(20))
    );
}
