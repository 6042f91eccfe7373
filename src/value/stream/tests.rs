//! Entries and groups against plain models.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::{clock::Timestamp, config::NodeLimit};

type Model = BTreeMap<Id, Vec<Vec<u8>>>;

fn any_id(rng: &mut Rng, up_to: u64) -> Id {
    Id::new(rng.u64(..=up_to), [0, 1, 2, u64::MAX][rng.usize(..4)])
}

fn any_strings(rng: &mut Rng) -> Vec<Vec<u8>> {
    let field = |name: usize, rng: &mut Rng| {
        let name = if rng.u32(..10) == 0 { rng.usize(..) } else { name };
        [name.to_string().into_bytes(), vec![rng.u8(..); [0, 3, 200][rng.usize(..3)]]]
    };
    (0..[1, 2, 2, 2][rng.usize(..4)]).flat_map(|name| field(name, rng)).collect()
}

fn listed<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<(Id, Vec<Vec<u8>>)> {
    let strings = |entry: Entry<'_>| {
        assert_eq!(entry.fields().count(), entry.field_count());
        entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect()
    };
    entries.map(|entry| (entry.id, strings(entry))).collect()
}

fn change_at_random(entries: &mut Entries, model: &mut Model, limit: NodeLimit, rng: &mut Rng) {
    let last = entries.history.last_id;
    let (id, count) = (any_id(rng, last.millis), rng.usize(..400));
    match rng.u32(..100) {
        0 => {
            let (keep, kept) = match rng.bool() {
                true => (Keep::Newest(count), count.min(model.len())),
                false => (Keep::From(id), model.range(id..).count()),
            };
            let precision = if rng.bool() { Precision::Exact } else { Precision::WholeChunks(30) };
            let (unwanted, removed) = (model.len() - kept, entries.trim(keep, precision));
            match precision {
                Precision::Exact => assert_eq!(removed, unwanted),
                Precision::WholeChunks(max) => assert!(removed <= unwanted.min(max)),
            }
            (0..removed).for_each(|_| _ = model.pop_first());
        }
        1..30 => {
            let id = model.range(id..).next().filter(|_| rng.bool()).map_or(id, |(id, _)| *id);
            assert_eq!(entries.remove(id), model.remove(&id).is_some());
        }
        _ => {
            let id = any_id(rng, 1);
            let id = Id { millis: last.millis + id.millis, ..id }.max(last.next().unwrap());
            let strings = any_strings(rng);
            entries.push(id, strings.iter().map(|it| &it[..]), limit);
            model.insert(id, strings);
        }
    }
}

#[test]
fn entries_follow_a_model_and_a_copy_stays_as_it_was() {
    for (seed, (entries, bytes)) in (0..).zip([(100, 4096), (1, 0), (7, 0), (0, 0)]) {
        println!("seed {seed}");
        let (mut rng, limit) = (Rng::with_seed(seed), NodeLimit { entries, bytes });
        let (mut entries, mut model) = (Entries::default(), Model::new());
        for _ in 0..100 {
            let (copy, copied) = (entries.clone(), Vec::from_iter(model.clone()));
            (0..40).for_each(|_| change_at_random(&mut entries, &mut model, limit, &mut rng));
            assert_eq!(listed(copy.range(Id::ALL)), copied);

            let [start, end] = [(); 2].map(|()| any_id(&mut rng, entries.history.last_id.millis));
            let mut expected = Vec::from_iter(model.clone());
            expected.retain(|(id, _)| (start..=end).contains(id));
            assert_eq!(listed(entries.range(start..=end)), expected);
            expected.reverse();
            assert_eq!(listed(entries.range_back(start..=end)), expected);
            assert_eq!(entries.get(start).is_some(), model.contains_key(&start));
            assert_eq!(entries.len(), model.len());
            assert_eq!(entries.first_id(), model.keys().next().copied());
            assert_eq!(entries.top_id(), model.keys().next_back().copied());
        }
        entries.trim(Keep::Newest(0), Precision::Exact);
        assert_eq!(entries.heap_size(), 0);
    }
}

#[test]
fn a_pending_entry_has_one_owner_and_all_memory_is_given_back() {
    let (mut rng, mut stream) = (Rng::with_seed(1), Stream::default());
    let mut model = BTreeMap::<Id, [u8; 1]>::new();
    stream.add_group(b"g", Group::default());
    let bare_size = stream.heap_size();
    let delivery = Delivery { time: Timestamp(0), count: 1 };
    let owners = |group: &Group| -> Vec<(Id, [u8; 1])> {
        group.pending().range(Id::ALL).map(|(id, it)| (id, [it.owner[0]])).collect()
    };
    for round in 0..60 {
        let (copy, copied) = (stream.clone(), Vec::from_iter(model.clone()));
        for step in 0..300 {
            let id = if round % 4 == 0 { Id::new(round * 99, step) } else { any_id(&mut rng, 999) };
            let name = [rng.u8(..4)];
            stream.edit_group(b"g", |group, _| match rng.u32(..1000) {
                0 => {
                    group.remove_consumer(&name);
                    model.retain(|_, owner| *owner != name);
                }
                1..300 => assert_eq!(group.acknowledge(id).is_some(), model.remove(&id).is_some()),
                _ => {
                    group.add_consumer(&name, Timestamp(0));
                    group.assign(id, &name, delivery);
                    model.insert(id, name);
                }
            });
        }
        assert_eq!(owners(copy.group(b"g").unwrap()), copied);
        let group = stream.group(b"g").unwrap();
        assert_eq!(owners(group), Vec::from_iter(model.clone()));
        assert_eq!(group.pending().len(), model.len());
        let from = any_id(&mut rng, 999);
        for consumer in group.consumers() {
            let own = model.range(from..).filter(|(_, owner)| *owner == consumer.name());
            assert!(consumer.pending_ids(from..=Id::MAX).eq(own.map(|(id, _)| *id)));
        }
    }
    assert!(stream.heap_size() > bare_size + 50 * model.len());
    stream.edit_group(b"g", |group, _| (0..4).for_each(|name| _ = group.remove_consumer(&[name])));
    assert_eq!(stream.heap_size(), bare_size);
    assert!(stream.remove_group(b"g") && stream.heap_size() == 0);
}
