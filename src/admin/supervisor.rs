//! What other threads know of the scripts that are slow, and how they stop one. It needs no stripe's
//! lock, nor Lua's. A script that ends quickly never comes here.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use parking_lot::Mutex;

use crate::{
    keyspace::{Conditions, Keyspace},
    resp::OwnedArgs,
    spec::{Error, Result},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScriptKind {
    Script,
    Function,
}

pub struct Supervisor {
    keyspace: Arc<Keyspace>,
    /// By the id of the client.
    slow: Mutex<BTreeMap<u64, SlowScript>>,
    /// How many shutdowns that will not save are waiting for the locks.
    shutdowns: AtomicUsize,
}

#[derive(Clone)]
pub struct SlowScript {
    pub kind: ScriptKind,
    pub name: String,
    pub command: Arc<OwnedArgs>,
    pub started: Instant,
    /// Of these two, only the first to come is ever set.
    pub has_written: bool,
    pub is_killed: bool,
    /// For a stripe that another holds.
    pub is_waiting: bool,
    /// It has run for longer than `busy-reply-threshold`.
    pub is_busy: bool,
}

/// While it lives, a script that keeps the server busy is ended, even if it has written.
pub struct Abandoning<'a>(&'a Supervisor);

impl Drop for Abandoning<'_> {
    fn drop(&mut self) {
        self.0.shutdowns.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Supervisor {
    pub fn new(keyspace: Arc<Keyspace>) -> Self {
        Self { keyspace, slow: Mutex::default(), shutdowns: AtomicUsize::new(0) }
    }

    pub fn add(&self, client: u64, script: SlowScript) {
        self.slow.lock().insert(client, script);
    }

    /// The server is busy while any script is.
    pub fn update<R>(&self, client: u64, change: impl FnOnce(&mut SlowScript) -> R) -> R {
        let mut slow = self.slow.lock();
        let result = change(slow.get_mut(&client).expect("a slow script has been added"));
        self.keyspace.conditions.set(Conditions::BUSY, slow.values().any(|it| it.is_busy));
        result
    }

    pub fn remove(&self, client: u64) {
        self.update(client, |script| script.is_busy = false);
        self.slow.lock().remove(&client);
    }

    /// The function that is running, since only one does at a time, or else any script.
    pub fn foremost(&self) -> Option<SlowScript> {
        self.slow.lock().values().max_by_key(|it| it.kind == ScriptKind::Function).cloned()
    }

    /// Ends the one that has run for longest, of those that it can. One that only waits for another is
    /// spared.
    pub fn kill(&self, kind: ScriptKind) -> Result {
        let mut slow = self.slow.lock();
        let all_wait = slow.values().all(|it| it.is_waiting);
        let suspects = slow.values_mut().filter(|it| all_wait || !it.is_waiting);
        match suspects.min_by_key(|it| (it.has_written, it.kind != kind, it.is_killed, it.started))
        {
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
