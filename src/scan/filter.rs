//! Which keys a scan is after.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{glob::Glob, keyspace::Item, value::Type};

/// All that narrows a scan of keys. It goes as it is to the other nodes of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filter {
    pub pattern: Vec<u8>,
    /// For a user who is limited to some keys: the name must also match one of these.
    pub permitted: Option<Vec<Vec<u8>>>,
    pub part: Part,
    pub wanted: Option<Type>,
    pub min_bytes: usize,
    pub min_length: usize,
    pub lifetime: Option<Lifetime>,
    pub min_idle_seconds: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lifetime {
    Volatile,
    Persistent,
}

impl Filter {
    pub fn matching(pattern: &[u8]) -> Self {
        Self {
            pattern: pattern.into(),
            permitted: None,
            part: Part::WHOLE,
            wanted: None,
            min_bytes: 0,
            min_length: 0,
            lifetime: None,
            min_idle_seconds: 0,
        }
    }

    /// The tests that a key may pass at one time and fail at another: all but those of its name.
    /// Each takes constant time.
    #[inline]
    pub fn admits(&self, item: &Item<'_>, idle_seconds: impl FnOnce() -> u32) -> bool {
        self.wanted.is_none_or(|wanted| wanted == item.value().type_of())
            && self
                .lifetime
                .is_none_or(|it| (it == Lifetime::Volatile) == item.deadline().is_some())
            && (self.min_length == 0 || item.value().length() >= self.min_length)
            && (self.min_bytes == 0 || item.size() >= self.min_bytes)
            && (self.min_idle_seconds == 0 || idle_seconds() as usize >= self.min_idle_seconds)
    }
}

/// [`Filter::permitted`], compiled.
pub struct Permitted(Option<Vec<Glob>>);

impl Permitted {
    pub fn new(patterns: Option<&[Vec<u8>]>) -> Self {
        Self(patterns.map(|patterns| patterns.iter().map(|pattern| Glob::new(pattern)).collect()))
    }

    #[inline]
    pub fn covers(&self, name: &[u8]) -> bool {
        self.0.as_ref().is_none_or(|patterns| patterns.iter().any(|pattern| pattern.matches(name)))
    }
}

/// The same range of hashes in every slot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Part {
    first: u32,
    last: u32,
}

impl Part {
    pub const WHOLE: Self = Self { first: 0, last: u32::MAX };

    /// One of `count` parts, which are numbered from 0.
    pub fn new(index: u32, count: u32) -> Option<Self> {
        let start = |index: u32| (u64::from(index) << u32::BITS) / u64::from(count);
        (index < count)
            .then(|| Self { first: start(index) as u32, last: (start(index + 1) - 1) as u32 })
    }

    pub fn hashes(self) -> RangeInclusive<u32> {
        self.first..=self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_even_and_leave_no_gap() {
        for count in [1, 2, 3, 7, 1000] {
            let mut next = 0;
            for part in (0..count).map(|index| Part::new(index, count).unwrap()) {
                assert_eq!(u64::from(part.first), next);
                next = u64::from(part.last) + 1;
                assert!((next - u64::from(part.first)).abs_diff((1 << 32) / u64::from(count)) <= 1);
            }
            assert_eq!(next, 1 << 32);
        }
        assert_eq!(Part::new(u32::MAX - 1, u32::MAX).unwrap().hashes(), u32::MAX - 1..=u32::MAX);
        assert!(Part::new(0, 0).is_none() && Part::new(3, 3).is_none());
    }
}
