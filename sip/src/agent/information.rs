//! INFO requests that carry mcptt-info (RFC 6086).

use std::time::Instant;

use super::{Agent, SessionId};
use crate::Method;
use crate::body::Part;
use crate::mcptt::INFO_PACKAGE;

/// Of more than this that wait for an ACK, the oldest is dropped.
const MAX_WAITING: usize = 8;

impl<R: Clone> Agent<R> {
    /// Only if the peer takes that package. It never overtakes the session's 2xx, and its outcome is not awaited.
    pub fn inform(&mut self, now: Instant, id: SessionId, body: Part) {
        if let Some(session) = self.sessions.get_mut(id) {
            if session.news.len() == MAX_WAITING {
                session.news.remove(0);
            }
            session.news.push(body);
            self.send_news(now, id);
        }
    }

    pub(super) fn send_news(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id).filter(|session| session.is_confirmed()) else { return };
        let (flow, is_wanted) = (session.dialog.flow, session.peer_takes_info);
        let request = |body| {
            let info = session.dialog.request(Method::Info).with("Info-Package", INFO_PACKAGE);
            info.with("Content-Disposition", "Info-Package").with_parts(&[body])
        };
        for info in session.news.drain(..).filter(|_| is_wanted).map(request).collect::<Vec<_>>() {
            self.start(now, flow, info, None);
        }
    }
}
