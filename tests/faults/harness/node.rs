//! A server process that keeps its address and its folder from one start to the next.

use std::{
    fs,
    io::{self, BufRead, BufReader},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
    sync::Arc,
    thread,
};

use parking_lot::Mutex;
use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, kill_process, prlimit, waitid,
};

use super::{
    layout::NODE_TIMEOUT,
    network::{Network, ip_of},
    schedule::{Part, Ports},
    transcript::Transcript,
};
use crate::support::free_port;

pub struct Node {
    index: usize,
    /// For clients.
    pub address: SocketAddr,
    /// Those of the proxies for its client port and its cluster port.
    pub announced_ports: [u16; 2],
    /// It changes when the node loses its cluster file.
    pub id: Mutex<String>,
    pub program: Mutex<String>,
    settings: String,
    dir: PathBuf,
    process: Mutex<Option<Child>>,
    transcript: Arc<Transcript>,
}

impl Node {
    pub fn new(
        index: usize,
        root: &Path,
        network: &Network,
        transcript: Arc<Transcript>,
        program: &str,
        more_settings: &str,
    ) -> Self {
        let (ip, port, bus_port) = (ip_of(index), free_port(), free_port());
        let proxy = network.proxy(index, Ports::Client, port);
        let bus_proxy = network.proxy(index, Ports::Bus, bus_port);
        let settings = format!(
            "--bind {ip} --port {port} --metrics-port 0 --shards 2 --appendonly yes \
             --cluster-enabled yes --cluster-port {bus_port} --cluster-node-timeout {} \
             --cluster-announce-port {proxy} --cluster-announce-bus-port {bus_proxy} \
             --replica-announce-ip {ip} {more_settings}",
            NODE_TIMEOUT.as_millis()
        );
        let dir = root.join(format!("node{index}"));
        fs::create_dir(&dir).unwrap();
        Self {
            index,
            address: (ip, port).into(),
            announced_ports: [proxy, bus_proxy],
            id: Mutex::default(),
            program: Mutex::new(program.to_owned()),
            settings,
            dir,
            process: Mutex::default(),
            transcript,
        }
    }

    /// Its output goes through a pipe, which a full disk does not stop.
    pub fn start(&self) {
        let (output, input) = io::pipe().unwrap();
        let mut command = Command::new(&*self.program.lock());
        command.current_dir(&self.dir).args(self.settings.split_whitespace());
        let child = command.stdout(input.try_clone().unwrap()).stderr(input).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        assert!(self.process.lock().replace(child).is_none(), "it was running");
        let (index, transcript) = (self.index, self.transcript.clone());
        thread::spawn(move || {
            let lines = BufReader::new(output).lines().map_while(Result::ok);
            lines.for_each(|line| transcript.quote(index, line));
        });
    }

    /// Sends the signal and waits for the end. Returns `None` if it was not running.
    pub fn stop(&self, signal: Signal) -> Option<ExitStatus> {
        let mut child = self.process.lock().take()?;
        kill_process(Pid::from_child(&child), signal).unwrap();
        Some(child.wait().unwrap())
    }

    /// How it ended, if it has done so unasked.
    pub fn crash(&self) -> Option<ExitStatus> {
        let mut process = self.process.lock();
        let status = process.as_mut()?.try_wait().unwrap()?;
        *process = None;
        Some(status)
    }

    fn if_running(&self, act: impl FnOnce(Pid)) {
        if let Some(child) = &*self.process.lock() {
            act(Pid::from_child(child));
        }
    }

    /// Returns once all its threads have stopped.
    pub fn pause(&self) {
        self.if_running(|pid| {
            kill_process(pid, Signal::STOP).unwrap();
            let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(pid), options).unwrap();
        });
    }

    pub fn resume(&self) {
        self.if_running(|pid| kill_process(pid, Signal::CONT).unwrap());
    }

    /// A limit on the size of files stands in for a full disk. It ends with the process.
    pub fn limit_files(&self, bytes: Option<u64>) {
        self.if_running(|pid| {
            prlimit(Some(pid), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
        });
    }

    /// Copies its files as a crash would leave them.
    pub fn back_up(&self, to: &Path) {
        self.pause();
        copy(&self.dir, to, Part::Folder);
        self.resume();
    }

    pub fn wipe(&self, part: Part) {
        for path in entries(&self.dir, part) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        }
    }

    pub fn restore(&self, from: &Path, part: Part) {
        self.wipe(part);
        copy(from, &self.dir, part);
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop(Signal::KILL);
    }
}

fn entries(dir: &Path, part: Part) -> Vec<PathBuf> {
    let belongs = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy();
        match part {
            Part::Data => !name.starts_with("nodes.conf"),
            Part::ClusterFile => name == "nodes.conf",
            Part::Folder => true,
        }
    };
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).filter(belongs).collect()
}

fn copy(from: &Path, to: &Path, part: Part) {
    fs::create_dir_all(to).unwrap();
    for path in entries(from, part) {
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy(&path, &target, Part::Folder);
        } else {
            fs::copy(path, target).unwrap();
        }
    }
}
