//! The alert rules and the dashboard in deploy/, against the real Prometheus.

use std::{
    fs,
    process::{Child, Command, Stdio},
};

use serde_json::Value as Json;
use tempfile::TempDir;

use crate::support::{Process, free_port, run, wait_until};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
const ALERTS: &str = include_str!("../../deploy/alerts.yml");
const DASHBOARD: &str = include_str!("../../deploy/grafana/dashboard.json");

struct Prometheus {
    url: String,
    child: Child,
    _dir: TempDir,
}

impl Prometheus {
    fn scraping(ports: &[u16]) -> Self {
        let (dir, address) = (TempDir::new().unwrap(), format!("127.0.0.1:{}", free_port()));
        let targets: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        let config = format!(
            "global: {{ scrape_interval: 250ms }}\n\
             scrape_configs: [{{ job_name: keysweep, static_configs: [{{ targets: {targets:?} }}] }}]"
        );
        fs::write(dir.path().join("prometheus.yml"), config).unwrap();
        let child = Command::new("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .args(["--web.listen-address", &address])
            .current_dir(&dir)
            .stderr(Stdio::null())
            .spawn();
        Self { url: format!("http://{address}"), child: child.unwrap(), _dir: dir }
    }

    /// The percentile of no calls is NaN, which is no data.
    fn has_data(&self, query: &str) -> bool {
        let mut promtool = Command::new("promtool");
        promtool.args(["query", "instant", "--format=json", &self.url, query]);
        let reply: Json =
            serde_json::from_slice(&promtool.output().unwrap().stdout).unwrap_or_default();
        let is_finite = |series: &Json| {
            series["value"][1].as_str().unwrap().parse::<f64>().unwrap().is_finite()
        };
        reply.as_array().is_some_and(|all| all.iter().any(is_finite))
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The queries of the panels and of the variables, as Grafana would send them.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Json = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|it| it["type"] != "row");
    let of_panels = panels
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .map(|target| target["expr"].as_str().unwrap());
    let of_variables =
        dashboard["templating"]["list"].as_array().unwrap().iter().filter_map(|it| {
            Some(it["query"].as_str()?.strip_prefix("label_values(")?.rsplit_once(',')?.0)
        });
    let fill_in = |query: &str| {
        query
            .replace("$job", "keysweep")
            .replace("$instance", ".+")
            .replace("$__rate_interval", "1m")
    };
    of_panels.chain(of_variables).map(fill_in).collect()
}

#[test]
fn every_alert_has_a_case_and_is_in_the_manual() {
    let names = ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: "));
    for name in names {
        assert!(include_str!("../../deploy/alerts.test.yml").contains(name), "{name}");
        assert!(include_str!("../../docs/metrics.md").contains(name), "{name}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_passes_the_alert_rules() {
    for line in
        ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts.test.yml"]
    {
        let said = run(Command::new("promtool").args(line.split(' ')).current_dir(DEPLOY), b"");
        assert!(said.contains("SUCCESS"), "{said}");
    }
}

#[test]
#[ignore = "needs prometheus and promtool"]
fn prometheus_has_data_for_every_query_of_the_dashboard_and_every_metric_of_the_alerts() {
    let ports = [(); 3].map(|()| free_port());
    let start = |index: usize, settings: String| {
        let port = ports[index];
        Process::start(Process::KEYSWEEP, &format!("--shards 1 --metrics-port {port} {settings}"))
    };
    let primary = start(0, "--appendonly yes".to_owned());
    let _replica = start(1, format!("--replicaof 127.0.0.1 {}", primary.port));
    let node = start(2, format!("--cluster-enabled yes --cluster-port {}", free_port()));
    node.client().check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
    let (prometheus, mut client) = (Prometheus::scraping(&ports), primary.client());

    let words = ALERTS.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    let metrics = words.filter(|word| word.starts_with("keysweep_")).map(String::from);
    let queries = dashboard_queries();
    assert!(queries[0].contains("keysweep_scan_duration_seconds"));
    for query in queries.into_iter().chain(metrics) {
        wait_until(&format!("there is data for {query}"), || {
            client.load(["INCR key", "GET key", "SCAN 0", "KEYS *"].map(String::from));
            prometheus.has_data(&query)
        });
    }
    assert!(!prometheus.has_data("keysweep_no_such_metric"));
}
