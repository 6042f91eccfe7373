//! A client's share of its event loop.

use std::time::{Duration, Instant};

/// Times a client's commands with one reading of the clock each at most, and keeps it from
/// holding on to its event loop.
pub struct Pace {
    mark: Instant,
    /// When the last command ended, or the client came.
    pub last_command: Instant,
    /// The time worked since the last yield.
    busy: Duration,
    /// The next request is at hand and is the same command. If that is a brief one, the clock is not read
    /// between the two, and the next is charged the time of both.
    pub shares_lap: bool,
}

impl Pace {
    /// How long a client may work before the others on its loop get a turn.
    const TURN: Duration = Duration::from_micros(200);

    pub fn new() -> Self {
        let now = Instant::now();
        Self { mark: now, last_command: now, busy: Duration::ZERO, shares_lap: false }
    }

    /// Leaves out the time since the last reading, which was spent waiting.
    #[inline]
    pub fn resume(&mut self) {
        self.mark = Instant::now();
    }

    /// The same, and the client counts as having just sent a command.
    pub fn end_idleness(&mut self) {
        self.resume();
        self.last_command = self.mark;
    }

    /// The latest reading.
    #[inline]
    pub fn mark(&self) -> Instant {
        self.mark
    }

    /// Takes a new reading.
    #[inline]
    pub fn lap(&mut self) -> Instant {
        let now = Instant::now();
        self.busy += now - std::mem::replace(&mut self.mark, now);
        self.last_command = now;
        now
    }

    /// The same, and returns the time since `started`. That is mostly the last reading.
    #[inline]
    pub fn lap_since(&mut self, started: Instant) -> Duration {
        let (mark, busy) = (self.mark, self.busy);
        let now = self.lap();
        if started == mark { self.busy - busy } else { now - started }
    }

    #[inline]
    pub fn is_turn_over(&self) -> bool {
        self.busy >= Self::TURN
    }

    /// The same for a scan, which has nothing to send until it ends, and so loses little by yielding.
    #[inline]
    pub fn is_short_turn_over(&self) -> bool {
        self.busy >= Self::TURN / 4
    }

    /// The others have had their turn while this client waited.
    #[inline]
    pub fn rest(&mut self) {
        self.busy = Duration::ZERO;
    }

    pub async fn yield_turn(&mut self) {
        tokio::task::yield_now().await;
        *self = Self::new();
    }
}
