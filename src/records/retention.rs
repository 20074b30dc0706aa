//! Removes the records that are past their limits.

use std::time::Duration;

use serde_json::json;

use crate::config::RecordsConfig;
use crate::store::{Act, Store, now};

const INTERVAL: Duration = Duration::from_secs(600);
const DAY_MILLISECONDS: i64 = 86_400_000;

/// Never returns.
pub(crate) async fn keep_limits(store: Store, limits: RecordsConfig) {
    loop {
        if let Err(error) = expire(&store, limits).await {
            tracing::error!("cannot remove old records: {error:#}");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn expire(store: &Store, limits: RecordsConfig) -> anyhow::Result<()> {
    let [keep, keep_audio] =
        [limits.keep_days, limits.keep_audio_days].map(|days| now() - i64::from(days) * DAY_MILLISECONDS);
    let excess = store.audio_bytes().await? - i64::from(limits.max_audio_megabytes) * 1_000_000;
    let (mut bytes, mut talkbursts) = (0, 0);
    while let freed @ 1.. = store.expire_audio(keep.max(keep_audio), excess - bytes).await? {
        bytes += freed;
    }
    while let removed @ 1.. = store.expire_talkbursts(keep).await? {
        talkbursts += removed;
    }
    if excess > 0 {
        tracing::warn!("the audio is at records.max_audio_megabytes, so the oldest has been removed");
    }
    if bytes > 0 || talkbursts > 0 {
        store
            .audit(&Act::local(
                "(server)",
                "records.expire",
                "",
                json!({ "talkbursts": talkbursts, "audio_bytes": bytes }),
            ))
            .await?;
    }
    Ok(())
}
