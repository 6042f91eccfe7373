//! A server inside the test's process, on ports of the system's choosing and a clock of its own.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::UNIX_EPOCH,
};

use keysweep::{Clock, Config, Server};
use tempfile::TempDir;

use super::{Client, words};

struct ManualClock(AtomicI64);

impl Clock for ManualClock {
    fn unix_millis(&self) -> i64 {
        self.0.load(Ordering::SeqCst)
    }
}

pub struct Embedded {
    pub port: u16,
    metrics_port: u16,
    clock: Arc<ManualClock>,
    _server: Server,
    own_dir: Option<TempDir>,
}

impl Embedded {
    /// `settings` are as on the command line. There are three shards unless they say otherwise.
    #[track_caller]
    pub fn start(settings: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let mut server = Self::start_in(&dir, &format!("--save '' {settings}"));
        server.own_dir = Some(dir);
        server
    }

    #[track_caller]
    pub fn start_in(dir: impl AsRef<Path>, settings: &str) -> Self {
        Self::try_start_in(dir, settings).unwrap()
    }

    pub fn try_start_in(dir: impl AsRef<Path>, settings: &str) -> Result<Self, String> {
        let defaults = ["--shards", "3", "--dir", dir.as_ref().to_str().unwrap()];
        let config = Config::from_args(defaults.into_iter().chain(words(settings)));
        let [clients, metrics] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, metrics_port] = [&clients, &metrics].map(|it| it.local_addr().unwrap().port());
        let now = UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
        let clock = Arc::new(ManualClock(now.into()));
        let server = Server::builder(config.unwrap()).listener(clients).metrics_listener(metrics);
        let server = server.clock(clock.clone()).start().map_err(|error| error.to_string())?;
        Ok(Self { port, metrics_port, clock, _server: server, own_dir: None })
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port).unwrap()
    }

    pub fn advance_clock(&self, millis: i64) {
        self.clock.0.fetch_add(millis, Ordering::SeqCst);
    }

    pub fn http_get(&self, path: &str) -> (String, String) {
        http_get(self.metrics_port, path)
    }

    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        metric(self.metrics_port, series)
    }
}

/// The head and the body of the response.
fn http_get(port: u16, path: &str) -> (String, String) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.to_owned(), body.to_owned())
}

pub fn metrics_page(port: u16) -> String {
    http_get(port, "/metrics").1
}

/// The value of one series, such as `keysweep_keys{shard="0"}`.
#[track_caller]
pub fn metric(port: u16, series: &str) -> f64 {
    let page = metrics_page(port);
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
}
