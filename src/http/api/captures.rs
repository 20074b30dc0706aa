//! The capture of each call, as a file and as a ladder diagram.

use std::path::{Path, PathBuf};

use serde_json::json;
use tokio::task::block_in_place;

use super::call::{Answer, Call, download, ok};
use crate::admin::{Refusal, Right};
use crate::capture::CallFile;
use crate::replay;

/// It is read whole.
const MAX_BYTES: u64 = 256 << 20;

impl Call {
    /// A capture holds the whole fleet, and the keys to its call's audio.
    fn captures(&self) -> Result<(&Path, Vec<CallFile>), Refusal> {
        if self.caller.scope().is_some() || !self.caller.has(Right::Listen.name()) {
            return Err(Refusal::new(
                403,
                "captures need a token of the whole system, with the rights trace and listen",
            ));
        }
        let off = || Refusal::new(409, "calls are not captured; set mode = \"calls\" in [capture], and restart");
        let folder = self.admin.captures.as_deref().ok_or_else(off)?;
        Ok((folder, block_in_place(|| CallFile::list(folder)).map_err(anyhow::Error::from)?))
    }

    /// Nobody gets it unless the audit log has taken that.
    async fn open_capture(&self, action: &str) -> Result<PathBuf, Refusal> {
        let (folder, files) = self.captures()?;
        let path = folder.join(files.into_iter().find(|file| file.id == self.id).ok_or_else(Refusal::not_found)?.name);
        if path.metadata().map_err(anyhow::Error::from)?.len() > MAX_BYTES {
            return Err(Refusal::new(413, "this capture is over 256 MiB; take it from the server's data folder"));
        }
        self.admin.store.audit(&self.caller.act(action, &format!("captures/{}", self.id), json!({}))).await?;
        Ok(path)
    }
}

/// The newest first.
pub(super) async fn list(call: Call) -> Answer {
    let (folder, mut files) = call.captures()?;
    files.retain(|file| call.after().is_empty() || *file.name < *call.after());
    files.sort_by(|one, other| other.name.cmp(&one.name));
    call.page(files.into_iter().map(|CallFile { name, id, started, group }| {
        let bytes = folder.join(&name).metadata().map_or(0, |file| file.len());
        (name, json!({ "id": id, "started": started, "group": group, "bytes": bytes }))
    }))
}

pub(super) async fn file(call: Call) -> Answer {
    let (path, _turn) = (call.open_capture("capture.download").await?, super::HEAVY_WORK.acquire().await);
    let bytes = block_in_place(|| std::fs::read(path)).map_err(anyhow::Error::from)?;
    download("application/x-pcapng", &format!("{}.pcapng", call.id), bytes)
}

pub(super) async fn ladder(call: Call) -> Answer {
    let (path, _turn) = (call.open_capture("capture.view").await?, super::HEAVY_WORK.acquire().await);
    let ladder = block_in_place(|| replay::draw(&path));
    ok(ladder.map_err(|error| Refusal::new(422, format!("this capture cannot be drawn yet: {error:#}")))?)
}
