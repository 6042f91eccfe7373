//! A thread that runs one event loop.
//!
//! The loops use epoll, not io_uring. For a request with no pipeline the kernel's time goes to TCP, not to
//! entering it: a bare server in C took 5% more processor time with io_uring.

use std::{io, sync::mpsc, thread, time::Duration};

use tokio::{runtime, sync::oneshot};

use crate::script;

/// Dropping it cancels the loop's tasks and waits for the thread. A task is cancelled only at an
/// `await`, where it holds no lock, so no command is left half done.
pub struct Worker {
    handle: runtime::Handle,
    running: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

impl Worker {
    /// The loop also ends by itself, with `end`.
    pub fn start(name: String, end: impl Future<Output = ()> + Send + 'static) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        Self::keep(runtime, name, end)
    }

    /// A loop that can move to another thread while a script holds the one that it was on.
    pub fn start_movable(
        name: String,
        end: impl Future<Output = ()> + Send + 'static,
    ) -> io::Result<Self> {
        let mut builder = runtime::Builder::new_multi_thread();
        builder.worker_threads(1).thread_name(&name).thread_stack_size(script::STACK_BYTES);
        Self::keep(builder.enable_all().build()?, format!("{name}-owner"), end)
    }

    fn keep(
        runtime: runtime::Runtime,
        name: String,
        end: impl Future<Output = ()> + Send + 'static,
    ) -> io::Result<Self> {
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        let run = async {
            tokio::select! {
                _ = stopped => {}
                () = end => {}
            }
        };
        let thread = thread::Builder::new().name(name).spawn(move || {
            runtime.block_on(run);
            // A lookup of a host name may hang for long.
            runtime.shutdown_timeout(Duration::from_secs(1));
        })?;
        Ok(Self { handle, running: Some((stop, thread)) })
    }

    pub fn handle(&self) -> &runtime::Handle {
        &self.handle
    }

    /// Blocks until the task is done. `None` if the loop ends first.
    pub fn run<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (done, result) = mpsc::channel();
        self.handle.spawn(async move { done.send(task.await) });
        result.recv().ok()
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
