//! Snapshots and logs, as the server finds them when it starts.

use std::fs;

use super::commands::{Rig, SAMPLES, restore_seeds};
use crate::{
    commands::TABLE,
    engine::Replay,
    resp::{split_words, write_request},
};

const MANIFEST: &str = "file appendonly.aof.1.incr.aof seq 1 type i\n";

fn start_on(files: &[(&str, &[u8])], keeps_log: &str) {
    let dir = tempfile::TempDir::new().expect("there is a temporary directory");
    fs::create_dir(dir.path().join("appendonlydir")).expect("it can be written to");
    files.iter().for_each(|(name, bytes)| {
        fs::write(dir.path().join(name), bytes).expect("it can be written to")
    });
    let mut rig = Rig::new(&[
        "--dir",
        &dir.path().to_string_lossy(),
        "--save",
        "",
        "--appendonly",
        keeps_log,
    ]);
    if rig.engine.persistence.open(&mut Replay::new(TABLE.runner(rig.engine.clone()))).is_ok() {
        rig.engine.persistence.go_live();
        rig.exercise();
    }
}

pub fn snapshot(input: &[u8]) {
    start_on(&[("dump.rdb", input)], "no");
}

/// A checksum of 0 is not checked.
pub fn snapshot_seeds() -> Vec<Vec<u8>> {
    let start =
        b"REDIS0011\xfa\x09repl-id-x\x01a\xfe\0\xfb\x01\x01\xfc\0\0\0\0\0\x01\0\0\xf8\x05\xf9\x07";
    let file = |payload: Vec<u8>| {
        [start, &payload[..1], b"\x01k", &payload[1..], b"\xff", &[0; 8]].concat()
    };
    let library = b"#!lua name=l\nredis.register_function('f', tostring)";
    let functions =
        [&b"REDIS0010\xf5"[..], &[library.len() as u8], library, b"\xff", &[0; 8]].concat();
    restore_seeds().into_iter().map(file).chain([functions]).collect()
}

/// The input is a manifest, a NUL and the log, or only the log.
pub fn log(input: &[u8]) {
    // A replayed write may make a string of some gigabytes.
    let mentions = |word: &[u8]| input.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word));
    let has_large_number = input.windows(7).any(|it| it.iter().all(u8::is_ascii_digit));
    if has_large_number && (mentions(b"setrange") || mentions(b"bit")) {
        return;
    }
    let end = memchr::memchr(0, input).filter(|_| input.starts_with(b"file"));
    let (manifest, log) =
        end.map_or((MANIFEST.as_bytes(), input), |end| (&input[..end], &input[end + 1..]));
    start_on(
        &[
            ("appendonlydir/appendonly.aof.manifest", manifest),
            ("appendonlydir/appendonly.aof.1.incr.aof", log),
        ],
        "yes",
    );
}

pub fn log_seeds() -> Vec<Vec<u8>> {
    let log = |sample: &str| {
        let mut bytes = b"#TS:1\r\n".to_vec();
        for line in ["SELECT 0", "MULTI"]
            .into_iter()
            .chain(sample.lines())
            .chain(["EXEC", "PEXPIREAT k 9000000"])
        {
            write_request(
                &mut bytes,
                split_words(line.as_bytes()).unwrap_or_default().iter().map(Vec::as_slice),
            );
        }
        bytes
    };
    let with_manifest = [MANIFEST.as_bytes(), b"\0", &log("SET k v")].concat();
    SAMPLES.map(log).into_iter().chain([with_manifest]).chain(snapshot_seeds().pop()).collect()
}
