//! The progress bar, which is drawn only if standard error is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{options::Part, units::Keys};
use crate::{cursor::Cursor, glob::Glob, slot::Slot};

const STEPS: u64 = 1 << 30;
const REDRAW: Duration = Duration::from_millis(200);
const TEMPLATE: &str = "{prefix} [{bar:24}] {percent:>3}%, {eta} left, {wide_msg}";

#[derive(Clone)]
pub struct Progress {
    pub bar: ProgressBar,
    /// The pattern names a `{tag}`, so the cursor crosses one slot only.
    is_in_one_slot: bool,
    part: Part,
}

impl Progress {
    pub fn new(title: &'static str, pattern: &[u8], part: Option<Part>, start: Cursor) -> Self {
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        let bar = ProgressBar::new(STEPS).with_style(style.progress_chars("=> "));
        let progress = Self {
            bar: bar.with_prefix(title).with_finish(ProgressFinish::AndClear),
            is_in_one_slot: Slot::of_prefix(Glob::new(pattern).prefix()).is_some(),
            part: part.unwrap_or(Part { index: 0, of: 1 }),
        };
        progress.show(start, 0);
        // What an earlier run did says nothing of this one's speed.
        progress.bar.reset_eta();
        if !progress.bar.is_hidden() {
            progress.bar.enable_steady_tick(REDRAW);
        }
        progress
    }

    pub fn show(&self, cursor: Cursor, keys: u64) {
        self.bar.set_position((self.share(cursor) * STEPS as f64) as u64);
        self.bar.set_message(Keys(keys).to_string());
    }

    pub fn show_retry(&self, reason: &str) {
        self.bar.set_message(format!("retrying after {reason}"));
    }

    fn share(&self, cursor: Cursor) -> f64 {
        if !self.is_in_one_slot {
            return cursor.share_of_keys();
        }
        (cursor.share_of_slot() * f64::from(self.part.of) - f64::from(self.part.index))
            .clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::position::Position;

    #[test]
    fn the_share_is_of_the_positions_that_the_scan_crosses() {
        let cursor = Cursor::at_key(Position::new(Slot::new(4096).unwrap(), 0xA000_0000));
        let share = |pattern: &[u8], part| Progress::new("", pattern, part, cursor).share(cursor);
        assert_eq!(share(b"*", None), 4096.625 / 16384.0);
        assert_eq!(share(b"{tag}*", None), 0.625);
        assert_eq!(share(b"{tag}*", Some(Part { index: 1, of: 2 })), 0.25);
    }
}
