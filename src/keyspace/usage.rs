//! When a key was last used, and how often it is.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use crate::{
    clock::Timestamp,
    config::{MemoryConfig, Ranking},
    rdb::Heat,
};

/// The times wrap after 194 days, as Redis's do.
const SECONDS_MASK: u32 = (1 << 24) - 1;
/// A new key starts with this frequency, so that it is not the first to be evicted.
const FIRST_FREQUENCY: u8 = 5;

/// The second of the last use in 24 bits, and then a logarithmic count of uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Usage(pub [u8; 4]);

impl Usage {
    /// Whether the key has been used since it was made. Under LFU it says no more than the count does.
    #[inline]
    pub fn is_repeated(self) -> bool {
        self.0[3] > FIRST_FREQUENCY
    }

    #[inline]
    fn new(second: u32, frequency: u8) -> Self {
        let [a, b, c, _] = second.to_le_bytes();
        Self([a, b, c, frequency])
    }
}

/// The time that usages go by. It is as coarse as upkeep's rounds, which spares each command a look at
/// the clock, and never goes backwards.
pub struct Uptime {
    seconds: AtomicU64,
    /// The clock's time at the last tick, and the milliseconds up to then.
    last_tick: CachePadded<Mutex<(Timestamp, u64)>>,
}

impl Uptime {
    pub fn new(now: Timestamp) -> Self {
        Self { seconds: AtomicU64::new(0), last_tick: Mutex::new((now, 0)).into() }
    }

    /// The clock is read under the lock, so that one thread's older reading never follows another's.
    pub fn tick(&self, now: impl FnOnce() -> Timestamp) -> Timestamp {
        let (last, millis) = &mut *self.last_tick.lock();
        let now = now();
        *millis += u64::try_from(now.0 - std::mem::replace(last, now).0).unwrap_or(0);
        if self.seconds() != *millis / 1000 {
            self.seconds.store(*millis / 1000, Ordering::Relaxed);
        }
        now
    }

    #[inline]
    fn seconds(&self) -> u64 {
        self.seconds.load(Ordering::Relaxed)
    }
}

/// Stamps and reads usages.
pub struct Meter {
    pub config: MemoryConfig,
    uptime: Arc<Uptime>,
}

impl Meter {
    pub fn new(uptime: Arc<Uptime>) -> Self {
        Self { config: MemoryConfig::default(), uptime }
    }

    #[inline]
    pub fn fresh(&self) -> Usage {
        Usage::new(self.second(), FIRST_FREQUENCY)
    }

    #[inline(always)]
    pub fn after_use(&self, usage: Usage) -> Usage {
        match self.config.policy.ranking() {
            Some(Ranking::Frequency) => self.after_counted_use(usage),
            _ => Usage::new(self.second(), usage.0[3].max(FIRST_FREQUENCY + 1)),
        }
    }

    fn after_counted_use(&self, usage: Usage) -> Usage {
        let frequency = self.frequency(usage);
        let odds = u64::from(frequency.saturating_sub(FIRST_FREQUENCY))
            * u64::from(self.config.lfu_log_factor);
        Usage::new(self.second(), frequency.saturating_add((fastrand::u64(..=odds) == 0).into()))
    }

    #[inline]
    pub fn idle_seconds(&self, usage: Usage) -> u32 {
        self.second().wrapping_sub(u32::from_le_bytes(usage.0)) & SECONDS_MASK
    }

    /// It loses one for each period of decay that has begun since the last use.
    pub fn frequency(&self, usage: Usage) -> u8 {
        let period = u64::from(self.config.lfu_decay_minutes) * 60;
        // The offset keeps the time of a key that was loaded as idle from being negative.
        let now = self.uptime.seconds() + u64::from(SECONDS_MASK) * period;
        let periods = |second: u64| second.checked_div(period).unwrap_or(0);
        let lost = periods(now) - periods(now.saturating_sub(self.idle_seconds(usage).into()));
        usage.0[3].saturating_sub(lost.try_into().unwrap_or(u8::MAX))
    }

    /// What a snapshot keeps: that which the policy goes by.
    #[inline]
    pub fn heat(&self, usage: Usage) -> Option<Heat> {
        match self.config.policy.ranking()? {
            Ranking::Recency => Some(Heat::IdleSeconds(self.idle_seconds(usage).into())),
            Ranking::Frequency => Some(Heat::Frequency(self.frequency(usage))),
            Ranking::Chance | Ranking::Deadline => None,
        }
    }

    pub fn usage(&self, heat: Heat) -> Usage {
        match heat {
            Heat::Frequency(frequency) => Usage::new(self.second(), frequency),
            Heat::IdleSeconds(idle) => {
                // Half of the range is left for the key to grow older in.
                let idle = idle.min((SECONDS_MASK / 2).into()) as u32;
                Usage::new(self.second().wrapping_sub(idle), FIRST_FREQUENCY)
            }
        }
    }

    #[inline]
    fn second(&self) -> u32 {
        self.uptime.seconds() as u32
    }
}
