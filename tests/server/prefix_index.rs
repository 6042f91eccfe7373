//! The prefix index changes what a scan costs, and nothing else.

use fastrand::Rng;

use crate::support::*;

const EXAMINED: &str = r#"keysweep_scan_entries_examined_total{command="scan"}"#;

fn switch(client: &mut Client, is_on: bool) {
    client.check(format!("CONFIG SET prefix-index {}", if is_on { "yes" } else { "no" }), "OK");
    client.wait_for_info("prefix_index", if is_on { "ready" } else { "off" });
}

#[test]
fn a_rare_prefix_takes_one_call_that_looks_at_nothing_else() {
    let server = Embedded::start("--scan-time-budget 60000000");
    let mut client = server.client();
    client.load((0..50_000).map(|id| format!("SET user:{id} v")));
    let without = client.info_number("used_memory");
    switch(&mut client, true);
    assert!(client.info_number("used_memory") > without);
    assert_eq!(client.page("SCAN", 0, "MATCH user:1234* COUNT 20").1.len(), 11);
    assert_eq!(server.metric(EXAMINED), 11.0);
    client.check("SCANDEL 0 MATCH user:1234* COUNT 20", r#"["0" 11]"#);

    client.load(
        ["SWAPDB 0 1", "SELECT 1", "RENAME user:7 user:12345", "MOVE user:8 0"].map(String::from),
    );
    client.check("KEYS user:1234*", r#"["user:12345"]"#);
    client.load(["FLUSHDB", "SET user:1 v", "SET other v"].map(String::from));
    client.check("SCAN 0 MATCH user:*", r#"["0" ["user:1"]]"#);
    assert_eq!(server.metric(EXAMINED), 12.0);
}

/// Two servers get the same writes. One of them switches its index, also in mid-scan.
#[test]
fn the_same_keys_come_in_the_same_order_and_cursors_pass_between() {
    let servers = [1, 4].map(|shards| {
        Embedded::start(&format!("--hash-seed s --scan-time-budget 60000000 --shards {shards}"))
    });
    let ([mut plain, mut indexed], mut rng) =
        (servers.each_ref().map(Embedded::client), Rng::with_seed(1));
    let name = |rng: &mut Rng| {
        format!("{}{}", ["a:", "a:b:", "{t}:", "c"][rng.usize(..4)], rng.u32(..3000))
    };
    let mut pages_with_keys = 0;
    for _ in 0..150 {
        let prefix = name(&mut rng);
        let pattern = format!(
            "{}{}",
            &prefix[..prefix.len().saturating_sub(rng.usize(..4))],
            ["*", "*1", "?"][rng.usize(..3)]
        );
        let options = format!(
            "MATCH {pattern} COUNT {} {}",
            [3, 10, 500][rng.usize(..3)],
            ["", "", "TTL volatile", "PART 1 2"][rng.usize(..4)]
        );
        let mut cursor = 0;
        for _ in 0..8 {
            let write = |_| match rng.u8(..4) {
                0 => format!("DEL {}", name(&mut rng)),
                1 => format!("SET {} v PX {}", name(&mut rng), rng.u32(1..300)),
                _ => format!("SET {} v", name(&mut rng)),
            };
            let writes: Vec<String> = (0..40).map(write).collect();
            [&mut plain, &mut indexed].into_iter().for_each(|client| client.load(writes.clone()));
            servers.iter().for_each(|server| server.advance_clock(1));
            if rng.u8(..12) == 0 {
                switch(&mut indexed, false);
                indexed.check("CONFIG SET prefix-index yes", "OK");
            } else if rng.u8(..4) == 0 {
                switch(&mut indexed, rng.u8(..10) > 0);
            }
            let pages =
                [&mut plain, &mut indexed].map(|client| client.page("SCAN", cursor, &options));
            assert_eq!(pages[0].1, pages[1].1, "{cursor} {options}");
            pages_with_keys += usize::from(!pages[0].1.is_empty());
            cursor = pages[rng.usize(..2)].0;
        }
        assert_eq!(plain.call(format!("KEYS {pattern}")), indexed.call(format!("KEYS {pattern}")));
    }
    assert!(
        pages_with_keys > 400 && servers[1].metric(EXAMINED) < servers[0].metric(EXAMINED) * 0.7
    );
}
