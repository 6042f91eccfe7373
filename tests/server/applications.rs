//! Other people's programs, unchanged.

use std::{
    net::TcpStream,
    process::{Command, Stdio},
};

use crate::support::*;

fn python(script: &str, server: &Process) -> String {
    run(
        Command::new("python3").args([
            "-B",
            &format!("tests/applications/{script}"),
            &server.port.to_string(),
        ]),
        b"",
    )
}

#[test]
#[ignore = "needs Python with rq"]
fn an_rq_worker_finishes_its_jobs() {
    assert!(python("rq_jobs.py", &Process::start(Process::KEYSWEEP, "")).contains("done"));
}

#[test]
#[ignore = "needs Python with bullmq"]
fn bullmq_workers_on_several_loops_do_each_job_once() {
    let server = Process::start(Process::KEYSWEEP, "--shards 4");
    assert!(python("bullmq_jobs.py", &server).ends_with("done\n"));
}

#[test]
#[ignore = "needs Python with django-redis"]
fn django_redis_deletes_by_pattern() {
    assert!(python("django_cache.py", &Process::start(Process::KEYSWEEP, "")).contains("done"));
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn the_redis_exporter_scrapes_with_no_error() {
    let (server, port) = (Embedded::start("--slowlog-log-slower-than 0"), free_port());
    server.client().load(["SET k v", "RPUSH queue a b", "XADD stream * f v"].map(String::from));
    let options = format!(
        "-redis.addr 127.0.0.1:{} -web.listen-address 127.0.0.1:{port} -check-keys q* -check-streams s* -export-client-list",
        server.port
    );
    let mut exporter = Command::new("prometheus-redis-exporter")
        .args(options.split(' '))
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    wait_until("the exporter listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let page = metrics_page(port);
    exporter.kill().unwrap();
    let log = String::from_utf8(exporter.wait_with_output().unwrap().stderr).unwrap();
    for line in [
        "redis_up 1",
        r#"redis_exporter_last_scrape_error{err=""} 0"#,
        r#"redis_db_keys{db="db0"} 3"#,
        r#"redis_key_size{db="db0",key="queue"} 2"#,
        r#"redis_commands_total{cmd="set"} 1"#,
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in:\n{page}");
    }
    assert!(!log.contains("level=error"), "{log}");
    assert_eq!(server.client().info_number("total_error_replies"), 0);
}
