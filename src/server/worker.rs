//! A thread that runs one event loop.

use std::{io, thread};

use tokio::{runtime, sync::oneshot};

/// Dropping it cancels the loop's tasks and waits for the thread. A task is cancelled only at an
/// `await`, where it holds no lock, so no command is left half done.
pub struct Worker {
    handle: runtime::Handle,
    running: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

impl Worker {
    pub fn start(name: String) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        let thread =
            thread::Builder::new().name(name).spawn(move || _ = runtime.block_on(stopped))?;
        Ok(Self { handle, running: Some((stop, thread)) })
    }

    pub fn handle(&self) -> &runtime::Handle {
        &self.handle
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
