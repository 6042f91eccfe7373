//! Commands with their replies, from `tests/transcripts/`.
//!
//! A line is `command => reply`, or `command =>~ reply` where the reply's order is not defined. The
//! reply `_` is any but an error. A line that starts with `2:` uses a second connection.
//!
//! Each file starts on an empty server. Those in `redis/` hold on Redis 8.8 too, and those in
//! `redis-7/` on Redis 7.2, which a test checks.

use std::{collections::BTreeSet, fs, path::PathBuf};

use crate::support::{Client, Embedded, Process, Value, path_from};

fn files(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(format!("tests/transcripts/{folder}")).unwrap();
    let paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths
}

/// Returns the lines whose reply was another.
fn play(path: &PathBuf, port: u16) -> Vec<String> {
    let mut clients = [(); 2].map(|()| Client::connect(port).unwrap());
    let mut wrong = Vec::new();
    for (number, line) in (1..).zip(fs::read_to_string(path).unwrap().lines()) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let (command, expected) = line.split_once(" =>").unwrap();
        let reply = match command.strip_prefix("2:") {
            None => clients[0].call(command),
            Some(command) => clients[1].call(command),
        };
        let reply = if expected.starts_with('~') { reply.sorted() } else { reply };
        let is_skipped = expected == " _" && !matches!(reply, Value::Error(_));
        if !is_skipped && reply.to_string() != expected.trim_start_matches(['~', ' ']) {
            wrong.push(format!("{}:{number}: {line}\n    got {reply}", path.display()));
        }
    }
    wrong
}

#[test]
fn the_transcripts_hold_with_one_shard_and_with_several() {
    for shards in [1, 5] {
        let play = |path| play(&path, Embedded::start(&format!("--shards {shards}")).port);
        let wrong: Vec<_> =
            ["redis", "redis-7", "keysweep"].into_iter().flat_map(files).flat_map(play).collect();
        assert!(wrong.is_empty(), "with {shards} shards:\n{}", wrong.join("\n"));
    }
}

#[test]
fn every_command_is_in_a_transcript() {
    /// Their replies differ from run to run, or end the connection. Other tests have them.
    const ELSEWHERE: [&str; 8] =
        ["bgrewriteaof", "info", "lastsave", "monitor", "psync", "quit", "sync", "time"];

    let paths = [files("redis"), files("keysweep")].concat();
    let text: String = paths.iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let text = text.to_lowercase();
    let used: BTreeSet<&str> =
        text.lines().filter_map(|line| line.split(' ').next()).chain(ELSEWHERE).collect();
    let mut names = Embedded::start("").client().call("COMMAND LIST").texts();
    names.retain(|name| !name.contains('|') && !used.contains(&**name));
    assert_eq!(names, [""; 0]);
}

fn redis(version: u8) -> Process {
    Process::start(&path_from(&format!("REDIS_{version}_SERVER")), "")
}

#[test]
#[ignore = "needs REDIS_7_SERVER and REDIS_8_SERVER"]
fn the_transcripts_hold_on_redis() {
    for (folder, version) in [("redis", 8), ("redis-7", 7)] {
        let wrong: Vec<_> =
            files(folder).iter().flat_map(|path| play(path, redis(version).port)).collect();
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }
}

/// Cluster clients route by these. Where Redis 7.2 and 8.8 differ, either will do.
#[test]
#[ignore = "needs REDIS_7_SERVER and REDIS_8_SERVER"]
fn arities_flags_and_key_positions_are_those_of_redis() {
    let (ours, old, new) = (Embedded::start(""), redis(7), redis(8));
    let mut clients = [ours.client(), old.client(), new.client()];
    let mut wrong = Vec::new();
    let is_new =
        |name: &str| ["cluster|voters", "clusterscan", "scandel", "script|show"].contains(&name);
    for name in clients[0].call("COMMAND LIST").texts().into_iter().filter(|name| !is_new(name)) {
        let [ours, old, new] = clients.each_mut().map(|client| {
            match &client.call(format!("COMMAND INFO {name}")).items()[0] {
                Value::Array(row) => Value::Array(row[..7].to_vec()),
                unknown => unknown.clone(),
            }
        });
        if ours != old && ours != new {
            wrong.push(format!("ours:      {ours}\nRedis 7.2: {old}\nRedis 8.8: {new}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
