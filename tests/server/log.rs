//! The append-only file.

use std::{fs, path::PathBuf};

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

const LOG_ONLY: &str = "--save '' --appendonly yes";

fn file(dir: &TempDir, ending: &str) -> PathBuf {
    dir.path().join(format!("appendonlydir/appendonly.aof.{ending}"))
}

fn commands(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|line| encode(&line.split(' ').collect::<Vec<_>>())).collect()
}

#[test]
fn writes_of_every_kind_come_back_through_restarts_and_rewrites() {
    let (dir, mut rng, mut logged) =
        (TempDir::new().unwrap(), Rng::with_seed(3), Default::default());
    for (shards, policy) in [(3, "always"), (1, "no"), (8, "everysec"), (2, "no")] {
        let server = Embedded::start_in(
            &dir,
            &format!("{LOG_ONLY} --shards {shards} --appendfsync {policy}"),
        );
        let mut client = server.client();
        assert_same_data(&contents(&mut client), &logged);
        // Anything that is logged as relative to now would come back wrong.
        server.advance_clock(3000);
        write_at_random(&mut client, &mut rng, 3000);
        if shards == 8 {
            client.check("BGREWRITEAOF", "Background append only file rewriting started");
        }
        write_at_random(&mut client, &mut rng, 3000);
        client.wait_for_jobs();
        logged = contents(&mut client);
    }
    let manifest = fs::read_to_string(file(&dir, "manifest")).unwrap();
    assert_eq!(
        manifest,
        "file appendonly.aof.2.base.rdb seq 2 type b\nfile appendonly.aof.2.incr.aof seq 2 type i\n"
    );
    assert!(!file(&dir, "1.incr.aof").exists() && !file(&dir, "1.base.rdb").exists());
}

#[test]
fn a_key_does_not_expire_in_the_middle_of_a_replay() {
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, LOG_ONLY);
    let mut client = server.client();
    server.advance_clock(-60_000);
    client.load(
        ["SET saved 1 EX 10", "INCR saved", "PERSIST saved", "SET doomed 1 EX 10", "INCR doomed"]
            .map(String::from),
    );
    client.check("SET reborn 5 PX 1", "OK");
    server.advance_clock(2);
    client.check("INCR reborn", "1");
    drop(server);
    Embedded::start_in(&dir, LOG_ONLY)
        .client()
        .check("MGET saved doomed reborn", r#"["2" nil "1"]"#);
}

#[test]
fn it_is_rewritten_once_it_has_grown() {
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, &format!("{LOG_ONLY} --auto-aof-rewrite-min-size 100kb"));
    let mut client = server.client();
    client.load((0..5000).map(|_| "INCR counter".into()));
    client.wait_for_info("aof_rewrites", "2");
    let size: u64 = ["2.base.rdb", "2.incr.aof"]
        .iter()
        .map(|it| fs::metadata(file(&dir, it)).unwrap().len())
        .sum();
    assert!(size < 50_000);
    assert_eq!(server.metric("keysweep_aof_size_bytes"), size as f64);
}

#[test]
fn it_can_be_turned_on_and_off_while_running() {
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, "--save ''");
    let mut client = server.client();
    for turn in ["yes", "no", "yes"] {
        client.load(["INCR n".into(), format!("CONFIG SET appendonly {turn}"), "INCR n".into()]);
        client.wait_for_jobs();
    }
    client.check("INCR n", "7");
    drop(server);
    Embedded::start_in(&dir, LOG_ONLY).client().check("GET n", r#""7""#);
}

#[test]
fn a_new_log_starts_from_an_old_single_file_or_else_from_the_snapshot() {
    let [dir, other] = [(); 2].map(|()| TempDir::new().unwrap());
    Embedded::start_in(&dir, "").client().check("SET a 1", "OK");
    let snapshot = fs::read(dir.path().join("dump.rdb")).unwrap();
    Embedded::start_in(&dir, LOG_ONLY).client().check("INCR a", "2");
    Embedded::start_in(&dir, LOG_ONLY).client().check("INCR a", "3");

    let tail = commands(&["SELECT 0", "INCRBY a 10", "EXPIRE a 1000"]);
    fs::write(other.path().join("appendonly.aof"), [&snapshot[..], b"#TS:1\r\n", &tail].concat())
        .unwrap();
    Embedded::start_in(&other, LOG_ONLY).client().check("INCR a", "12");
    Embedded::start_in(&other, LOG_ONLY).client().check("INCR a", "13");
}

#[test]
fn a_log_that_was_off_while_the_snapshot_went_on_is_not_loaded_unasked() {
    let dir = TempDir::new().unwrap();
    Embedded::start_in(&dir, "--appendonly yes").client().check("SET k logged", "OK");
    Embedded::start_in(&dir, "").client().check("SET k saved", "OK");
    let error = Embedded::try_start_in(&dir, "--appendonly yes").err().unwrap();
    assert!(error.contains("saved since this log was last on"), "{error}");
    fs::remove_dir_all(dir.path().join("appendonlydir")).unwrap();
    (0..2).for_each(|_| {
        Embedded::start_in(&dir, "--appendonly yes").client().check("GET k", r#""saved""#)
    });
}

/// A log of three transactions that each add one to `a` and to `b`.
fn small_log() -> (TempDir, Vec<u8>) {
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, LOG_ONLY);
    (0..3).for_each(|_| {
        server.client().load(["MULTI", "INCR a", "INCR b", "EXEC"].map(String::from))
    });
    drop(server);
    let bytes = fs::read(file(&dir, "1.incr.aof")).unwrap();
    (dir, bytes)
}

#[test]
fn a_tail_that_is_torn_anywhere_is_cut_back_to_whole_transactions() {
    let (dir, bytes) = small_log();
    for len in 0..bytes.len() {
        let zeros = vec![0; len % 2 * 5000];
        fs::write(file(&dir, "1.incr.aof"), [&bytes[..len], &zeros].concat()).unwrap();
        let whole = String::from_utf8_lossy(&bytes[..len]).matches("EXEC\r\n").count();
        for restarts in 1..=2 {
            let server = Embedded::start_in(&dir, &format!("{LOG_ONLY} --shards 1"));
            ["INCR a", "INCR b"]
                .iter()
                .for_each(|it| server.client().check(it, &(whole + restarts).to_string()));
        }
    }
}

#[test]
fn a_torn_tail_gets_a_warning_or_if_asked_a_refusal() {
    let (dir, bytes) = small_log();
    fs::write(file(&dir, "1.incr.aof"), &bytes[..bytes.len() - 20]).unwrap();
    let error =
        Embedded::try_start_in(&dir, &format!("{LOG_ONLY} --aof-load-truncated no")).err().unwrap();
    assert!(error.contains("the last write is incomplete"), "{error}");
    assert!(
        Process::start_in(&dir, Process::KEYSWEEP, LOG_ONLY)
            .log()
            .contains("WARN cutting an incomplete write")
    );
}

#[test]
fn a_changed_byte_before_the_tail_stops_start_up_and_is_left_alone() {
    let (dir, bytes) = small_log();
    let last_line = "#KS1:12345678\r\n".len();
    for (at, byte) in
        (0..bytes.len() - last_line - 2).flat_map(|at| [(at, b'9'), (at, bytes[at] ^ 0x20)])
    {
        let mut damaged = bytes.clone();
        damaged[at] = byte;
        if damaged == bytes {
            continue;
        }
        fs::write(file(&dir, "1.incr.aof"), &damaged).unwrap();
        let error = Embedded::try_start_in(&dir, &format!("{LOG_ONLY} --shards 1")).err();
        let error = error.unwrap_or_else(|| panic!("it loaded {}", damaged.escape_ascii()));
        assert!(
            error.contains("1.incr.aof, offset ")
                && error.contains("backup")
                && !error.contains('\n'),
            "{error}"
        );
        assert_eq!(fs::read(file(&dir, "1.incr.aof")).unwrap(), damaged);
    }
}

#[test]
fn other_faults_in_the_folder_stop_start_up() {
    let listing = |second: &str| {
        format!("file appendonly.aof.1.incr.aof seq 1 type i\n{second}").into_bytes()
    };
    let cases = [
        (
            "1.incr.aof",
            Some(commands(&["SET a 1", "HEXPIRE h 9 FIELDS 1 f"])),
            "offset 27: 'HEXPIRE' is not a write",
        ),
        (
            "1.incr.aof",
            Some(commands(&["SET a 1", "MULTI", "LPOP a", "EXEC"])),
            "offset 27: LPOP: WRONGTYPE",
        ),
        ("1.incr.aof", Some(commands(&["SELECT 16"])), "DB index is out of range"),
        ("1.incr.aof", None, "1.incr.aof: No such file"),
        ("1.base.rdb", Some(Vec::new()), "1.base.rdb, offset 0"),
        ("manifest", None, "it is missing, but appendonly.aof.1."),
        ("manifest", Some(Vec::new()), "it lists no file"),
        (
            "manifest",
            Some(listing("file ../x seq 2 type i\n")),
            "the line at offset 44 is not valid",
        ),
    ];
    for (ending, contents, problem) in cases {
        let (dir, _) = small_log();
        contents
            .map_or_else(
                || fs::remove_file(file(&dir, ending)),
                |it| fs::write(file(&dir, ending), it),
            )
            .unwrap();
        let error = Embedded::try_start_in(&dir, LOG_ONLY).err().unwrap();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn only_the_last_increment_that_has_anything_may_be_torn() {
    let (dir, bytes) = small_log();
    let manifest = fs::read_to_string(file(&dir, "manifest")).unwrap();
    fs::write(file(&dir, "manifest"), manifest + "file appendonly.aof.2.incr.aof seq 2 type i\n")
        .unwrap();
    fs::write(file(&dir, "1.incr.aof"), &bytes[..bytes.len() - 20]).unwrap();
    fs::write(file(&dir, "2.incr.aof"), commands(&["INCR a"])).unwrap();
    assert!(
        Embedded::try_start_in(&dir, LOG_ONLY).err().unwrap().contains("later files build on it")
    );
    fs::write(file(&dir, "2.incr.aof"), "").unwrap();
    Embedded::start_in(&dir, LOG_ONLY).client().check("GET a", r#""2""#);
}
