use fastrand::Rng;

use super::{payload::checksum, *};
use crate::{
    config::{Config, NodeLimit},
    position::Seed,
    value::{
        Collection, Rules, Standing, Stream, ValueRef,
        stream::{Delivery, Group, Id, Keep, Precision},
    },
};

fn rules() -> Rules {
    Rules { seed: Seed::from_phrase(b"test"), limits: Config::default().compact }
}

fn sealed(body: &[u8]) -> Vec<u8> {
    let checked = [body, &[9, 0]].concat();
    [&checked[..], &checksum(&checked)].concat()
}

/// The value as we write it, which is the plainest layout.
fn plain(body: &[u8]) -> std::result::Result<Vec<u8>, String> {
    let value = restore(&sealed(body), &rules()).map_err(|error| error.to_string())?;
    let payload = dump(value.view(), false);
    Ok(payload[..payload.len() - 10].to_vec())
}

/// Each layout, and the plain one with the same contents.
const LAYOUTS: &[(&[u8], &[u8])] = &[
    (b"\x00\x0212", b"\x00\xC0\x0C"),
    (b"\x00\x03012", b"\x00\x03012"),
    (b"\x00\xC1\x00\x80", b"\x00\xC1\x00\x80"),
    (b"\x00\x81\0\0\0\0\0\0\0\x0532768", b"\x00\xC2\x00\x80\0\0"),
    (b"\x00\xC3\x08\x0F\x01ab\xE0\x01\x01\x20\x02", b"\x00\x0Fababababababbab"),
    (
        b"\x03\x02\x01a\xFE\x01b\x03-.5",
        b"\x05\x02\x01b\0\0\0\0\0\0\xE0\xBF\x01a\0\0\0\0\0\0\xF0\x7F",
    ),
    (b"\x09\x09\x01\x01f\x01\x02v??\xFF", b"\x04\x01\x01f\x01v"),
    (b"\x0B\x0C\x02\0\0\0\x02\0\0\0\xFF\xFF\x05\x00", b"\x02\x02\xC0\xFF\xC0\x05"),
    (
        b"\x0A\x15\x15\0\0\0\0\0\0\0\x03\0\0\x01a\x03\xF1\x02\xF0\xFF\xFF\xFF\xFF",
        b"\x01\x03\x01a\xC0\0\xC0\xFF",
    ),
    (b"\x10\x0D\x0D\0\0\0\x02\0\x81f\x02\xDF\xFF\x02\xFF", b"\x04\x01\x01f\xC0\xFF"),
    (b"\x12\x02\x01\x01a\x02\x09\x09\0\0\0\x01\0\x07\x01\xFF", b"\x01\x02\x01a\xC0\x07"),
    (b"\x1A\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\0\0@d@d\0\0\0", EMPTY_STREAM),
    (b"\x1A\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\0\0\x09\x09\x01\x01p\0\x02\x01", EMPTY_STREAM),
    (b"\x1B\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\0\0\0@d@d\0\0\0", EMPTY_STREAM),
];
/// Its last id is 5-0, and it has a group `g`.
const EMPTY_STREAM: &[u8] = b"\x13\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\0\0";

#[test]
fn each_layout_reads_as_its_plain_form() {
    for (layout, expected) in LAYOUTS {
        assert_eq!(plain(layout).as_deref(), Ok(*expected), "{}", layout.escape_ascii());
    }
}

#[test]
fn what_cannot_be_held_is_refused_and_named() {
    let bad = "Bad data format";
    let with_released = |pending: u8, released: u8| {
        let group = b"\x1B\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\x01";
        [&group[..], &[pending; 16], &[0; 8], b"\x01\0\x01", &[released; 16], b"@d@d\0\0\0"]
            .concat()
    };
    let cases: [(&[u8], &str); 13] = [
        (&with_released(0, 0), "XNACK"),
        (&with_released(0, 1), bad),
        (b"\x1A\0\0\x05\0\0\0\0\0\0\0@d@d\x01\x01p\x01\x01i\x05\0\x01\0", "XADD IDMP"),
        (b"\x1C\x01\0\0\x03\x01x", "an array"),
        (b"\x02\x00", bad),
        (b"\x02\x02\x01a\x01a", bad),
        (b"\x05\x01\x01a\0\0\0\0\0\0\xF8\x7F", bad),
        (b"\x00\x81\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFF", bad),
        (b"\x00\xC3\x02\x81\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00a", bad),
        (b"\x00\x01ab", bad),
        (b"\x15", bad),
        (b"\x18", "per-field expiry"),
        (b"\x07\x81\x45\xE2\x52\x38\xDF\x91\x2C\x03", "module type ReJSON-RL"),
    ];
    for (body, message) in cases {
        assert!(plain(body).unwrap_err().contains(message), "{}", body.escape_ascii());
    }
}

fn mangled(body: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut body = body.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..body.len());
        body[at] = [rng.u8(..), rng.u8(..22), body[at].wrapping_add(1)][rng.usize(..3)];
    }
    body
}

#[test]
fn a_mangled_value_is_refused_or_reads_as_a_sound_one() {
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..100_000 {
        let body = mangled(LAYOUTS[rng.usize(..LAYOUTS.len())].0, &mut rng);
        if let Ok(written) = plain(&body) {
            assert_eq!(plain(&written), Ok(written));
            accepted += 1;
        }
    }
    assert!(accepted > 1000);
}

/// Adds entries, has a group read some, and deletes others.
fn work_on(stream: &mut Stream) {
    for name in [b"f", b"f", b"g", b"f", b"f"] {
        let Some(id) = stream.entries.history.last_id.next() else { break };
        stream.entries.push(id, [&name[..], b"-7"].into_iter(), NodeLimit { entries: 3, bytes: 0 });
    }
    stream.add_group(b"g", Group::default());
    stream.edit_group(b"g", |group, entries| {
        for (entry, name) in entries.range(group.progress.last_id.onward()).zip([b"a", b"b", b"a"])
        {
            group.progress.advance(entry.id, entries);
            group.add_consumer(name, Timestamp(5));
            group.assign(entry.id, name, Delivery { time: Timestamp(9), count: 1 });
        }
        assert!(group.progress.entries_read.is_none_or(|read| read >= 0));
        group.acknowledge(Id::new(0, 7));
    });
    stream.entries.trim(Keep::Newest(6), Precision::Exact);
    stream.entries.remove(Id::new(0, 2));
    assert!(stream.entries.range(Id::ALL).map(|it| it.id).is_sorted_by(|a, b| a < b));
    assert_eq!(stream.entries.range_back(Id::ALL).count(), stream.len());
}

#[test]
fn a_mangled_stream_is_refused_or_can_be_worked_on() {
    let (mut rng, mut accepted, mut stream) = (Rng::with_seed(2), 0, Stream::default());
    work_on(&mut stream);
    let payload = dump(stream.into_value().view(), false);
    let body = &payload[..payload.len() - 10];
    assert_eq!(plain(body).as_deref(), Ok(body));
    for _ in 0..50_000 {
        if let Ok(mut value) = restore(&sealed(&mangled(body, &mut rng)), &rules())
            && let Some(stream) = Stream::within_mut(&mut value)
        {
            work_on(stream);
            let payload = dump(value.view(), false);
            assert_eq!(dump(restore(&payload, &rules()).unwrap().view(), false), payload);
            accepted += 1;
        }
    }
    assert!(accepted > 1000);
}

fn count_keys(file: &[u8]) -> Result<usize> {
    let (mut reader, mut keys) = (Reader::new(file, file.len() as u64), 0);
    loop {
        match reader.next(&rules())? {
            Record::End => return Ok(keys),
            record => keys += usize::from(matches!(record, Record::String { .. })),
        }
    }
}

#[test]
fn no_cut_and_no_flipped_bit_goes_unnoticed() {
    let mut file = Vec::new();
    file.put_header();
    file.put_aux("name", 7);
    file.put_select(3);
    let metadata = Metadata { deadline: Some(Timestamp(5)), heat: Some(Heat::IdleSeconds(99)) };
    file.put_key(b"key", metadata, ValueRef::String(b"value", Standing::Compact));
    file.put_end();
    file.extend(checksum(&file));
    assert_eq!(count_keys(&file).unwrap(), 1);
    for at in 0..file.len() {
        assert!(count_keys(&file[..at]).is_err());
        for bit in 0..8 {
            let mut damaged = file.clone();
            damaged[at] ^= 1 << bit;
            assert!(count_keys(&damaged).is_err(), "bit {bit} of byte {at}");
        }
    }
}

#[test]
fn the_magic_decides_what_is_known() {
    let read = |file: &[u8]| count_keys(file).map_err(|problem| problem.to_string());
    assert_eq!(read(b"REDIS0001\xFD\0\0\0\x70\0\x01k\x01v\xFF"), Ok(1));
    assert_eq!(read(b"REDIS0014\xF4\x01\x01\0\xFF\0\0\0\0\0\0\0\0"), Ok(0));
    assert!(read(b"REDIS0015\xFF").unwrap_err().contains("REDIS0015"));
    assert!(read(b"REDIS0013\xF3").unwrap_err().contains("module"));
    assert!(read(b"VALKEY080\xF3").unwrap_err().contains("slots"));
}
