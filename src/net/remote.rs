//! How other threads reach the service, which the control thread owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::anyhow;
use service::Service;
use service::fleet::{Changes, Fleet};
use tokio::sync::{mpsc, oneshot};

use super::control::Control;

const QUEUE: usize = 64;

pub(super) type Errand = Box<dyn FnOnce(&mut Control) + Send>;

#[derive(Clone)]
pub(crate) struct Remote(mpsc::Sender<Errand>);

impl Remote {
    pub(super) fn new() -> (Self, mpsc::Receiver<Errand>) {
        let (errands, receiver) = mpsc::channel(QUEUE);
        (Self(errands), receiver)
    }

    /// Calls wait meanwhile, so it must be quick.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        ask: impl FnOnce(&mut Service, Instant) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.run(|control| ask(&mut control.service, Instant::now())).await
    }

    /// `blueprint` is for a capture.
    pub(crate) async fn set_fleet(
        &self,
        fleet: Arc<Fleet>,
        changes: Changes,
        blueprint: Option<String>,
    ) -> anyhow::Result<()> {
        let captured = blueprint.map(|blueprint| (blueprint, fleet.identities.clone()));
        let errand = move |control: &mut Control| {
            control
                .tap
                .iter()
                .zip(captured)
                .for_each(|(tap, (blueprint, identities))| tap.follow_fleet(blueprint, identities));
            control.service.set_fleet(Instant::now(), fleet, &changes);
            changes
        };
        self.run(errand).await.map(drop)
    }

    /// With the time until which each user is traced.
    pub(crate) async fn traces<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut BTreeMap<String, Instant>) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.run(|control| act(&mut control.wire.traces)).await
    }

    /// Ends every call. The service can still be asked.
    pub(crate) async fn end_calls(&self) -> anyhow::Result<()> {
        self.run(Control::end_calls).await
    }

    /// It answers once what follows from the errand has been passed on.
    async fn run<T: Send + 'static>(
        &self,
        errand: impl FnOnce(&mut Control) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (answer, answered) = oneshot::channel();
        let errand = move |control: &mut Control| {
            let result = errand(control);
            control.flush();
            let _ = answer.send(result);
        };
        let _ = self.0.send(Box::new(errand)).await;
        answered.await.map_err(|_| anyhow!("the server is stopping"))
    }
}
