//! Inquiries and call-backs (§11.1.5), and the MESSAGE requests that come to a radio.

use sip::body::{CallBack, CallBackUrgency, Info, Inquiry, Location, LocationInfo, Regroup, Report, ResourceList};
use sip::{Incoming, Response};

use crate::affiliation::Affiliation;
use crate::calls::Calls;
use crate::errand::Purpose;
use crate::urgency::calling_user;
use crate::{Event, Shared};

impl Shared {
    pub(crate) fn ask(&mut self, inquiry: Inquiry) {
        self.send_message(Purpose::Inquiry(inquiry.clone()), Info { inquiry: Some(inquiry), ..Info::default() }, None);
    }

    pub(crate) fn ask_call_back(&mut self, user: &str, call_back_urgency: Option<CallBackUrgency>) {
        let kind = if call_back_urgency.is_some() { CallBack::Request } else { CallBack::Cancel };
        let purpose = Purpose::About(format!("@{}", self.profile.name(user)).into());
        self.send_call_back(purpose, user, Info { call_back: Some(kind), call_back_urgency, ..Info::default() });
    }

    /// Returns the cause, if the server has signed this radio out.
    pub(crate) fn on_message(
        &mut self,
        message: &Incoming,
        affiliation: &mut Affiliation,
        calls: &mut Calls,
    ) -> Option<String> {
        let mut info = Info::parse(message.part(Info::TYPE)).unwrap_or_default();
        let mut response = Response::new(200);
        // On a shared radio, news for the last user can reach the next.
        let is_ours = info.request_uri.as_ref().is_none_or(|uri| *self.profile.name(uri) == *self.profile.user);
        let eviction = info.signed_out.take().filter(|_| is_ours);
        if !is_ours {
            response = Response::new(404);
        } else if eviction.is_some() {
            // The caller acts on it.
        } else if let Some(usage) = message.part(sip::body::MBMS_USAGE) {
            response = calls.on_announcement(self, message, usage);
        } else if let Some(report) = info.report.take() {
            self.on_report(report);
        } else if let Some(kind) = info.call_back {
            self.on_call_back(kind, info);
        } else if let Some(Ok(regroup)) = message.part(Regroup::TYPE).map(Regroup::parse) {
            self.on_regroup(regroup);
        } else if let Some(Ok(location)) =
            message.part(Location::TYPE).filter(|_| info.alert.is_none()).map(LocationInfo::parse)
        {
            self.on_location_info(location);
        } else if self.on_dispatch(&info, affiliation, calls) {
            // It has acted on it.
        } else if let Some(group) = info.calling_group.as_deref().map(|uri| self.profile.name(uri)) {
            self.events.extend(info.notice.map(|notice| Event::Notice { group: group.clone(), notice }));
            self.on_urgency_news(&group, &info);
            self.on_alert_news(group, &info, Location::parse(message.part(Location::TYPE)));
        } else {
            response = Response::new(415).with("Accept", Info::TYPE);
        }
        self.agent.respond(self.now, message, &response);
        eviction
    }

    fn on_report(&mut self, report: Report) {
        if report.more && !report.rows.is_empty() {
            let offset = report.inquiry.offset.saturating_add(report.rows.len());
            self.ask(Inquiry { offset, ..report.inquiry.clone() });
        }
        self.events.push_back(Event::Report(report));
    }

    /// The radio confirms a request, or its cancellation, by itself (§11.1.5.2.2).
    fn on_call_back(&mut self, kind: CallBack, info: Info) {
        let answer = match kind {
            CallBack::Request => Some(CallBack::Response),
            CallBack::Cancel => Some(CallBack::CancelResponse),
            CallBack::Response | CallBack::CancelResponse => None,
        };
        if let Some(user) = info.calling_user.as_deref().filter(|_| answer.is_some()) {
            self.send_call_back(Purpose::Nobody, user, Info { call_back: answer, ..Info::default() });
        }
        let user = calling_user(&info);
        self.events.push_back(Event::CallBack {
            kind,
            user,
            urgency: info.call_back_urgency,
            time: info.time_of_request,
        });
    }

    fn send_call_back(&mut self, purpose: Purpose, user: &str, info: Info) {
        self.send_message(purpose, info, Some(ResourceList(vec![self.profile.uri(user)]).to_part()));
    }
}
