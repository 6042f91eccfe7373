use std::{collections::BTreeMap, sync::Arc};

use super::*;
use crate::{
    clock::Timestamp,
    testing::{ManualClock, keyspace, lock_all},
};

fn run_upkeep(keyspace: &Keyspace) {
    let mut access = lock_all(keyspace);
    for stripe in keyspace.layout().shards().flat_map(|it| keyspace.stripes_to_keep_up(it)) {
        while access.upkeep(stripe) {}
    }
}

fn report(keyspace: &Keyspace) -> report::Report {
    Survey::of(keyspace).total
}

#[test]
fn upkeep_deletes_exactly_the_expired_keys_even_when_they_tie() {
    let clock = Arc::<ManualClock>::default();
    let keyspace = keyspace(3, Seed::from_phrase(b"test").masked(0xF000_0000), &clock);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::new();
    for _ in 0..5000 {
        let (name, deadline) =
            (format!("{{tag}}{}", rng.u32(..1000)), rng.bool().then(|| rng.i64(0..10)));
        lock_all(&keyspace).entry(name.as_bytes()).set_string(b"value", deadline.map(Timestamp));
        model.insert(name, deadline);
    }
    let total = model.len();
    for now in 1..=10 {
        clock.advance(1);
        run_upkeep(&keyspace);
        model.retain(|_, deadline| deadline.is_none_or(|deadline| deadline >= now));
        let report::Report { tables, counters, .. } = report(&keyspace);
        assert_eq!(
            (tables.keys, counters.expired_keys as usize),
            (model.len(), total - model.len())
        );
        assert_eq!(
            tables.deadline_sum,
            model.values().flatten().map(|&deadline| i128::from(deadline)).sum()
        );
        assert!(model.keys().all(|name| lock_all(&keyspace).entry(name.as_bytes()).exists()));
    }
}

#[test]
fn one_call_of_upkeep_does_little_and_no_database_starves() {
    let clock = Arc::<ManualClock>::default();
    let keyspace = keyspace(1, Seed::from_phrase(b"test"), &clock);
    let mut access = lock_all(&keyspace);
    for (db, id) in
        keyspace.layout().databases().flat_map(|db| (0..1000u32).map(move |id| (db, id)))
    {
        access.entry_in(db, format!("{{tag}}{id}").as_bytes()).set_string(b"", Some(Timestamp(0)));
    }
    for _ in 0..2 {
        assert!(access.stripe_mut(StripeIndex::of_key(b"tag")).upkeep(Timestamp(1)));
    }
    assert!(keyspace.layout().databases().all(|db| (900..1000).contains(&access.report(db).keys)));
}

#[test]
fn upkeep_finishes_rehashes_and_memory_is_accounted_back() {
    let keyspace = keyspace(2, Seed::from_phrase(b"test"), &Arc::default());
    let name = |id| format!("{{tag}}{id}").into_bytes();
    let is_rehashing_after = |&count: &usize| {
        lock_all(&keyspace).entry(&name(count)).set_string(&[0; 1000], None);
        count > 2000 && report(&keyspace).tables.rehashing_dicts == 1
    };
    let count = (1..5000).find(is_rehashing_after).unwrap();
    let bytes = report(&keyspace).tables.bytes;
    assert!((1000..1120).contains(&(bytes / count)), "{bytes} for {count}");

    run_upkeep(&keyspace);
    assert_eq!(report(&keyspace).tables.rehashing_dicts, 0);
    assert!((1..=count).all(|id| lock_all(&keyspace).entry(&name(id)).remove()));
    assert!(report(&keyspace).tables.bytes < 8192);
}

#[test]
fn random_keys_are_drawn_evenly_across_unequal_slots() {
    let keyspace = keyspace(3, Seed::from_phrase(b"test"), &Arc::default());
    let mut access = lock_all(&keyspace);
    let names = (0..40).map(|id| format!("{{tag}}{id}")).chain((0..10).map(|id| id.to_string()));
    names.for_each(|name| access.entry(name.as_bytes()).set_string(b"", None));
    let (mut rng, mut draws) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    (0..50_000)
        .for_each(|_| *draws.entry(random_name(&mut access, &mut rng).unwrap()).or_insert(0) += 1);
    assert_eq!(draws.len(), 50);
    assert!(draws.values().all(|count| (800..1200).contains(count)), "{draws:?}");
}

#[test]
fn the_totals_follow_writes_flushes_swaps_and_the_index_back_to_nothing() {
    let clock = Arc::<ManualClock>::default();
    let keyspace = keyspace(3, Seed::from_phrase(b"test"), &clock);
    let (empty, mut rng) = (keyspace.exact_memory(), fastrand::Rng::with_seed(1));
    let mut config = crate::config::Config::default();
    for step in 0..600 {
        let mut access = lock_all(&keyspace);
        for _ in 0..rng.usize(..40) {
            let (db, name) = (DbIndex(rng.usize(..2)), rng.u32(..2000).to_string());
            let deadline = rng.bool().then(|| Timestamp(step + rng.i64(0..50)));
            match rng.u32(..1000) {
                0 => access.flush(db),
                1..4 => access.swap(DbIndex(0), DbIndex(1)),
                4..7 => {
                    config.indexes_prefixes ^= true;
                    access.configure(&config);
                }
                7..300 => _ = access.entry_in(db, name.as_bytes()).remove(),
                _ => access
                    .entry_in(db, name.as_bytes())
                    .set_string(&[0; 200][..rng.usize(..200)], deadline),
            }
        }
        drop(access);
        clock.advance(1);
        if rng.bool() {
            run_upkeep(&keyspace);
        }
        let survey = Survey::of(&keyspace);
        assert_eq!(keyspace.exact_memory() - empty, survey.total.tables.bytes, "at step {step}");
        for db in keyspace.layout().databases() {
            assert_eq!(
                keyspace.common.totals.keys(db),
                survey.databases.get(&db).map_or(0, |it| it.keys)
            );
        }
    }
    lock_all(&keyspace).start_over(keyspace.seed());
    assert_eq!(keyspace.exact_memory(), empty);
}

#[tokio::test]
async fn eviction_takes_the_colder_keys_whichever_half_is_under_one_tag_and_passes_a_held_stripe() {
    for (cold, hot) in [("{tag}", ""), ("", "{tag}")] {
        let clock = Arc::<ManualClock>::default();
        let keyspace = keyspace(1, Seed::from_phrase(b"test"), &clock);
        let mut config =
            crate::config::Config::from_args(["--maxmemory-policy", "allkeys-lru"]).unwrap();
        let names = |prefix| (0..20_000).map(move |id| format!("{prefix}{id}"));
        for prefix in [cold, hot] {
            let mut access = lock_all(&keyspace);
            names(prefix).for_each(|name| access.entry(name.as_bytes()).set_string(&[0; 64], None));
            drop(access);
            clock.advance(10_000);
            run_upkeep(&keyspace);
        }
        config.memory.limit = keyspace.exact_memory() * 3 / 4;
        lock_all(&keyspace).configure(&config);
        let (held, mut rng) =
            (keyspace.lock_blocking(StripeIndex::FIRST.into()), fastrand::Rng::with_seed(1));
        while make_room(&keyspace, &config.memory, &mut rng).await != Room::Enough {}
        drop(held);
        let access = lock_all(&keyspace);
        let left =
            |prefix| names(prefix).filter(|name| access.peek(name.as_bytes()).is_some()).count();
        assert!(
            (8000..12_000).contains(&left(cold)) && left(hot) > 19_950,
            "{} {}",
            left(cold),
            left(hot)
        );
    }
}
