//! The thread that gives free memory back to the system, and moves data out of sparse pages.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};

use crate::{
    allocator::{self, Pages},
    engine::Engine,
    keyspace::{BlockWalk, Stride},
    stats::resident_bytes,
};

const TICK: Duration = Duration::from_millis(100);
/// Free pages are given back this often, or as soon as the waste has grown by a 64th of the data or
/// `MIN_PURGED_BYTES`. Until then they can be used again without a page fault.
const PURGE_INTERVAL: Duration = Duration::from_secs(1);
const MIN_PURGED_BYTES: usize = 4 << 20;
/// A walk works this long between two rests.
const TURN: Duration = Duration::from_micros(500);
/// While the waste is near the threshold, a walk takes this part of `active-defrag-cycle-max`.
const CALM_DIVISOR: u32 = 3;
/// Waste may be of a kind that no move mends, such as buffers. So a round that gains little is followed by
/// a pause, which doubles up to this. More waste ends it.
const MAX_PAUSE: Duration = Duration::from_secs(600);

/// Dropping it ends the thread.
pub struct Keeper(Option<(Sender<()>, thread::JoinHandle<()>)>);

impl Keeper {
    pub fn start(engine: Arc<Engine>) -> io::Result<Self> {
        let (stop, stopped) = bounded(0);
        let mut work = Work {
            engine,
            stopped,
            empty_bytes: resident_bytes().unwrap_or(0),
            last_waste: 0,
            purged: (Instant::now(), 0),
        };
        let thread =
            thread::Builder::new().name("memory".to_owned()).spawn(move || _ = work.run())?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Its methods return `None` once it is to stop.
struct Work {
    engine: Arc<Engine>,
    stopped: Receiver<()>,
    /// What was resident before there was any data.
    empty_bytes: usize,
    /// It is measured every so often.
    last_waste: usize,
    /// When, and the waste that was left.
    purged: (Instant, usize),
}

/// How things stood after a round that gained little.
struct Lull {
    since: Instant,
    pause: Duration,
    waste: usize,
    used: usize,
}

impl Work {
    fn run(&mut self) -> Option<()> {
        let mut lull = None::<Lull>;
        loop {
            self.rest(TICK)?;
            let (waste, used) = (self.last_waste, self.engine.keyspace.used_memory());
            let Some(threshold) = self.threshold().filter(|&threshold| waste >= threshold) else {
                lull = None;
                continue;
            };
            let is_due = |it: &Lull| {
                waste >= it.waste + threshold / 4
                    || (used != it.used && it.since.elapsed() >= it.pause)
            };
            if !lull.as_ref().is_none_or(is_due) {
                continue;
            }
            self.engine.defrag.is_running.store(true, Relaxed);
            let outcome = self.round(threshold / 4);
            self.engine.defrag.is_running.store(false, Relaxed);
            outcome?;
            self.purge();
            let pause = lull.map_or(TICK, |it| it.pause * 2).min(MAX_PAUSE);
            let (since, left) = (Instant::now(), self.last_waste);
            lull =
                (left + threshold / 4 > waste).then_some(Lull { since, pause, waste: left, used });
        }
    }

    /// Counts the blocks of each page, and then empties the sparse pages if they have `min_bytes` free.
    fn round(&mut self, min_bytes: usize) -> Option<()> {
        let mut pages = Pages::default();
        self.walk(&mut pages)?;
        if pages.start_moving() >= min_bytes {
            self.walk(&mut pages)?;
        }
        Some(())
    }

    /// It ends early if `activedefrag` is turned off.
    fn walk(&mut self, pages: &mut Pages) -> Option<()> {
        let (mut walk, mut stride) = (BlockWalk::new(), Stride::Taken);
        while stride != Stride::Last
            && let config = self.engine.settings.current().defrag
            && config.is_on
        {
            let started = Instant::now();
            loop {
                stride = walk.step(&self.engine.keyspace, pages);
                if stride != Stride::Taken || started.elapsed() >= TURN {
                    break;
                }
            }
            let (worked, stats) = (started.elapsed(), &self.engine.defrag);
            let (moved, kept) = pages.take_counts();
            stats.moved_blocks.fetch_add(moved, Relaxed);
            stats.kept_blocks.fetch_add(kept, Relaxed);
            stats.micros.fetch_add(worked.as_micros() as u64, Relaxed);
            let is_urgent = self.threshold().is_some_and(|it| self.last_waste > it + it / 4);
            let percent = config.max_cpu_percent.div_ceil(if is_urgent { 1 } else { CALM_DIVISOR });
            self.rest((worked * (100 - percent) / percent).max(TURN / 8))?;
        }
        Some(())
    }

    /// Also purges, if that is due.
    fn rest(&mut self, time: Duration) -> Option<()> {
        (self.stopped.recv_timeout(time) == Err(RecvTimeoutError::Timeout)).then_some(())?;
        let (since, left) = (self.purged.0.elapsed(), self.purged.1);
        let slack = MIN_PURGED_BYTES.max(self.engine.keyspace.used_memory() / 64);
        if since >= TICK / 4 {
            self.last_waste = self.waste();
        }
        if since >= PURGE_INTERVAL || self.last_waste > left + slack {
            self.purge();
        }
        Some(())
    }

    fn purge(&mut self) {
        allocator::purge();
        self.last_waste = self.waste();
        self.purged = (Instant::now(), self.last_waste);
    }

    /// All that has become resident and is not data.
    fn waste(&self) -> usize {
        resident_bytes()
            .unwrap_or(0)
            .saturating_sub(self.empty_bytes + self.engine.keyspace.used_memory())
    }

    /// The waste from which data is moved, if it ever is.
    fn threshold(&self) -> Option<usize> {
        let config = self.engine.settings.current().defrag;
        let share = self.engine.keyspace.used_memory() / 100 * config.min_waste_percent;
        config.is_on.then_some(config.min_waste_bytes.max(share))
    }
}
