//! CLIENT PAUSE.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::keyspace::{Conditions, Keyspace};

#[derive(Clone, Copy)]
pub enum Paused {
    Writes,
    All,
}

/// When each kind of pause ends.
#[derive(Default)]
pub struct Pause(Mutex<[Option<Instant>; 2]>);

const CONDITIONS: [Conditions; 2] = [Conditions::WRITES_PAUSED, Conditions::ALL_PAUSED];

impl Pause {
    /// Every stripe is locked. A pause that would end later stays as it is.
    pub fn begin(self: &Arc<Self>, keyspace: &Arc<Keyspace>, paused: Paused, duration: Duration) {
        let (end, ends) = (Instant::now() + duration, &mut *self.0.lock());
        ends[paused as usize] = ends[paused as usize].max(Some(end));
        keyspace.conditions.set(CONDITIONS[paused as usize], true);
        let (pause, keyspace) = (self.clone(), keyspace.clone());
        tokio::spawn(async move {
            let is_over = |it: Conditions| !it.contains(CONDITIONS[paused as usize]);
            let _ = tokio::time::timeout_at(end, keyspace.conditions.wait_until(is_over)).await;
            pause.end_if(&keyspace, |end| end <= Instant::now());
        });
    }

    pub fn end(&self, keyspace: &Keyspace) {
        self.end_if(keyspace, |_| true);
    }

    fn end_if(&self, keyspace: &Keyspace, is_due: impl Fn(Instant) -> bool) {
        for (end, condition) in self.0.lock().iter_mut().zip(CONDITIONS) {
            if end.take_if(|end| is_due(*end)).is_some() {
                keyspace.conditions.set(condition, false);
            }
        }
    }
}
