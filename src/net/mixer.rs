//! A codec thread: one plane's mixer, which that plane never waits for.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use media::mixer::{Job, Mixed, Mixer};
use mio::Waker;

use crate::observe::PlaneMetrics;

/// How many jobs, and how many results, can wait. Past that, audio is dropped.
const MAX_WAITING: usize = 16_384;

/// The media thread's end. The codec thread stops when it is dropped.
pub(super) struct MixerHandle {
    jobs: mpsc::Sender<Job>,
    waiting: Arc<AtomicUsize>,
    results: mpsc::Receiver<Mixed>,
    metrics: Arc<PlaneMetrics>,
}

impl MixerHandle {
    pub(super) fn push(&self, job: Job) {
        if job.is_audio() && self.waiting.load(Relaxed) >= MAX_WAITING {
            return self.metrics.count_mixer_drop();
        }
        self.waiting.fetch_add(1, Relaxed);
        let _ = self.jobs.send(job);
    }

    pub(super) fn pop(&self) -> Option<Mixed> {
        self.results.try_recv().ok()
    }
}

pub(super) struct MixerThread {
    jobs: mpsc::Receiver<Job>,
    waiting: Arc<AtomicUsize>,
    results: mpsc::SyncSender<Mixed>,
    waker: Arc<Waker>,
    metrics: Arc<PlaneMetrics>,
}

impl MixerThread {
    pub(super) fn new(waker: Arc<Waker>, metrics: Arc<PlaneMetrics>) -> (Self, MixerHandle) {
        let ((job_sender, jobs), (results, result_receiver)) = (mpsc::channel(), mpsc::sync_channel(MAX_WAITING));
        let waiting = Arc::<AtomicUsize>::default();
        let handle = MixerHandle {
            jobs: job_sender,
            waiting: waiting.clone(),
            results: result_receiver,
            metrics: metrics.clone(),
        };
        (Self { jobs, waiting, results, waker, metrics }, handle)
    }

    pub(super) fn run(self) -> io::Result<()> {
        let mut mixer = Mixer::new(Instant::now());
        loop {
            let wait = mixer.poll_timeout().map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            let first = match self.jobs.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                outcome => outcome.ok(),
            };
            for job in first.into_iter().chain(self.jobs.try_iter().take(MAX_WAITING)) {
                self.waiting.fetch_sub(1, Relaxed);
                mixer.handle_job(Instant::now(), job);
            }
            mixer.handle_timeout(Instant::now());
            let mut has_news = false;
            while let Some(mixed) = mixer.poll_output() {
                has_news = true;
                if self.results.try_send(mixed).is_err() {
                    self.metrics.count_mixer_drop();
                }
            }
            if has_news {
                self.waker.wake()?;
                self.metrics.publish_encoded(mixer.encoded_frames());
            }
        }
    }
}
