//! `maxmemory`, and what counts as a use of a key.

use tempfile::TempDir;

use crate::support::*;

const GROUP: usize = 2000;

fn fill(client: &mut Client, prefix: &str, count: usize, options: &str) {
    client.load((0..count).map(|id| format!("SET {prefix}{id} {id:0200}{options}")));
}

fn left(client: &mut Client, prefix: &str) -> usize {
    client.call(format!("KEYS {prefix}*")).items().len()
}

/// Usage goes by the shards' own clocks, which follow the server's at each round of upkeep.
fn let_time_pass(server: &Embedded, seconds: i64) {
    let mut client = server.client();
    let expired = client.info_number("expired_keys");
    client.load((0..50).map(|id| format!("SET marker{id} v PX 1")));
    server.advance_clock(seconds * 1000);
    client.wait_for_info("expired_keys", &(expired + 50).to_string());
}

/// Writes half a group more than fits, and returns the share left of each group.
fn squeeze(policy: &str) -> [f64; 4] {
    let server = Embedded::start(&format!(
        "--maxmemory-policy {policy} --lfu-log-factor 0 --hash-seed test"
    ));
    let mut client = server.client();
    let groups =
        [("{cold}", ""), ("hot", ""), ("late-cold", " EX 90000"), ("soon-hot", " EX 9000")];
    groups.iter().for_each(|(prefix, options)| fill(&mut client, prefix, GROUP, options));
    let_time_pass(&server, 10);
    client.load((0..2 * GROUP).map(|id| format!("TOUCH hot{0} soon-hot{0}", id / 2)));
    client.walk("SCAN", "COUNT 1000");
    let limit = client.info_number("used_memory");
    client.check(format!("CONFIG SET maxmemory {limit}"), "OK");
    fill(&mut client, "new", GROUP / 2, "");
    assert!(client.info_number("used_memory") < limit + 16_384);
    assert!((GROUP / 3..GROUP * 2 / 3).contains(&(client.info_number("evicted_keys") as usize)));
    groups.map(|(prefix, _)| left(&mut client, prefix) as f64 / GROUP as f64)
}

#[test]
fn each_policy_takes_its_own_victims() {
    let (all, nearly_all, fewer) = (&(1.0..=1.0), &(0.98..=1.0), &(0.0..=0.95));
    let any = &(0.0..=1.0);
    let cases = [
        ("allkeys-lru", [fewer, nearly_all, fewer, nearly_all]),
        ("allkeys-lfu", [any, nearly_all, any, nearly_all]),
        ("allkeys-random", [fewer, fewer, fewer, fewer]),
        ("volatile-lru", [all, all, fewer, nearly_all]),
        ("volatile-lfu", [all, all, fewer, nearly_all]),
        ("volatile-random", [all, all, fewer, fewer]),
        ("volatile-ttl", [all, all, all, fewer]),
    ];
    for (policy, expected) in cases {
        let shares = squeeze(policy);
        assert!(
            shares.iter().zip(expected).all(|(share, range)| range.contains(share)),
            "{policy}: {shares:?}"
        );
    }
}

#[test]
fn with_nothing_to_evict_only_writes_that_grow_are_refused() {
    for policy in ["noeviction", "volatile-lru"] {
        let server = Embedded::start(&format!("--maxmemory 1mb --maxmemory-policy {policy}"));
        let (mut client, mut other) = (server.client(), server.client());
        other.load(["MULTI", "SET queued v"].map(String::from));
        client.load(["SET small v", "SETRANGE large 2000000 x"].map(String::from));
        client.check_error("APPEND small v", "OOM");
        other.check_error("EXEC", "EXECABORT Transaction discarded because of: OOM");
        client.load(
            ["GET small", "EXPIRE absent 1", "DEL large", "APPEND small v"].map(String::from),
        );
        assert_eq!(client.info_number("evicted_keys"), 0);
    }
}

#[test]
fn a_lower_limit_takes_effect_with_no_write_and_finds_rare_expiring_keys() {
    let server = Embedded::start("--maxmemory-policy volatile-lfu");
    let mut client = server.client();
    fill(&mut client, "stay", 20_000, "");
    client.load(
        ["SET a v EX 9000", "SELECT 7", "SET b v EX 9000", "CONFIG SET maxmemory 1mb"]
            .map(String::from),
    );
    client.wait_for_info("evicted_keys", "2");
    client.check("CONFIG SET maxmemory-policy allkeys-lru", "OK");
    wait_until("it fits", || client.info_number("used_memory") <= 1 << 20);
    assert!(client.info_number("used_memory") > 1_000_000);
}

#[test]
fn looking_at_a_key_is_no_use_of_it() {
    let server = Embedded::start("");
    let mut client = server.client();
    client.check("SADD k x", "1");
    let_time_pass(&server, 100);
    let looks = [
        "SCAN 0",
        "KEYS *",
        "SSCAN k 0",
        "TYPE k",
        "TTL k",
        "EXISTS k",
        "MEMORY USAGE k",
        "RANDOMKEY",
        "WATCH k",
    ];
    client.load(looks.map(String::from));
    client.check("OBJECT IDLETIME k", "100");
    client.check_error("OBJECT FREQ k", "ERR An LFU maxmemory policy is not selected");
    client.check("SCARD k", "1");
    client.check("OBJECT IDLETIME k", "0");
}

#[test]
fn a_frequency_rises_decays_and_is_saved() {
    let (dir, settings) =
        (TempDir::new().unwrap(), "--maxmemory-policy allkeys-lfu --lfu-log-factor 0");
    let server = Embedded::start_in(&dir, settings);
    let mut client = server.client();
    client.check("SET k v", "OK");
    client.load((0..20).map(|_| "GET k".into()));
    client.check("OBJECT FREQ k", "25");
    let_time_pass(&server, 180);
    client.check("OBJECT FREQ k", "22");
    drop(server);
    Embedded::start_in(&dir, settings).client().check("OBJECT FREQ k", "22");
}
