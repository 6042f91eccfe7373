//! What several works need.

use std::{
    fs,
    io::Read,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread::{self, ScopedJoinHandle},
    time::{Duration, Instant},
};

use crate::support::{Client, Process, run};

pub const MILLION: usize = 1_000_000;
pub const VALUE: &[u8] = b"0123456789abcdef";
/// Eleven of the first million names start like this.
pub const RARE: &str = "user_token_99999*";
/// How long a server is left idle before its memory counts as settled. The peers' allocator gives
/// pages back over ten seconds.
pub const TIME_TO_SETTLE: Duration = Duration::from_secs(12);

/// True of any build, wherever it lies.
pub fn is_keysweep(program: &str) -> bool {
    run(Command::new(program).arg("--version"), b"").starts_with("keysweep")
}

/// The setting for this many event loops, which only Keysweep has.
pub fn shards(program: &str, count: usize) -> String {
    if is_keysweep(program) { format!("--shards {count}") } else { String::new() }
}

/// The defaults, except that the server saves nothing by itself and takes no second port.
pub fn base_settings(program: &str) -> &'static str {
    if is_keysweep(program) { "--save '' --metrics-port 0" } else { "--save ''" }
}

pub fn start(program: &str, settings: &str) -> Process {
    Process::start(program, &format!("{} {settings}", base_settings(program)))
}

/// Runs `work` on the second core, against a server with one event loop on the first. Otherwise
/// the kernel may queue a client behind a busy server, and that is what gets measured.
pub fn pinned<T: Send>(program: &str, settings: &str, work: impl FnOnce(Process) -> T + Send) -> T {
    let server = start(program, &format!("{} {settings}", shards(program, 1)));
    pin_server(&server);
    on_second_core(|| work(server))
}

pub fn pin_server(server: &Process) {
    run(Command::new("taskset").args(["-apc", "0", &server.id().to_string()]), b"");
}

pub fn on_second_core<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        let client = scope.spawn(|| {
            let this_thread = fs::read_link("/proc/thread-self").unwrap();
            run(
                Command::new("taskset").args(["-pc", "1"]).arg(this_thread.file_name().unwrap()),
                b"",
            );
            work()
        });
        client.join().unwrap()
    })
}

pub fn join_all<T>(threads: Vec<ScopedJoinHandle<T>>) -> Vec<T> {
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

pub fn token_names(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|id| format!("user_token_{id}"))
}

pub fn fill(client: &mut Client, names: impl IntoIterator<Item = String>) {
    in_bulk(
        client,
        names.into_iter().map(|name| [&b"SET"[..], name.as_bytes(), VALUE].map(Vec::from)),
        "+OK\r\n",
    );
}

/// Pipelines requests that all get `reply`.
pub fn in_bulk<const N: usize>(
    client: &mut Client,
    requests: impl Iterator<Item = [Vec<u8>; N]>,
    reply: &str,
) {
    let (mut requests, mut batch) = (requests.peekable(), Vec::new());
    while requests.peek().is_some() {
        batch.clear();
        let count =
            requests.by_ref().take(500).map(|args| append_request(&mut batch, &args)).count();
        client.send(&batch);
        let mut replies = vec![0; count * reply.len()];
        client.socket().read_exact(&mut replies).unwrap();
        assert!(replies.ends_with(reply.as_bytes()));
    }
}

pub fn append_request(bytes: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    let mut line = |parts: [&[u8]; 2]| {
        parts.iter().chain([&&b"\r\n"[..]]).for_each(|part| bytes.extend_from_slice(part))
    };
    line([b"*", itoa::Buffer::new().format(args.len()).as_bytes()]);
    for arg in args.iter().map(AsRef::as_ref) {
        line([b"$", itoa::Buffer::new().format(arg.len()).as_bytes()]);
        line([arg, b""]);
    }
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The result of `work`, and its milliseconds.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let started = Instant::now();
    (work(), millis(started.elapsed()))
}

pub fn slowest_get(server: &Process, work: impl FnOnce()) -> f64 {
    gets_beside(server, work).pop().unwrap_or(f64::NAN)
}

/// The milliseconds of the GETs sent while `work` runs, in ascending order. There are several
/// connections, so that one shares an event loop with the work.
pub fn gets_beside(server: &Process, work: impl FnOnce()) -> Vec<f64> {
    let (mut clients, is_done) = ([(); 4].map(|()| server.client()), AtomicBool::new(false));
    clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
    thread::scope(|scope| {
        let prober = scope.spawn(|| {
            let mut waits = Vec::new();
            for id in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let get = || clients[id % 4].call(format!("GET user_token_{id}"));
                waits.push(timed(get).1);
                thread::sleep(Duration::from_micros(100));
            }
            waits.sort_by(f64::total_cmp);
            waits
        });
        work();
        is_done.store(true, Ordering::Relaxed);
        prober.join().unwrap()
    })
}

/// In bytes.
pub fn resident(server: &Process) -> f64 {
    bytes_in_status(server, "VmRSS:")
}

/// The kernel's record, which misses no brief peak.
pub fn peak_resident(server: &Process) -> f64 {
    bytes_in_status(server, "VmHWM:")
}

fn bytes_in_status(server: &Process, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0
}

/// The time that its threads have spent on a processor, in milliseconds.
pub fn cpu(server: &Process) -> f64 {
    let nanos = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<f64>()
            .ok()
    };
    fs::read_dir(format!("/proc/{}/task", server.id()))
        .unwrap()
        .flatten()
        .filter_map(nanos)
        .sum::<f64>()
        / 1e6
}

/// The milliseconds that `work` takes, and those of the server's processor time.
pub fn cost(server: &Process, work: impl FnOnce()) -> [f64; 2] {
    let before = cpu(server);
    [timed(work).1, cpu(server) - before]
}
