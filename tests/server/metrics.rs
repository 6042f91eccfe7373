//! The page that Prometheus scrapes.

use std::process::Command;

use crate::support::{Embedded, free_port, run};

fn server_after_some_work() -> Embedded {
    let server = Embedded::start("--shards 2 --scan-time-budget 0 --hash-seed test");
    let mut client = server.client();
    client.load((0..100).map(|id| format!("SET {{private}}{id} v")));
    client.walk("SCAN", "COUNT 25");
    client.walk("SCAN", "COUNT 50 MATCH none*");
    for line in ["GET {private}1", "GET private", "GET", "INCR {private}1", "private-command"] {
        client.call(line);
    }
    server
}

/// It has every metric.
fn page_of_a_cluster_node() -> String {
    let server = Embedded::start(&format!("--cluster-enabled yes --cluster-port {}", free_port()));
    server.client().check("SCAN 0", r#"["0" []]"#);
    server.http_get("/metrics").1
}

#[test]
fn the_metrics_count_what_was_done() {
    let server = server_after_some_work();
    let expected = [
        (r#"scan_duration_seconds_count{command="scan"}"#, 6),
        (r#"scan_duration_seconds_bucket{command="scan",le="+Inf"}"#, 6),
        (r#"scan_duration_seconds_bucket{command="keys",le="0.00001"}"#, 0),
        (r#"scan_entries_examined_total{command="scan"}"#, 200),
        (r#"scan_entries_returned_total{command="scan"}"#, 100),
        (r#"scan_empty_pages_total{command="scan"}"#, 2),
        (r#"scans_completed_total{command="scan"}"#, 2),
        (r#"commands_total{command="set"}"#, 100),
        (r#"command_duration_seconds_count{command="get"}"#, 2),
        (r#"command_errors_total{command="get"}"#, 1),
        (r#"command_errors_total{command="incr"}"#, 1),
        ("keyspace_hits_total", 1),
        ("keyspace_misses_total", 1),
        ("connections_accepted_total", 1),
    ];
    for (series, value) in expected {
        assert_eq!(server.metric(&format!("keysweep_{series}")), f64::from(value), "{series}");
    }
    let sum = |name| -> f64 {
        [0, 1].map(|it| server.metric(&format!("{name}{{shard=\"{it}\"}}"))).iter().sum()
    };
    assert_eq!(sum("keysweep_keys"), 100.0);
    // The load at which a dict doubles depends on the seed.
    assert!([3.0, 4.0].contains(&sum("keysweep_rehashes_total")));
    assert!(!server.http_get("/metrics").1.contains("private"));
}

#[test]
fn the_manual_lists_every_metric() {
    let manual = include_str!("../../docs/metrics.md");
    let page = page_of_a_cluster_node();
    let names = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let missing: Vec<_> = names.filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn other_paths_are_not_found() {
    assert!(Embedded::start("").http_get("/").0.starts_with("HTTP/1.1 404"));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_page() {
    let page = page_of_a_cluster_node();
    assert_eq!(run(Command::new("promtool").args(["check", "metrics"]), page.as_bytes()), "");
}
