//! What a page's map shows. It is a task of its own, so that audio never waits for it.

use std::sync::Arc;
use std::time::Duration;

use service::AreaView;
use service::fleet::UserId;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::protocol::{Area, News};
use crate::admin::Admin;

const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

/// Answers each time that the page names the corners of its view.
pub(super) async fn serve(
    admin: Arc<Admin>,
    user: UserId,
    mut view: watch::Receiver<[[f64; 2]; 2]>,
    news: mpsc::Sender<News>,
) -> anyhow::Result<()> {
    let mut shown = None;
    while view.changed().await.is_ok() {
        let (corners, user) = (*view.borrow_and_update(), user.clone());
        let look = move |service: &mut service::Service, now| {
            (service.radios_on_map(now, &user, corners), service.areas_on_map(&user))
        };
        let ((radios, has_more), areas) = admin.remote.ask(look).await?;
        if shown.as_ref() != Some(&areas) {
            news.send(News::Areas(areas.iter().map(describe).collect())).await?;
            shown = Some(areas);
        }
        news.send(News::Map { radios, has_more }).await?;
        sleep(BETWEEN_LOOKS).await;
    }
    Ok(())
}

fn describe(view: &AreaView) -> Area {
    Area {
        id: view.id.to_string(),
        name: view.name.clone(),
        hazard_for: view.hazard_for.clone(),
        is_marked: view.marked_by.is_some(),
        regroup: view.regroup.clone(),
        outline: view.shape.outline(),
    }
}
