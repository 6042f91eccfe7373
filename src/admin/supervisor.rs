//! What other threads know of a script that is slow, and how they stop it. It needs no shard's lock,
//! nor Lua's. A script that ends quickly never comes here.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Instant,
};

use parking_lot::{Mutex, MutexGuard};

use crate::{
    resp::OwnedArgs,
    spec::{Error, Result},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScriptKind {
    Script,
    Function,
}

#[derive(Default)]
pub struct Supervisor {
    slow: Mutex<Option<SlowScript>>,
    /// How many shutdowns that will not save are waiting for the shards.
    shutdowns: AtomicUsize,
}

pub struct SlowScript {
    pub kind: ScriptKind,
    pub name: String,
    pub command: OwnedArgs,
    pub started: Instant,
    /// Of these two, only the first to come is ever set.
    pub has_written: bool,
    pub is_killed: bool,
}

/// While it lives, a script that keeps the server busy is ended, even if it has written.
pub struct Abandoning<'a>(&'a Supervisor);

impl Drop for Abandoning<'_> {
    fn drop(&mut self) {
        self.0.shutdowns.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Supervisor {
    pub fn slow(&self) -> MutexGuard<'_, Option<SlowScript>> {
        self.slow.lock()
    }

    pub fn kill(&self, kind: ScriptKind) -> Result {
        match &mut *self.slow() {
            None => Err(Error::NotBusy),
            Some(script) if script.has_written => Err(Error::Unkillable),
            Some(script) if script.kind != kind => Err(Error::Busy),
            Some(script) => {
                script.is_killed = true;
                Ok(())
            }
        }
    }

    pub fn abandon_scripts(&self) -> Abandoning<'_> {
        self.shutdowns.fetch_add(1, Ordering::Relaxed);
        Abandoning(self)
    }

    pub fn is_abandoning(&self) -> bool {
        self.shutdowns.load(Ordering::Relaxed) > 0
    }
}
