//! Each collection against a plain model, through every encoding.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Bound,
};

use fastrand::Rng;

use super::*;
use crate::{config::Config, position::Seed};

fn for_each_seed(test: impl Fn(&mut Rng, &Rules)) {
    for seed in 0..4 {
        println!("seed {seed}");
        let limits = CompactLimits { list_size: [-2, -1, 5, 1][seed], ..Config::default().compact };
        // With few hashes, long members of a sorted set cannot all stand for theirs.
        let hashes = Seed::from_phrase(b"test").masked([u32::MAX, 0xFFE0_0000][seed % 2]);
        test(&mut Rng::with_seed(seed as u64), &Rules { seed: hashes, limits });
    }
}

/// One of `range` names. With many, some are longer and a few are long.
fn name(rng: &mut Rng, range: usize) -> Vec<u8> {
    let id = rng.usize(..range);
    let times = match id % 200 {
        199 => 400,
        100.. if id >= 200 => 9,
        _ => 1,
    };
    id.to_string().repeat(times).into_bytes()
}

fn range_within(rng: &mut Rng, len: usize, max: usize) -> std::ops::Range<usize> {
    let start = rng.usize(..=len);
    start..rng.usize(start..=len.min(start + max))
}

#[test]
fn a_list_behaves_as_a_deque() {
    for_each_seed(|rng, Rules { limits, .. }| {
        let (mut list, mut model) = (List::default(), VecDeque::new());
        for step in 0..10_000 {
            let (item, index) = (name(rng, 200), rng.usize(..=model.len()));
            let end = if rng.bool() { End::Front } else { End::Back };
            let outermost = |len| if end == End::Front { 0 } else { len };
            match rng.u8(if step % 5000 < 3000 { 0 } else { 4 }..9) {
                0..4 => {
                    list.push(end, &item, limits);
                    model.insert(outermost(model.len()), item);
                }
                4 | 5 => {
                    list.insert(index, &item, limits);
                    model.insert(index, item);
                }
                6 if index < model.len() => {
                    list.set(index, &item, limits);
                    model[index] = item;
                }
                7 => {
                    let count = rng.usize(..4);
                    let mut popped = Vec::new();
                    list.pop(end, count, |item| popped.push(item.to_vec()));
                    let pop =
                        if end == End::Front { VecDeque::pop_front } else { VecDeque::pop_back };
                    assert_eq!(
                        popped,
                        (0..count).map_while(|_| pop(&mut model)).collect::<Vec<_>>()
                    );
                }
                _ => {
                    let find = |model: &VecDeque<Vec<u8>>| match end {
                        End::Front => model.iter().position(|other| *other == item),
                        End::Back => model.iter().rposition(|other| *other == item),
                    };
                    let removed = (0..2).map_while(|_| model.remove(find(&model)?)).count();
                    assert_eq!(list.remove_equal(&item, end, 2, limits), removed);
                }
            }
            let range = range_within(rng, model.len(), 150);
            assert_eq!(list.len(), model.len());
            assert!(
                list.view()
                    .range(range.clone())
                    .map(|it| it.to_vec())
                    .eq(model.range(range).cloned())
            );
        }
        assert!(list.view().iter(End::Back).map(|it| it.to_vec()).eq(model.into_iter().rev()));
    });
}

#[test]
fn hashes_and_sets_behave_as_maps() {
    for_each_seed(|rng, rules| {
        for (names, prefix) in [(50, ""), (50, "x"), (199, "x"), (2000, "")] {
            let (mut hash, mut set, mut model) = (Hash::default(), Set::default(), BTreeMap::new());
            for _ in 0..5000 {
                let (key, value) =
                    ([prefix.as_bytes(), &name(rng, names)].concat(), name(rng, names));
                assert_eq!(hash.view().get(&key).as_deref(), model.get(&key).map(Vec::as_slice));
                assert_eq!(set.view().contains(&key), model.contains_key(&key));
                let (changed, expected) = if rng.u8(..3) > 0 {
                    (
                        [hash.insert(&key, &value, rules), set.insert(&key, rules)],
                        model.insert(key, value).is_none(),
                    )
                } else {
                    ([hash.remove(&key), set.remove(&key)], model.remove(&key).is_some())
                };
                assert_eq!(changed, [expected; 2]);
                assert_eq!([hash.len(), set.len()], [model.len(); 2]);
            }
            assert_eq!(
                hash.view()
                    .iter()
                    .map(|(field, value)| (field.to_vec(), value.to_vec()))
                    .collect::<BTreeMap<_, _>>(),
                model
            );
            for count in [3, model.len() - 1, model.len() + 1] {
                let sample: BTreeSet<_> = set
                    .view()
                    .distinct_sample(count, rng)
                    .iter()
                    .map(|(name, ())| name.to_vec())
                    .collect();
                assert_eq!(sample.len(), count.min(model.len()));
                assert!(sample.iter().all(|name| model.contains_key(name)));
            }
        }
    });
}

#[test]
fn a_sorted_set_behaves_as_a_sorted_vector() {
    for_each_seed(|rng, rules| {
        for (names, steps) in [(100, 2000), (9000, 24_000)] {
            let (mut set, mut model) = (SortedSet::default(), Vec::<(f64, Vec<u8>)>::new());
            for step in 0..steps {
                let (member, score) = (name(rng, names), f64::from(rng.i8(..)));
                let found = model.iter().position(|(_, other)| *other == member);
                assert_eq!(set.view().rank(&member), found.map(|rank| (rank, model[rank].0)));
                let former = found.map(|rank| model.remove(rank).0);
                if rng.u8(..8) > 0 {
                    set.put(&member, former, score, rules);
                    let entry = (score, member);
                    model.insert(model.partition_point(|other| *other < entry), entry);
                } else {
                    assert_eq!(set.remove(&member), former.is_some());
                }
                let ranks = range_within(rng, model.len(), 70);
                let expected = model[ranks.clone()]
                    .iter()
                    .map(|(score, member)| (Text::Stored(member), *score));
                assert!(set.view().range(ranks.clone(), Order::Ascending).eq(expected.clone()));
                assert!(set.view().range(ranks.clone(), Order::Descending).eq(expected.rev()));
                if step > steps / 2 && rng.u8(..20) == 0 {
                    set.remove_range(ranks.clone());
                    model.drain(ranks);
                }
                let up_to = |max: f64| model.partition_point(|(score, _)| *score <= max);
                let found =
                    set.view().ranks_by_score(Bound::Excluded(score), Bound::Included(score + 3.0));
                assert_eq!((set.len(), found), (model.len(), up_to(score)..up_to(score + 3.0)));
            }
        }
    });
}

#[test]
fn ranges_by_name_ignore_scores_that_are_gone() {
    for_each_seed(|rng, rules| {
        let mut names: Vec<String> = (0..1000).map(|id| format!("{id:04}")).collect();
        let mut set = SortedSet::default();
        rng.shuffle(&mut names);
        names.iter().for_each(|name| set.put(name.as_bytes(), None, rng.f64() - 0.5, rules));
        names.iter().for_each(|name| {
            set.put(name.as_bytes(), set.view().score(name.as_bytes()), 0.0, rules)
        });
        for name in &names {
            let found =
                set.view().ranks_by_name(Bound::Included(name.as_bytes()), Bound::Unbounded);
            assert_eq!(found, name.parse().unwrap()..1000);
        }
    });
}
