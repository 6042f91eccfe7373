//! Keeping an event loop going while a script holds its thread.

use std::sync::mpsc;

use tokio::runtime::{Handle, RuntimeFlavor};

/// Hands this thread's event loop to another thread, so that the running command may go on for long
/// while the loop's other clients are answered. Off an event loop it does nothing.
pub fn step_aside() {
    let Ok(event_loop) = Handle::try_current() else { return };
    if event_loop.runtime_flavor() == RuntimeFlavor::MultiThread {
        // Leaving `block_in_place` would take the loop back, unless the other thread runs it by then.
        let (running, is_running) = mpsc::channel();
        tokio::task::block_in_place(|| {
            event_loop.spawn(async move { running.send(()) });
            let _ = is_running.recv();
        });
    }
}
