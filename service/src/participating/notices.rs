//! What a radio is told outside the set-up of a call, and how refusals are worded.

use floor::Urgency;
use sip::body::{AlertStyle, CallNotice, Info, Part};
use sip::mcptt::{self, Warning};
use sip::{Headers, Method, Response};

use super::{Failure, Participating};
use crate::fleet::{GroupId, UserId};
use crate::messages::{Notice, RadioId, Refusal};
use crate::{CallId, Shared};

/// The seconds after which a call that found no capacity is worth another try.
const RETRY_AFTER: u32 = 5;

impl Participating {
    /// By re-INVITE, to a radio in the call.
    pub(super) fn update(&mut self, cx: &Shared, radio: RadioId, call: CallId, notice: &Notice) {
        let (Some(session), Notice::Urgency { is, .. }) = (self.session_of(radio, call), notice) else { return };
        if self.radios[radio].is_phone {
            return;
        }
        let mut headers = Headers::default();
        headers.push("Resource-Priority", is.resource_priority());
        let leg = &self.legs[session];
        let (session_type, call_priority) = (Some(leg.call.session_type()), Some(leg.priority.number()));
        let info = Info { session_type, call_priority, ..self.describe_notice(cx, radio, notice) };
        self.agent.modify(cx.now, session, headers, vec![info.to_part()]);
    }

    /// By MESSAGE.
    pub(super) fn notify_radio(&mut self, cx: &Shared, radio: RadioId, notice: &Notice) {
        if self.radios.get_mut(radio).is_none_or(|radio| !notice.is_for(&cx.fleet, &radio.user)) {
            return;
        }
        // Only the node with the call knows who is left out of it.
        if !matches!(notice, Notice::LeftOut { .. }) && !cx.speaks_for(self.radios[radio].user.as_str()) {
            return;
        }
        if self.radios[radio].is_phone && !matches!(notice, Notice::Report(_)) {
            return self.text_phone(cx, radio, notice);
        }
        let (info, mut headers) = (self.describe_notice(cx, radio, notice), Headers::default());
        if info.alert_style.is_some_and(|style| style != AlertStyle::Audible) {
            headers.push("Alert-Info", mcptt::NO_TONE);
        }
        let sealed = match notice {
            Notice::Alert { alerter, sealed_location, .. } if !cx.restricts_location(alerter) => {
                sealed_location.as_deref().cloned()
            }
            _ => None,
        };
        self.deliver(cx, radio, headers, info, notice.location(cx).map(|location| location.to_part()).or(sealed));
    }

    /// By MESSAGE, to each of the user's radios.
    pub(super) fn tell_user(&mut self, cx: &Shared, user: &UserId, info: &Info, more: Option<Part>) {
        for radio in self.radios_of(user) {
            self.send_message(cx, radio, Headers::default(), info.clone(), more.clone());
        }
    }

    pub(super) fn send_message(
        &mut self,
        cx: &Shared,
        radio: RadioId,
        headers: Headers,
        info: Info,
        more: Option<Part>,
    ) {
        if cx.speaks_for(self.radios[radio].user.as_str()) {
            self.deliver(cx, radio, headers, info, more);
        }
    }

    pub(super) fn deliver(
        &mut self,
        cx: &Shared,
        radio: RadioId,
        headers: Headers,
        info: Info,
        more: impl IntoIterator<Item = Part>,
    ) {
        let info = self.address_to(cx, radio, info);
        let parts: Vec<_> = [info.to_part()].into_iter().chain(more).collect();
        let mut dialog = self.dialog_to(cx, radio, format!("<{}>", cx.settings.service_uri));
        let mut message = dialog.request(Method::Message).with("P-Asserted-Service", mcptt::SERVICE);
        mcptt::add_accept_contact(&mut message.headers);
        message.headers.append(&headers);
        self.agent.send(cx.now, dialog.flow, message.with_parts(&parts), None);
    }

    fn describe_notice(&self, cx: &Shared, radio: RadioId, notice: &Notice) -> Info {
        let radio = &self.radios[radio];
        let profile = &cx.fleet.users[&radio.user];
        let about = |group: Option<&GroupId>| Info {
            request_uri: Some(cx.uri(&radio.user)),
            ..group.map(|group| cx.describe_group(group)).unwrap_or_default()
        };
        match notice {
            Notice::LeftOut { group } => Info { notice: Some(CallNotice::LeftOut), ..about(Some(group)) },
            Notice::Report(report) => Info { report: Some(report.clone()), ..Info::default() },
            Notice::Urgency { group, was, is, by } => {
                let info = by.iter().fold(about(group.as_ref()), |info, user| cx.describe_user(info, user, false));
                let flag = |urgency| (*was == urgency || *is == urgency).then_some(*is == urgency);
                Info { emergency: flag(Urgency::Emergency), imminent_peril: flag(Urgency::ImminentPeril), ..info }
            }
            // Nobody could help a user whose alert had no name, so a restricted identity is given.
            Notice::Alert { group, alerter, by, active, hazard, .. } => {
                let originated_by = (alerter != by).then(|| cx.user_uri(alerter));
                let chosen = self.personal.get(&radio.user).and_then(|personal| personal.alert_style);
                let own = (*alerter == radio.user && hazard.is_none()).then_some(profile.own_alert_style);
                let alert_style = own.or(chosen).or(profile.alert_styles.first().copied());
                Info {
                    alert: Some(*active),
                    originated_by,
                    alert_style,
                    hazard: hazard.as_ref().map(|hazard| hazard.name.clone()),
                    ..cx.describe_user(about(Some(group)), by, alerter == by)
                }
            }
            Notice::Receipt { group, active } => Info {
                alert: Some(*active),
                alert_received: Some(true),
                alert_style: Some(profile.own_alert_style),
                client_id: Some(radio.client_id.to_string()),
                ..about(Some(group))
            },
        }
    }

    /// A refusal says which indicators hold (§6.3.3.1.14).
    pub(super) fn failure(&self, refusal: Refusal) -> Failure {
        let info = match refusal {
            Refusal::Warning(warning) => return warning.into(),
            Refusal::ByCallee { status, warning: Some(warning) } => return Failure::new(status, warning),
            Refusal::ByCallee { status, warning: None } => return Failure::Response(Response::new(status)),
            Refusal::NoCapacity => {
                return Failure::Response(
                    self.agent.explain(500, "there is no capacity for the call").with("Retry-After", RETRY_AFTER),
                );
            }
            Refusal::Stopping => {
                return Failure::Response(self.agent.explain(503, "the server is stopping").with("Retry-After", 5));
            }
            Refusal::Overloaded => return self.overloaded(),
            Refusal::NoCommonCodec => return sip::sdp::SdpError::NoCommonCodec.into(),
            Refusal::NotEntitled(Urgency::Emergency) => {
                Info { emergency: Some(false), alert: Some(false), ..Info::default() }
            }
            Refusal::NotEntitled(_) => Info { imminent_peril: Some(false), ..Info::default() },
            Refusal::MayNotCancel(Urgency::Emergency) => Info { emergency: Some(true), ..Info::default() },
            Refusal::MayNotCancel(_) => Info { imminent_peril: Some(true), ..Info::default() },
            Refusal::MayNotAlert => Info { alert: Some(false), ..Info::default() },
            Refusal::MayNotCancelAlert => Info { alert: Some(true), ..Info::default() },
            Refusal::MayNotBroadcast => Info { broadcast: Some(false), ..Info::default() },
        };
        Failure::Response(self.agent.explain(403, &Warning::FORBIDDEN.to_string()).with_parts(&[info.to_part()]))
    }
}
