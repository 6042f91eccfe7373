//! Other people's clients and tools, unchanged.

use std::{collections::HashSet, process::Command};

use redis::Commands;

use crate::support::{Embedded, encode, run};

#[test]
fn the_redis_crate_works_in_both_protocols() -> redis::RedisResult<()> {
    for protocol in ["resp2", "resp3"] {
        let server = Embedded::start("--requirepass secret");
        let url = format!("redis://:secret@127.0.0.1:{}/3?protocol={protocol}", server.port);
        let mut client = redis::Client::open(url)?.get_connection()?;
        let pairs: Vec<(String, u32)> = (0..1000).map(|id| (format!("key:{id}"), id)).collect();
        let () = client.mset(&pairs)?;
        let () = client.hset_multiple("hash", &pairs)?;

        let keys: Vec<String> = client.scan_match("*11*")?.collect::<Result<_, _>>()?;
        assert_eq!(keys.len(), 19);
        let mut fields: Vec<(String, u32)> = client.hscan("hash")?.collect::<Result<_, _>>()?;
        fields.sort_by_key(|field| field.1);
        assert_eq!(fields, pairs);

        let mut transaction = redis::pipe();
        transaction.atomic().incr("key:7", 1).zincr("scores", "me", 2.5);
        assert_eq!(transaction.query::<(u32, f64)>(&mut client)?, (8, 2.5));
    }
    Ok(())
}

#[test]
#[ignore = "needs python3 with redis-py"]
fn redis_py_works_in_both_protocols() {
    for protocol in ["2", "3"] {
        let server = Embedded::start("");
        let args = ["tests/redis_py.py", &server.port.to_string(), protocol];
        assert_eq!(run(Command::new("python3").args(args), b""), "done\n");
    }
}

fn tool(program: &str, server: &Embedded, args: &str, input: &[u8]) -> String {
    run(Command::new(program).args(["-p", &server.port.to_string()]).args(args.split(' ')), input)
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_pipes_scans_and_finds_big_keys() {
    let server = Embedded::start("");
    let cli = |args, input: &[u8]| tool("redis-cli", &server, args, input);
    let sets = (0..20_000).flat_map(|id| encode(&["SET", &format!("key:{id}"), "value"]));
    let adds = (0..3000).flat_map(|id| encode(&["SADD", "crowd", &format!("member:{id}")]));
    let input: Vec<u8> = sets.chain(adds).collect();
    assert!(cli("--pipe", &input).contains("errors: 0, replies: 23000"));

    let keys = cli("--scan", b"");
    assert_eq!(
        (keys.lines().count(), keys.lines().collect::<HashSet<_>>().len()),
        (20_001, 20_001)
    );
    assert_eq!(cli("--scan --pattern key:1999?", b"").lines().count(), 10);

    let report = cli("--bigkeys", b"");
    assert!(
        report.contains("Sampled 20001 keys") && report.contains("has 3000 members"),
        "{report}"
    );
    let size = server.client().call("MEMORY USAGE crowd");
    assert!(cli("--memkeys", b"").contains(&format!("has {size} bytes")));
}

#[test]
#[ignore = "needs redis-benchmark"]
fn redis_benchmark_runs_its_default_set() {
    let server = Embedded::start("");
    let report = tool("redis-benchmark", &server, "-n 2000 -r 1000 --csv", b"");
    assert!(report.lines().all(|line| line.starts_with('"')), "{report}");
    assert!(report.contains("PING_INLINE") && report.contains("MSET (10 keys)"), "{report}");
    assert_eq!(server.client().info_number("total_error_replies"), 0);
}
