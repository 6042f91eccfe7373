//! Numbers as people write and read them.

use std::fmt::{self, Display, Formatter};

use indicatif::HumanCount;

/// With the units of a server's settings: `k` is 1000 and `kb` 1024.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let bytes = crate::config::parse_memory(text.as_bytes(), 0..=usize::MAX);
    bytes.map(|bytes| bytes as u64).map_err(|_| "expected bytes, such as 500, 64kb or 10mb")
}

/// A number of keys, with the noun.
pub struct Keys(pub u64);

impl Display for Keys {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{} key{}", HumanCount(self.0), if self.0 == 1 { "" } else { "s" })
    }
}

pub fn count(count: u64) -> String {
    HumanCount(count).to_string()
}

pub fn bytes(bytes: u64) -> String {
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / 1024_f64.powi(power as i32))
        }
    }
}

/// From 0 to 1.
pub fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// It says 0% only of nothing, and 100% only of all.
pub fn percent(part: u64, whole: u64) -> String {
    match 100.0 * share(part, whole) {
        _ if part == 0 => "0%".to_owned(),
        _ if part == whole => "100%".to_owned(),
        ..0.1 => "<0.1%".to_owned(),
        99.9.. => ">99.9%".to_owned(),
        percent => format!("{percent:.1}%"),
    }
}

pub fn ttl(millis: Option<u64>) -> String {
    match millis.map(|millis| millis.div_ceil(1000)) {
        None => "never".to_owned(),
        Some(seconds @ ..120) => format!("{seconds} s"),
        Some(seconds @ ..7200) => format!("{} min", seconds / 60),
        Some(seconds @ ..172_800) => format!("{} h", seconds / 3600),
        Some(seconds) => format!("{} d", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_well_at_their_edges() {
        assert_eq!([0, 1023, 1536, u64::MAX].map(bytes), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
        let percents = [0, 1, 5000, 9999, 10_000].map(|part| percent(part, 10_000));
        assert_eq!(percents, ["0%", "<0.1%", "50.0%", ">99.9%", "100%"]);
        assert_eq!([None, Some(1), Some(7_200_000)].map(ttl), ["never", "1 s", "2 h"]);
    }
}
