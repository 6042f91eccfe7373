use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

type Handle = Box<[u8]>;
type Stored = (u8, Vec<u8>, Option<Handle>);

fn put(
    dict: &mut Dict<Handle>,
    hash: u32,
    key: &[u8],
    (tag, inline, handle): Stored,
) -> Option<Handle> {
    let payload = Payload { tag, inline: inline.split_at(inline.len() / 2).into(), handle };
    match dict.find(hash, key) {
        Ok(place) => dict.replace(place, payload),
        Err(vacancy) => {
            dict.insert(vacancy, hash, key, payload);
            None
        }
    }
}

fn add(dict: &mut Dict<Handle>, hash: u32) {
    put(dict, hash, &hash.to_be_bytes(), Stored::default());
}

fn delete(dict: &mut Dict<Handle>, hash: u32) {
    dict.remove(dict.find(hash, &hash.to_be_bytes()).ok().unwrap());
}

fn buckets(dict: &Dict<Handle>) -> impl Iterator<Item = &Bucket<Handle>> {
    (0..).map_while(|index| dict.buckets.get(index))
}

fn sorted_hashes(count: usize) -> Vec<u32> {
    let mut rng = Rng::with_seed(1);
    let mut hashes: Vec<u32> = (0..count).map(|_| rng.u32(..)).collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes
}

fn assert_same(dict: &Dict<Handle>, model: &BTreeMap<(u32, Vec<u8>), Stored>, from: u32) {
    assert!(dict.iter_from(from).map(|entry| entry.hash).is_sorted());
    let owned = |entry: Entry<'_, Handle>| {
        (
            (entry.hash, entry.key.to_vec()),
            (entry.tag, entry.inline.to_vec(), entry.handle.cloned()),
        )
    };
    let mut walked: Vec<_> = dict.iter_from(from).map(owned).collect();
    walked.sort();
    assert!(walked.iter().map(|(key, stored)| (key, stored)).eq(model.range((from, vec![])..)));

    assert_eq!(dict.len(), model.len());
    let spilled: usize = dict.iter_from(0).map(|it| Entry::spilled_size(it.key, it.handle)).sum();
    assert_eq!(dict.totals.bytes, buckets(dict).map(Bucket::own_size).sum::<usize>() + spilled);
    let crowded = buckets(dict).filter(|bucket| bucket.len() > CROWDED_ENTRIES).count();
    assert_eq!(dict.totals.crowded_buckets, crowded);
}

#[test]
fn behaves_as_a_sorted_map_while_it_grows_and_shrinks() {
    for (seed, mask) in [(1, u32::MAX), (2, 0xFF00_0000), (3, 0x0000_FFFF), (4, 0xC000_0000)] {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let (mut dict, mut model) = (Dict::default(), BTreeMap::new());
        let mut checks_in_mid_rehash = 0;
        for step in 0..32_000 {
            let id = rng.u32(..1500);
            let hash = id.wrapping_mul(0x9E37_79B9) & mask;
            let key = id.to_string().repeat(if id.is_multiple_of(9) { 85 } else { 1 }).into_bytes();
            let filling = step / 8000 % 2 == 0;
            if rng.u8(..100) < if filling { 80 } else { 1 } {
                let handle = rng.bool().then(|| vec![id as u8; rng.usize(..9)].into());
                let stored = (rng.u8(..), vec![step as u8; rng.usize(..=255)], handle);
                let former = model.insert((hash, key.clone()), stored.clone());
                assert_eq!(put(&mut dict, hash, &key, stored), former.and_then(|it| it.2));
            } else {
                let removed = dict.find(hash, &key).ok().map(|place| dict.remove(place));
                assert_eq!(removed, model.remove(&(hash, key)).map(|it| it.2));
            }
            if dict.is_rehashing() || step % 500 == 0 {
                checks_in_mid_rehash += usize::from(dict.is_rehashing());
                assert_same(&dict, &model, rng.u32(..) & mask);
            }
        }
        assert!(checks_in_mid_rehash > 0);
    }
}

#[test]
fn entries_that_come_and_go_in_hash_order_keep_buckets_and_table_small() {
    let hashes = sorted_hashes(200_000);
    let mut dict = Dict::default();
    let mut entries_passed = 0;
    let mut account = |dict: &Dict<Handle>, hash| {
        entries_passed += dict.buckets.get(dict.buckets.index_of(hash)).unwrap().len();
        assert!(dict.buckets.len() <= 2 * MAX_BUCKETS_PER_ENTRY * dict.len());
    };
    for &hash in &hashes {
        add(&mut dict, hash);
        account(&dict, hash);
    }
    for &hash in &hashes {
        account(&dict, hash);
        delete(&mut dict, hash);
    }
    assert!(entries_passed / (2 * hashes.len()) <= CROWDED_ENTRIES, "{entries_passed}");
    assert_eq!(dict.heap_size(), 0);
}

#[test]
fn a_write_moves_only_a_few_buckets() {
    let mut hashes = sorted_hashes(100_000);
    Rng::with_seed(2).shuffle(&mut hashes);
    let mut dict = Dict::default();
    for change in [add, delete] {
        for &hash in &hashes {
            let before = dict.buckets.len();
            change(&mut dict, hash);
            assert!(dict.buckets.len().abs_diff(before) <= REHASH_STEP_ENTRIES);
        }
    }
}

#[test]
fn random_entries_are_drawn_evenly() {
    let mut dict = Dict::default();
    sorted_hashes(100).into_iter().for_each(|hash| add(&mut dict, hash));
    let mut rng = Rng::with_seed(3);
    let mut draws = BTreeMap::new();
    for _ in 0..100_000 {
        *draws.entry(dict.entry(dict.random(&mut rng).unwrap()).hash).or_insert(0) += 1;
    }
    assert_eq!(draws.len(), 100);
    assert!(draws.values().all(|count| (800..1200).contains(count)), "{draws:?}");
}
