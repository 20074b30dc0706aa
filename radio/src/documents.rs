//! Watches the user's profile, groups and group keys (TS 24.481 §6.3.13, TS 24.484 §6.3.13).

use std::time::{Duration, Instant};

use sip::body::{Info, ResourceList, XcapDiff};
use sip::{DialogKey, Incoming, Method, Response, mcptt};

use crate::{Event, Failure, Note, Shared};

/// The first needs no token.
const FOLDERS: [&str; 3] = ["org.3gpp.MCPTT-GKTP/", "org.openmobilealliance.groups/", "org.3gpp.mcptt.user-profile/"];
/// The longest that the server grants. A new one is made well before that.
const SECONDS: u32 = 2_147_482;
const RENEWAL: Duration = Duration::from_secs(7 * 24 * 3600);
const RETRY_MILLISECONDS: std::ops::Range<u64> = 1000..3000;

#[derive(Default)]
pub(crate) struct Documents {
    key: Option<DialogKey>,
    subscribe_at: Option<Instant>,
}

impl Documents {
    pub(crate) fn subscribe(&mut self, cx: &mut Shared) {
        self.stop();
        let access_token = cx.token();
        let folders = match access_token {
            Some(_) => &FOLDERS[..],
            None if cx.has_identity() => &FOLDERS[..1],
            None => return,
        };
        let info = Info { access_token, client_id: Some(cx.client_id.clone()), ..Info::default() };
        let mut dialog = cx.dialog_with_service();
        let request = dialog
            .request(Method::Subscribe)
            .with("Contact", cx.contact())
            .with("Event", XcapDiff::EVENT)
            .with("Accept", XcapDiff::TYPE)
            .with("Expires", SECONDS)
            .with("P-Preferred-Service", mcptt::SERVICE)
            .with_parts(&[info.to_part(), ResourceList(folders.iter().map(|&it| it.into()).collect()).to_part()]);
        self.key = Some(dialog.key());
        cx.agent.send(cx.now, cx.flow, request, Some(Note::Documents(dialog.key())));
    }

    pub(crate) fn stop(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn on_response(&mut self, cx: &mut Shared, key: DialogKey, response: &Response) {
        if self.key == Some(key) {
            let wait = if response.is_success() { RENEWAL } else { cx.agent.entropy.delay(RETRY_MILLISECONDS) };
            self.subscribe_at = Some(cx.now + wait);
            cx.events.extend(Failure::of(response).blames_token().then_some(Event::TokenRefused));
        }
    }

    pub(crate) fn awaits(&self, request: &Incoming) -> bool {
        self.key.is_some() && DialogKey::of(request) == self.key
    }

    pub(crate) fn on_notify(&mut self, cx: &mut Shared, notify: &Incoming) {
        cx.agent.respond(cx.now, notify, &Response::new(200));
        if notify.headers.bare("Subscription-State") == Some("terminated") {
            (self.key, self.subscribe_at) = (None, Some(cx.now + Duration::from_millis(100)));
        } else if let Some(Ok(diff)) = notify.part(XcapDiff::TYPE).map(XcapDiff::parse) {
            cx.events.push_back(Event::Documents(diff.changes));
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        if self.subscribe_at.is_some_and(|at| at <= cx.now) {
            self.subscribe(cx);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.subscribe_at
    }
}
