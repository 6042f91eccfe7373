//! What several works need.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use crate::support::{Client, Process, run};

pub const MILLION: usize = 1_000_000;

/// With default settings, except that it saves nothing by itself.
pub fn start(program: &str, settings: &str) -> Process {
    Process::start(program, &format!("--save '' {settings}"))
}

/// Runs `work` on the second core, against a server with one event loop on the first. Otherwise
/// the kernel may queue a client behind a busy server, and that is what gets measured.
pub fn pinned<T: Send>(program: &str, settings: &str, work: impl FnOnce(Process) -> T + Send) -> T {
    let pin = |options: [&str; 3]| run(Command::new("taskset").args(options), b"");
    let shards = if program == Process::KEYSWEEP { "--shards 1" } else { "" };
    let server = start(program, &format!("{shards} {settings}"));
    pin(["-apc", "0", &server.id().to_string()]);
    thread::scope(|scope| {
        let client = scope.spawn(|| {
            let this_thread = fs::read_link("/proc/thread-self").unwrap();
            pin(["-pc", "1", this_thread.file_name().unwrap().to_str().unwrap()]);
            work(server)
        });
        client.join().unwrap()
    })
}

pub fn token_names(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|id| format!("user_token_{id}"))
}

pub fn fill(client: &mut Client, names: impl IntoIterator<Item = String>) {
    client.load(names.into_iter().map(|name| format!("SET {name} 0123456789abcdef")));
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

/// The result of `work`, and its milliseconds.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let started = Instant::now();
    (work(), millis(started.elapsed()))
}

/// The milliseconds of the slowest GET while `work` runs. There are several connections, so that
/// one shares an event loop with the work.
pub fn slowest_get(server: &Process, work: impl FnOnce()) -> f64 {
    let (mut clients, is_done) = ([(); 4].map(|()| server.client()), AtomicBool::new(false));
    clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
    thread::scope(|scope| {
        let prober = scope.spawn(|| {
            let mut slowest = 0.0;
            for id in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let get = || clients[id % 4].call(format!("GET user_token_{id}"));
                slowest = timed(get).1.max(slowest);
                thread::sleep(Duration::from_micros(100));
            }
            slowest
        });
        work();
        is_done.store(true, Ordering::Relaxed);
        prober.join().unwrap()
    })
}

/// In bytes.
pub fn resident(server: &Process) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0
}
