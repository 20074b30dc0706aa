//! Threads for the arithmetic of keys. They run at a low priority, so that no call waits for them.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, LazyLock, Mutex};

use anyhow::Context;

const MAX_THREADS: usize = 4;

type Job = Box<dyn FnOnce() + Send>;

/// Whoever sends a job waits for it, which bounds the queue.
static JOBS: LazyLock<Sender<Job>> = LazyLock::new(|| {
    let (sender, receiver) = channel::<Job>();
    let receiver = Arc::new(Mutex::new(receiver));
    for _ in 0..threads() {
        let receiver = receiver.clone();
        let _ = std::thread::Builder::new().name("keys".into()).spawn(move || {
            #[cfg(target_os = "linux")]
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
            std::iter::from_fn(|| receiver.lock().ok()?.recv().ok()).for_each(|job| job());
        });
    }
    sender
});

pub(crate) fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS)
}

pub(crate) async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
    let (answer, answered) = tokio::sync::oneshot::channel();
    let _ = JOBS.send(Box::new(move || drop(answer.send(work()))));
    answered.await.context("the threads for keys have stopped")
}
