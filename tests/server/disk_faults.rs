//! Writes and syncs that fail.

use std::{
    fs,
    process::{Child, Command, Stdio},
};

use tempfile::TempDir;

use crate::support::*;

/// Tampers with a server's calls to sync, until it is dropped.
struct Tracer(Child);

impl Tracer {
    fn attach(server: &Process, fault: &str) -> Self {
        let calls = "fsync,fdatasync";
        let args = format!(
            "-f -o /dev/null -e trace={calls} -e inject={calls}:{fault} -p {}",
            server.id()
        );
        let tracer = Self(
            Command::new("strace").args(args.split(' ')).stderr(Stdio::null()).spawn().unwrap(),
        );
        wait_until("every thread is traced", || {
            let mut threads = fs::read_dir(format!("/proc/{}/task", server.id())).unwrap();
            threads.all(|it| {
                !fs::read_to_string(it.unwrap().path().join("status"))
                    .unwrap()
                    .contains("TracerPid:\t0")
            })
        });
        tracer
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        run(Command::new("sh").args(["-c", &format!("kill {}", self.0.id())]), b"");
        self.0.wait().unwrap();
    }
}

fn wait_for_writes(client: &mut Client) {
    wait_until("writes are taken", || client.call("SET again 1").to_string() == "OK");
}

#[test]
#[ignore = "needs prlimit and strace"]
fn a_failed_save_keeps_the_old_file_and_stops_writes_until_it_clears() {
    for is_full in [true, false] {
        let dir = TempDir::new().unwrap();
        let server = Process::start_in(&dir, Process::KEYSWEEP, "--rdbcompression no");
        let mut client = server.client();
        client.load(["SET old 1", "SAVE", "SETRANGE large 200000 x"].map(String::from));
        let old = fs::read(dir.path().join("dump.rdb")).unwrap();
        limit_files(&server, if is_full { "100000" } else { "unlimited" });
        let tracer = (!is_full).then(|| Tracer::attach(&server, "error=EIO"));

        client.check_error("SAVE", "ERR ");
        assert_eq!(client.info("rdb_last_bgsave_status"), "err");
        client.check_error("DEL old", "MISCONF");
        client.check_error("SHUTDOWN", "ERR Errors trying to SHUTDOWN");
        client.check("GET old", r#""1""#);
        client.load(
            [
                "CONFIG SET stop-writes-on-bgsave-error no",
                "INCR old",
                "CONFIG SET stop-writes-on-bgsave-error yes",
            ]
            .map(String::from),
        );
        assert!(fs::read(dir.path().join("dump.rdb")).unwrap() == old);

        drop(tracer);
        limit_files(&server, "unlimited");
        wait_for_writes(&mut client);
        assert!(!dir.path().join("dump.rdb.tmp").exists());
        drop(server);
        Embedded::start_in(&dir, "").client().check("STRLEN large", "200001");
    }
}

#[test]
#[ignore = "needs prlimit and strace"]
fn a_log_that_fails_stops_writes_until_it_clears_and_loses_none() {
    for (is_full, policy) in
        [(true, "always"), (true, "everysec"), (false, "always"), (false, "everysec")]
    {
        let (dir, settings) =
            (TempDir::new().unwrap(), format!("--save '' --appendonly yes --appendfsync {policy}"));
        let server = Process::start_in(&dir, Process::KEYSWEEP, &settings);
        let (mut writer, mut other) = (server.client(), server.client());
        limit_files(&server, if is_full { "100000" } else { "unlimited" });
        let tracer = (!is_full).then(|| Tracer::attach(&server, "error=EIO"));

        writer.send(encode(&["SET", "large", &"x".repeat(200_000)]));
        other.wait_for_info("aof_last_write_status", "err");
        other.check_error("SET refused 1", "MISCONF Errors writing to the AOF file");
        if policy == "always" {
            assert!(!writer.has_reply(), "a write was acknowledged without a sync");
        }

        drop(tracer);
        limit_files(&server, "unlimited");
        assert_eq!(writer.receive().text(), "OK");
        wait_for_writes(&mut other);
        // A sync that has failed once proves nothing by succeeding.
        assert_eq!(other.info_number("aof_rewrites"), if is_full { 1 } else { 2 });
        drop(server);
        Embedded::start_in(&dir, &settings).client().check("EXISTS large again refused", "2");
    }
}

#[test]
#[ignore = "needs prlimit"]
fn a_replica_confirms_no_write_that_it_cannot_log() {
    let primary = Embedded::start("");
    let replica = Process::start(
        Process::KEYSWEEP,
        &format!("--save '' --appendonly yes --replicaof 127.0.0.1 {}", primary.port),
    );
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.catch_up_with(&mut writer);
    reader.wait_for_jobs();
    limit_files(&replica, "100000");
    writer.call_with(&["SET", "large", &"x".repeat(200_000)]);
    wait_until("the link is down", || {
        reader.info("master_link_error").contains("log cannot be written")
    });
    writer.check("WAIT 1 1", "0");
    limit_files(&replica, "unlimited");
    writer.check("WAIT 1 0", "1");
}

#[test]
#[ignore = "needs strace"]
fn concurrent_writers_share_a_sync() {
    let metrics_port = free_port();
    let settings = format!("--appendonly yes --appendfsync always --metrics-port {metrics_port}");
    let server = Process::start(Process::KEYSWEEP, &settings);
    let syncs = || metric(metrics_port, "keysweep_aof_sync_duration_seconds_count");
    let mut writers = [(); 50].map(|()| server.client());
    let (before, _slow_disk) = (syncs(), Tracer::attach(&server, "delay_exit=500000"));
    writers.iter_mut().for_each(|writer| writer.send("INCR n\r\n"));
    writers.iter_mut().for_each(|writer| _ = writer.receive());
    assert!((1.0..10.0).contains(&(syncs() - before)));
}
