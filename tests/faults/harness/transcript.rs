//! One clock and one log for a whole run: what was done to the nodes, amid what they printed.

use std::{fmt::Display, time::Instant};

use parking_lot::Mutex;

use super::history::Time;

pub struct Transcript {
    start: Instant,
    lines: Mutex<Vec<String>>,
}

const OWN_MARK: &str = " == ";

impl Transcript {
    pub fn begin() -> Self {
        Self { start: Instant::now(), lines: Mutex::default() }
    }

    pub fn now(&self) -> Time {
        self.start.elapsed()
    }

    /// Notes something that the run did.
    pub fn note(&self, text: impl Display) {
        self.add(format_args!("{OWN_MARK}{text}"));
    }

    /// Notes something that a node said.
    pub fn quote(&self, node: usize, text: impl Display) {
        self.add(format_args!(" n{node} {text}"));
    }

    fn add(&self, line: impl Display) {
        self.lines.lock().push(format!("{:7.3}{line}\n", self.now().as_secs_f64()));
    }

    pub fn all(&self) -> String {
        self.lines.lock().concat()
    }

    pub fn notes(&self) -> String {
        self.lines.lock().iter().filter(|line| line.contains(OWN_MARK)).cloned().collect()
    }
}
