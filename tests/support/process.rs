//! Servers and tools as child processes.

use std::{
    fs::{self, File},
    io::Write,
    net::TcpListener,
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use tempfile::{NamedTempFile, TempDir};

use super::{Client, wait_until, words};

/// A port that nothing listens on. It lies below the range from which the system picks ports, and
/// this process never gives it twice, so it stays free while a server restarts.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let turn = std::process::id().wrapping_mul(499) + TAKEN.fetch_add(1, Ordering::Relaxed);
        let port = (10_000 + turn % 20_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

/// Runs a program to its end, which must be a success, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command, input: &[u8]) -> String {
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    let output = thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{text}");
    text
}

/// A limit on the size of files stands in for a full disk.
pub fn limit_files(server: &Process, bytes: &str) {
    run(
        Command::new("prlimit")
            .args([format!("--pid={}", server.id()), format!("--fsize={bytes}:")]),
        b"",
    );
}

/// The path that `.ci/run` has put in a variable.
pub fn path_from(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set"))
}

/// A server that is killed when this is dropped.
pub struct Process {
    pub port: u16,
    child: Child,
    log: NamedTempFile,
    own_dir: Option<TempDir>,
}

impl Process {
    pub const KEYSWEEP: &str = env!("CARGO_BIN_EXE_keysweep-server");

    /// Starts a server with a directory of its own, and waits until it answers.
    #[track_caller]
    pub fn start(program: &str, settings: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let mut process = Self::start_in(dir.path(), program, settings);
        process.own_dir = Some(dir);
        process
    }

    #[track_caller]
    pub fn start_in(dir: impl AsRef<Path>, program: &str, settings: &str) -> Self {
        Self::spawn(dir, program, settings).once_it_answers()
    }

    /// Keysweep, with a configuration file.
    #[track_caller]
    pub fn start_from(dir: impl AsRef<Path>, file: &str, settings: &str) -> Self {
        Self::launch(
            Command::new(Self::KEYSWEEP).current_dir(dir).arg(file),
            &format!("--metrics-port 0 {settings}"),
        )
        .once_it_answers()
    }

    /// Any server, on a port of the caller's choosing.
    #[track_caller]
    pub fn start_on(port: u16, command: &mut Command, settings: &str) -> Self {
        Self::launch_on(port, command, settings).once_it_answers()
    }

    /// Keysweep, under limits that `ulimit` sets with these options.
    #[track_caller]
    pub fn start_capped(limits: &str, settings: &str) -> Self {
        let (mut shell, dir) = (Command::new("bash"), TempDir::new().unwrap());
        shell.current_dir(&dir).args([
            "-c",
            &format!("ulimit {limits} && exec \"$@\""),
            "-",
            Self::KEYSWEEP,
        ]);
        let mut process =
            Self::launch(&mut shell, &format!("--metrics-port 0 --save '' {settings}"));
        process.own_dir = Some(dir);
        process.once_it_answers()
    }

    #[track_caller]
    pub fn once_it_answers(self) -> Self {
        let mut process = self;
        wait_until("the server answers", || {
            assert!(process.child.try_wait().unwrap().is_none(), "it exited:\n{}", process.log());
            let reply = Client::connect(process.port).and_then(|mut it| it.try_call("PING"));
            reply.is_ok_and(|reply| !reply.to_string().starts_with("-LOADING"))
        });
        process
    }

    pub fn spawn(dir: impl AsRef<Path>, program: &str, settings: &str) -> Self {
        let has_no_page = program == Self::KEYSWEEP && !settings.contains("--metrics-port");
        let more = if has_no_page { "--metrics-port 0" } else { "" };
        Self::launch(Command::new(program).current_dir(dir), &format!("{more} {settings}"))
    }

    fn launch(command: &mut Command, settings: &str) -> Self {
        Self::launch_on(free_port(), command, settings)
    }

    fn launch_on(port: u16, command: &mut Command, settings: &str) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(&log).unwrap();
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string()]).args(words(settings));
        let child = command.stdout(output()).stderr(output()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { port, child, log, own_dir: None }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    /// `name` is as in `TERM`.
    pub fn signal(&self, name: &str) {
        run(Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.id())]), b"");
        // Its other threads run on until one of them has taken the signal. Only Linux tells when.
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("status"))
                .map_or(true, |it| it.contains("(stopped)"))
        };
        wait_until("every thread has stopped", || {
            let threads = || fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
            name != "STOP" || !cfg!(target_os = "linux") || threads().flatten().all(is_stopped)
        });
    }

    /// Starts a replica of this server, and freezes it once it is in sync.
    pub fn frozen_replica(&self, program: &str, settings: &str) -> Self {
        let replica =
            Self::start(program, &format!("{settings} --replicaof 127.0.0.1 {}", self.port));
        let mut primary = self.client();
        replica.client().catch_up_with(&mut primary);
        wait_until("the replica is online", || primary.info("slave0").contains("=online"));
        replica.signal("STOP");
        replica
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            println!("the log of the server on port {}:\n{}", self.port, self.log());
        }
    }
}
