//! Keeping an event loop going while a script holds its thread.

use std::sync::{
    atomic::{AtomicU64, Ordering::SeqCst},
    mpsc,
};

use tokio::runtime::{Handle, RuntimeFlavor};

/// Hands this thread's event loop to another thread, so that the running command may go on for long
/// while the loop's other clients are answered. Off an event loop it does nothing.
pub fn step_aside() {
    static ATTEMPTS: AtomicU64 = AtomicU64::new(0);

    let Ok(event_loop) = Handle::try_current() else { return };
    while event_loop.runtime_flavor() == RuntimeFlavor::MultiThread {
        let attempt = ATTEMPTS.fetch_add(1, SeqCst) + 1;
        // Leaving `block_in_place` takes the loop back, unless another thread is running it.
        let (running, is_running) = mpsc::channel();
        tokio::task::block_in_place(|| {
            event_loop.spawn(async move { running.send(()) });
            let _ = is_running.recv();
        });
        // That thread may by now be stepping aside for a script of its own, and have left the loop to this one.
        if ATTEMPTS.load(SeqCst) == attempt {
            return;
        }
    }
}
