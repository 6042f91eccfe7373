//! Ctrl-C. It asks a walk to stop at the end of a page, and at any other time ends the process.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

/// Signals this close together are one. `timeout` sends its own to the process and then the group.
const ECHO: Duration = Duration::from_millis(500);

static IS_WATCHED: AtomicBool = AtomicBool::new(false);

pub fn install() -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    thread::Builder::new().name("signals".to_owned()).spawn(move || {
        while let Some(signal) = signals.forever().next() {
            if !IS_WATCHED.swap(false, Ordering::SeqCst) {
                let _ = emulate_default_handler(signal);
            }
            thread::sleep(ECHO);
            signals.pending().for_each(drop);
        }
    })?;
    Ok(())
}

/// Catches one signal while it lives.
pub struct Watch(());

impl Watch {
    pub fn start() -> Self {
        IS_WATCHED.store(true, Ordering::SeqCst);
        Self(())
    }

    pub fn has_fired(&self) -> bool {
        !IS_WATCHED.load(Ordering::SeqCst)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        IS_WATCHED.store(false, Ordering::SeqCst);
    }
}
