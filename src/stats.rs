//! Counts of the work that the event loops do.
//!
//! Each loop writes only its own [`LoopStats`], with plain stores. Readers add the loops up.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use crossbeam::utils::CachePadded;
use parking_lot::{Mutex, RwLock};

/// The upper bounds of a latency histogram's buckets. One more bucket takes the rest.
pub const BUCKET_MICROS: [u64; 18] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    500_000, 1_000_000, 2_500_000, 10_000_000,
];

/// A count that only one thread adds to.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Ordering::Relaxed);
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub struct Histogram {
    nanos: Counter,
    buckets: [Counter; BUCKET_MICROS.len() + 1],
}

impl Histogram {
    #[inline]
    pub fn record(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        self.nanos.add(nanos);
        self.buckets[BUCKET_MICROS.iter().take_while(|&&bound| bound * 1000 < nanos).count()]
            .add(1);
    }

    pub fn latency(&self) -> Latency {
        Latency::sum([self].into_iter())
    }
}

#[derive(Default)]
pub struct CommandStats {
    pub latency: Histogram,
    /// Calls that ran and ended in an error.
    pub failed: Counter,
    /// Calls that were refused before they ran.
    pub rejected: Counter,
    pub scan: ScanStats,
}

#[derive(Default)]
pub struct ScanStats {
    pub examined: Counter,
    pub returned: Counter,
    pub empty_pages: Counter,
    pub completed: Counter,
}

/// Aligned so that no two loops write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct LoopStats {
    /// Which loop these are of.
    pub index: usize,
    /// By the command's index in the table.
    pub commands: Box<[CachePadded<CommandStats>]>,
    pub error_replies: Counter,
    /// By their first word.
    errors: Mutex<BTreeMap<String, u64>>,
    /// Clients dropped for `client-output-buffer-limit`.
    pub overflows: Counter,
    pub moved_redirects: Counter,
    pub ask_redirects: Counter,
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    pub proved_scripts: Counter,
    pub open_scripts: Counter,
}

impl LoopStats {
    fn new(index: usize, commands: usize) -> Arc<Self> {
        let commands = (0..commands).map(|_| CachePadded::default()).collect();
        Arc::new(Self { index, commands, ..Self::default() })
    }

    pub fn count_error(&self, message: &str) {
        /// Scripts can make up any number of codes, of any length.
        const MAX_CODES: usize = 128;
        const MAX_CODE_BYTES: usize = 32;

        self.error_replies.add(1);
        let is_code = |word: &&str| {
            word.len() <= MAX_CODE_BYTES
                && word.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
        };
        let code = message.split_once(' ').map(|(word, _)| word).filter(is_code).unwrap_or("ERR");
        let mut errors = self.errors.lock();
        if errors.len() < MAX_CODES || errors.contains_key(code) {
            *errors.entry(code.to_owned()).or_default() += 1;
        }
    }
}

pub struct Stats {
    /// Those of each loop, and then the spares.
    all: RwLock<Vec<Arc<LoopStats>>>,
    loops: usize,
    commands: usize,
    /// By command, as of the last CONFIG RESETSTAT. The counters themselves never go back.
    latency_at_reset: Mutex<Vec<Latency>>,
}

/// A histogram summed over the loops.
pub struct Latency {
    pub total: Duration,
    /// Each bucket includes those before it, so the last is the number of calls.
    pub cumulative: [u64; BUCKET_MICROS.len() + 1],
}

impl Latency {
    fn sum<'a>(parts: impl Iterator<Item = &'a Histogram> + Clone) -> Self {
        let mut calls = 0;
        Self {
            total: Duration::from_nanos(parts.clone().map(|part| part.nanos.get()).sum()),
            cumulative: std::array::from_fn(|bucket| {
                calls += parts.clone().map(|part| part.buckets[bucket].get()).sum::<u64>();
                calls
            }),
        }
    }

    /// The upper bound of the bucket that holds that share of the calls, in microseconds.
    pub fn percentile(&self, percent: f64) -> u64 {
        let below = self
            .cumulative
            .iter()
            .filter(|&&calls| (calls as f64) < self.calls() as f64 * percent / 100.0);
        BUCKET_MICROS[below.count().min(BUCKET_MICROS.len() - 1)]
    }

    pub fn calls(&self) -> u64 {
        self.cumulative[BUCKET_MICROS.len()]
    }
}

impl Stats {
    pub fn new(loops: usize, commands: usize) -> Self {
        let all = RwLock::new((0..loops).map(|index| LoopStats::new(index, commands)).collect());
        Self { all, loops, commands, latency_at_reset: Mutex::default() }
    }

    pub fn of_loop(&self, index: usize) -> Arc<LoopStats> {
        self.all.read()[index].clone()
    }

    /// Counts that nobody else has, for a thread that runs beside that loop. They count in the sums,
    /// and are lent again once they are dropped.
    pub fn spare(&self, index: usize) -> Arc<LoopStats> {
        let mut all = self.all.write();
        let is_free =
            |it: &mut Arc<LoopStats>| Arc::get_mut(it).is_some_and(|it| it.index == index);
        let at = all[self.loops..].iter_mut().position(is_free).map(|at| self.loops + at);
        all.extend(at.is_none().then(|| LoopStats::new(index, self.commands)));
        all[at.unwrap_or(all.len() - 1)].clone()
    }

    pub fn sum(&self, counter: impl Fn(&LoopStats) -> &Counter) -> u64 {
        self.all.read().iter().map(|stats| counter(stats).get()).sum()
    }

    pub fn errors(&self) -> BTreeMap<String, u64> {
        let mut total = BTreeMap::new();
        for (code, count) in self.all.read().iter().flat_map(|stats| stats.errors.lock().clone()) {
            *total.entry(code).or_default() += count;
        }
        total
    }

    pub fn reset(&self) {
        *self.latency_at_reset.lock() = (0..self.commands).map(|it| self.latency(it)).collect();
        self.all.read().iter().for_each(|stats| stats.errors.lock().clear());
    }

    pub fn latency_since_reset(&self, command: usize) -> Latency {
        let (at_reset, mut latency) = (self.latency_at_reset.lock(), self.latency(command));
        if let Some(earlier) = at_reset.get(command) {
            latency.total = latency.total.saturating_sub(earlier.total);
            let buckets = latency.cumulative.iter_mut().zip(earlier.cumulative);
            buckets.for_each(|(calls, earlier)| *calls = calls.saturating_sub(earlier));
        }
        latency
    }

    pub fn latency(&self, command: usize) -> Latency {
        Latency::sum(self.all.read().iter().map(|stats| &stats.commands[command].latency))
    }
}

/// The work of `activedefrag`.
#[derive(Default)]
pub struct DefragStats {
    pub is_running: AtomicBool,
    pub moved_blocks: AtomicU64,
    pub kept_blocks: AtomicU64,
    pub micros: AtomicU64,
}

/// What INFO remembers between calls.
#[derive(Default)]
pub struct Gauges {
    /// By name, its counters as of the last CONFIG RESETSTAT.
    pub at_reset: BTreeMap<String, u64>,
    pub peak_memory: usize,
    /// Commands, bytes read and bytes written, in each second.
    pub rates: [f64; 3],
    last_sample: Option<(Instant, [u64; 3])>,
}

impl Gauges {
    pub fn sample(&mut self, totals: [u64; 3], memory: usize) {
        self.peak_memory = self.peak_memory.max(memory);
        if let Some((then, earlier)) = self.last_sample.replace((Instant::now(), totals)) {
            self.rates = [0, 1, 2]
                .map(|it| (totals[it] - earlier[it]) as f64 / then.elapsed().as_secs_f64());
        }
    }
}

/// The seconds that the process has run for itself and in the kernel, where the system tells.
#[cfg(target_os = "linux")]
pub fn cpu_seconds() -> Option<[f64; 2]> {
    let line = std::fs::read_to_string("/proc/self/stat").ok()?;
    let mut ticks =
        line.rsplit_once(") ")?.1.split(' ').skip(11).map(|field| field.parse::<f64>().ok());
    Some(
        [ticks.next()??, ticks.next()??]
            .map(|ticks| ticks / rustix::param::clock_ticks_per_second() as f64),
    )
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_seconds() -> Option<[f64; 2]> {
    use nix::sys::{resource, time::TimeValLike};
    let usage = resource::getrusage(resource::UsageWho::RUSAGE_SELF).ok()?;
    Some([usage.user_time(), usage.system_time()].map(|time| time.num_microseconds() as f64 / 1e6))
}

/// The process's memory that is in RAM, in bytes, where the system tells.
pub fn resident_bytes() -> Option<usize> {
    memory_stats::memory_stats().map(|memory| memory.physical_mem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latency_is_summed_over_loops_into_buckets_that_include_their_bound() {
        let stats = Stats::new(2, 1);
        for (index, nanos) in [(0, 10_000), (1, 10_001), (1, 11_000_000_000)] {
            stats.of_loop(index).commands[0].latency.record(Duration::from_nanos(nanos));
        }
        let latency = stats.latency(0);
        assert_eq!(latency.total, Duration::from_nanos(11_000_020_001));
        assert_eq!((&latency.cumulative[..3], latency.calls()), (&[1, 2, 2][..], 3));
    }
}
