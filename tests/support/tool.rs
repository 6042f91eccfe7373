//! The `keysweep` command as a child process.

use std::{
    io::{BufRead, BufReader, Read},
    process::{Child, ChildStdout, Command, Stdio},
};

use super::{run, words};

pub struct Tool {
    child: Child,
    stdout: Option<BufReader<ChildStdout>>,
    printed: Vec<u8>,
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Tool {
    pub const PROGRAM: &str = env!("CARGO_BIN_EXE_keysweep");

    pub fn command(port: u16, args: &str) -> Command {
        let mut command = Command::new(Self::PROGRAM);
        command.args(words(args)).args(["-p", &port.to_string()]).env_remove("REDISCLI_AUTH");
        command
    }

    pub fn spawn(command: &mut Command) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        Self { stdout: child.stdout.take().map(BufReader::new), child, printed: Vec::new() }
    }

    pub fn run(port: u16, args: &str) -> Ended {
        Self::spawn(&mut Self::command(port, args)).wait()
    }

    /// Starts it and reads one line. If it has much to print, it then stalls on the full pipe.
    pub fn under_way(port: u16, args: &str) -> Self {
        let mut tool = Self::spawn(&mut Self::command(port, args));
        tool.stdout.as_mut().unwrap().read_until(b'\n', &mut tool.printed).unwrap();
        tool
    }

    pub fn interrupt(&self) {
        run(Command::new("sh").args(["-c", &format!("kill -s INT {}", self.child.id())]), b"");
    }

    pub fn close_pipe(&mut self) {
        self.stdout = None;
    }

    pub fn wait(&mut self) -> Ended {
        let (mut stdout, mut stderr) = (std::mem::take(&mut self.printed), String::new());
        if let Some(mut pipe) = self.stdout.take() {
            pipe.read_to_end(&mut stdout).unwrap();
        }
        self.child.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        Ended { code: self.child.wait().unwrap().code(), stdout, stderr }
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Ended {
    /// What it printed, if it succeeded.
    #[track_caller]
    pub fn text(&self) -> &str {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        str::from_utf8(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn sorted_lines(&self) -> Vec<&str> {
        let mut lines: Vec<&str> = self.text().lines().collect();
        lines.sort_unstable();
        lines
    }

    #[track_caller]
    pub fn check_failure(&self, code: i32, message: &str) {
        assert!(
            self.code == Some(code) && self.stderr.contains(message),
            "{:?}: {}",
            self.code,
            self.stderr
        );
    }

    /// The option with which it said to resume.
    #[track_caller]
    pub fn resumption(&self) -> &str {
        self.stderr.split_once("resume with ").expect(&self.stderr).1.trim()
    }
}
