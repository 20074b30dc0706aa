//! Whether each outside system answers, for the log, the metrics and the console.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;
use tracing::{info, warn};

#[derive(Default)]
pub(crate) struct Peers(Mutex<Vec<PeerHealth>>);

#[derive(Clone)]
pub(crate) struct PeerHealth(Arc<Mutex<PeerView>>);

#[derive(Clone, Serialize)]
pub(crate) struct PeerView {
    pub kind: &'static str,
    pub name: String,
    pub address: String,
    pub up: bool,
    pub problem: Option<String>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Peers {
    pub(crate) fn add(&self, kind: &'static str, name: &str, address: &str) -> PeerHealth {
        let view = PeerView { kind, name: name.into(), address: address.into(), up: false, problem: None };
        let health = PeerHealth(Arc::new(Mutex::new(view)));
        lock(&self.0).push(health.clone());
        health
    }

    pub(crate) fn views(&self) -> Vec<PeerView> {
        lock(&self.0).iter().map(|peer| lock(&peer.0).clone()).collect()
    }
}

impl PeerHealth {
    pub(crate) fn is_up(&self) -> bool {
        lock(&self.0).up
    }

    /// Only a change is logged.
    pub(crate) fn set(&self, state: Result<(), &anyhow::Error>) {
        let (mut view, problem) = (lock(&self.0), state.err().map(|error| format!("{error:#}")));
        let PeerView { kind, name, address, .. } = &*view;
        match &problem {
            None if !view.up => info!(kind, name, address, "a peer is up"),
            Some(cause) if problem != view.problem => warn!(kind, name, address, cause, "a peer is down"),
            _ => {}
        }
        (view.up, view.problem) = (problem.is_none(), problem);
    }
}
