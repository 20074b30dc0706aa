//! The mcptt-info body (TS 24.379 annex F.1).

use super::extension::{self, AlertStyle, CallNotice, Inquiry, Report};
use super::xml::{self, Writer};
use super::{BodyError, Part, named};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
const ALIAS_STATUS: &str = "functional-alias-status-determination";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionType {
    Prearranged,
    Chat,
    Private,
    FirstToAnswer,
    Ambient,
    /// A kind of call that is not served.
    Other,
}

impl SessionType {
    fn name(self) -> Option<&'static str> {
        match self {
            Self::Prearranged => Some("prearranged"),
            Self::Chat => Some("chat"),
            Self::Private => Some("private"),
            Self::FirstToAnswer => Some("first-to-answer"),
            Self::Ambient => Some("ambient-listening"),
            Self::Other => None,
        }
    }

    fn from_name(name: &str) -> Self {
        [Self::Prearranged, Self::Chat, Self::Private, Self::FirstToAnswer, Self::Ambient]
            .into_iter()
            .find(|kind| kind.name() == Some(name))
            .unwrap_or(Self::Other)
    }
}

named! {
    /// Why a private call's BYE is sent.
    ReleaseReason {
        Expired = "private-call-expiry",
        NotSelected = "not selected for call",
    }
}

named! {
    /// The four messages of a call-back (§11.1.5).
    CallBack {
        Request = "private-call-call-back-request",
        Cancel = "private-call-call-back-cancel-request",
        Response = "private-call-call-back-response",
        CancelResponse = "private-call-call-back-cancel-response",
    }
}

named! {
    CallBackUrgency {
        Low = "low",
        Normal = "normal",
        High = "high",
    }
}

named! {
    /// Who starts ambient listening (§11.1.6): the listener, or the user who is heard.
    Ambient {
        Remote = "remote-init",
        Local = "local-init",
    }
}

named! {
    /// What one user has another's radio do (§10.1.4, §10.1.5, §11.1.7). `-request` or `-response` follows its name.
    Remote {
        Select = "group-selection-change",
        GroupCall = "remotely-initiated-group-call",
        PrivateCall = "remotely-initiated-private-call",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
    pub access_token: Option<String>,
    pub session_type: Option<SessionType>,
    /// The group on the way up, and the invited user on the way down.
    pub request_uri: Option<String>,
    pub calling_user: Option<String>,
    /// The user who is called, or who answered.
    pub called_user: Option<String>,
    pub calling_group: Option<String>,
    /// Absent is not false.
    pub emergency: Option<bool>,
    pub alert: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub broadcast: Option<bool>,
    pub organization: Option<String>,
    /// Whose alert somebody else cancels.
    pub originated_by: Option<String>,
    pub client_id: Option<String>,
    pub alert_received: Option<bool>,
    pub call_back: Option<CallBack>,
    pub call_back_urgency: Option<CallBackUrgency>,
    /// An `xs:dateTime`.
    pub time_of_request: Option<String>,
    /// A SUBSCRIBE is for functional aliases, and not for affiliations.
    pub wants_alias_status: bool,
    /// The one that `calling_user` acts as.
    pub functional_alias: Option<String>,
    pub calls_functional_alias: bool,
    pub release_reason: Option<ReleaseReason>,
    /// The user is signed in elsewhere too.
    pub multiple_devices: Option<bool>,
    pub not_acknowledged: Vec<String>,
    pub ambient: Option<Ambient>,
    pub remote: Option<Remote>,
    /// Only in the response to `remote`: whether it succeeded.
    pub outcome: Option<bool>,
    pub notify_remote_user: Option<bool>,
    pub affiliation_required: bool,
    /// The user has entered or left the area that `calling_group` is confined to.
    pub in_group_area: Option<bool>,
    /// The same for a hazard zone.
    pub in_alert_area: Option<bool>,
    /// Extension: the alias of `calling_user`.
    pub user_alias: Option<String>,
    /// Extension: the alias of `calling_group`.
    pub group_alias: Option<String>,
    /// The rest are extensions too.
    pub notice: Option<CallNotice>,
    /// Of two calls, a radio hears the one with the higher number.
    pub call_priority: Option<u32>,
    pub alert_style: Option<AlertStyle>,
    /// Why the server has signed this radio out.
    pub signed_out: Option<String>,
    /// The name of the zone that an alert is about.
    pub hazard: Option<String>,
    /// What to call a call that the radio only listens to, unnoticed.
    pub discreet: Option<String>,
    /// `calling_user` has affiliated this radio to `calling_group`, or has ended that.
    pub affiliated: Option<bool>,
    pub inquiry: Option<Inquiry>,
    pub report: Option<Report>,
}

impl Info {
    pub const TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

    /// An absent body says nothing.
    pub fn parse(body: Option<&[u8]>) -> Result<Self, BodyError> {
        let Some(body) = body else { return Ok(Self::default()) };
        xml::read(body, "mcpttinfo", |root| {
            let text = |name| xml::text(root, name);
            // MCOP can repeat a flag. One true is enough.
            let flag = |name| {
                xml::elements(root, name).filter_map(xml::value).map(|value| matches!(value, "true" | "1")).max()
            };
            let service = text("request-type").or_else(|| text("response-type"));
            let remote = |suffix| Remote::from_name(service.as_deref()?.strip_suffix(suffix)?);
            let outcome = text("selected-group-change-outcome").or_else(|| text("remotely-initiated-call-outcome"));
            Self {
                access_token: text("mcptt-access-token"),
                session_type: text("session-type").as_deref().map(SessionType::from_name),
                request_uri: text("mcptt-request-uri"),
                calling_user: text("mcptt-calling-user-id"),
                called_user: text("mcptt-called-party-id"),
                calling_group: text("mcptt-calling-group-id"),
                emergency: flag("emergency-ind"),
                alert: flag("alert-ind"),
                imminent_peril: flag("imminentperil-ind"),
                broadcast: flag("broadcast-ind"),
                originated_by: text("originated-by"),
                alert_received: flag("alert-ind-rcvd"),
                organization: text("mc-org"),
                client_id: text("mcptt-client-id"),
                user_alias: text("user-alias"),
                group_alias: text("group-alias"),
                notice: text("call-notice").as_deref().and_then(CallNotice::parse),
                call_back: service.as_deref().and_then(CallBack::from_name),
                call_back_urgency: text("urgency-ind").as_deref().and_then(CallBackUrgency::from_name),
                time_of_request: text("time-of-request"),
                wants_alias_status: service.as_deref() == Some(ALIAS_STATUS),
                functional_alias: text("functional-alias-URI"),
                calls_functional_alias: flag("call-to-functional-alias-ind") == Some(true),
                release_reason: text("release-reason").as_deref().and_then(ReleaseReason::from_name),
                multiple_devices: flag("multiple-devices-ind"),
                not_acknowledged: xml::elements(root, "non-acknowledged-user")
                    .filter_map(xml::value)
                    .map(Into::into)
                    .collect(),
                call_priority: text("call-priority").and_then(|number| number.parse().ok()),
                alert_style: text("alert-style").as_deref().and_then(AlertStyle::from_name),
                signed_out: text("signed-out"),
                ambient: text("ambient-listening-type").as_deref().and_then(Ambient::from_name),
                remote: remote("-request").or_else(|| remote("-response")),
                outcome: remote("-response").map(|_| outcome.as_deref() == Some("success")),
                notify_remote_user: flag("notify-remote-user"),
                affiliation_required: flag("affiliation-required") == Some(true),
                in_group_area: flag("group-geo-area-ind"),
                in_alert_area: flag("emergency-alert-area-ind"),
                hazard: text("hazard"),
                discreet: text("discreet"),
                affiliated: flag("affiliated"),
                inquiry: xml::elements(root, "inquiry").find_map(Inquiry::read),
                report: xml::elements(root, "report").find_map(Report::read),
            }
        })
    }

    pub fn to_part(&self) -> Part {
        Writer::document(Self::TYPE, "mcpttinfo", &[("xmlns", NAMESPACE), extension::NAMESPACE], |xml| {
            xml.element("mcptt-Params", &[], |xml| {
                wrapped(xml, "mcptt-access-token", "mcpttString", self.access_token.as_deref());
                xml.text("session-type", self.session_type.and_then(SessionType::name));
                wrapped(xml, "mcptt-request-uri", "mcpttURI", self.request_uri.as_deref());
                wrapped(xml, "mcptt-calling-user-id", "mcpttURI", self.calling_user.as_deref());
                wrapped(xml, "mcptt-called-party-id", "mcpttURI", self.called_user.as_deref());
                wrapped(xml, "mcptt-calling-group-id", "mcpttURI", self.calling_group.as_deref());
                for (name, flag) in [
                    ("emergency-ind", self.emergency),
                    ("alert-ind", self.alert),
                    ("imminentperil-ind", self.imminent_peril),
                ] {
                    wrapped(xml, name, "mcpttBoolean", flag.map(boolean));
                }
                xml.text("broadcast-ind", self.broadcast.map(boolean));
                xml.text("mc-org", self.organization.as_deref());
                wrapped(xml, "originated-by", "mcpttURI", self.originated_by.as_deref());
                wrapped(xml, "mcptt-client-id", "mcpttString", self.client_id.as_deref());
                wrapped(xml, "alert-ind-rcvd", "mcpttBoolean", self.alert_received.map(boolean));
                self.write_extensions(xml);
                self.write_later_additions(xml);
            });
        })
    }

    fn write_extensions(&self, xml: &mut Writer) {
        xml.text("tb:user-alias", self.user_alias.as_deref());
        xml.text("tb:group-alias", self.group_alias.as_deref());
        xml.text("tb:call-notice", self.notice.map(|notice| notice.to_string()).as_deref());
        xml.text("tb:call-priority", self.call_priority.map(|number| number.to_string()).as_deref());
        xml.text("tb:alert-style", self.alert_style.map(AlertStyle::name));
        xml.text("tb:signed-out", self.signed_out.as_deref());
        xml.text("tb:hazard", self.hazard.as_deref());
        xml.text("tb:discreet", self.discreet.as_deref());
        xml.text("tb:affiliated", self.affiliated.map(boolean));
        self.inquiry.iter().for_each(|inquiry| inquiry.write(xml, "tb:inquiry", |_| ()));
        self.report.iter().for_each(|report| report.write(xml));
    }

    fn write_later_additions(&self, xml: &mut Writer) {
        xml.unless_empty("anyExt", |xml| {
            let is_request = matches!(self.call_back, Some(CallBack::Request | CallBack::Cancel));
            xml.text(if is_request { "request-type" } else { "response-type" }, self.call_back.map(CallBack::name));
            xml.text("request-type", self.wants_alias_status.then_some(ALIAS_STATUS));
            xml.text("urgency-ind", self.call_back_urgency.map(CallBackUrgency::name));
            xml.text("release-reason", self.release_reason.map(ReleaseReason::name));
            xml.text("time-of-request", self.time_of_request.as_deref());
            wrapped(xml, "functional-alias-URI", "mcpttURI", self.functional_alias.as_deref());
            xml.text("call-to-functional-alias-ind", self.calls_functional_alias.then_some("true"));
            wrapped(xml, "multiple-devices-ind", "mcpttBoolean", self.multiple_devices.map(boolean));
            for user in &self.not_acknowledged {
                wrapped(xml, "non-acknowledged-user", "mcpttURI", Some(user));
            }
            xml.text("ambient-listening-type", self.ambient.map(Ambient::name));
            xml.text("group-geo-area-ind", self.in_group_area.map(boolean));
            xml.text("emergency-alert-area-ind", self.in_alert_area.map(boolean));
            self.remote.into_iter().for_each(|remote| self.write_remote(xml, remote));
        });
    }

    fn write_remote(&self, xml: &mut Writer, remote: Remote) {
        let Some(outcome) = self.outcome else {
            xml.text("request-type", Some(&format!("{}-request", remote.name())));
            xml.text("affiliation-required", self.affiliation_required.then_some("true"));
            return xml.text("notify-remote-user", self.notify_remote_user.map(boolean));
        };
        xml.text("response-type", Some(&format!("{}-response", remote.name())));
        let name =
            if remote == Remote::Select { "selected-group-change-outcome" } else { "remotely-initiated-call-outcome" };
        xml.text(name, Some(if outcome { "success" } else { "fail" }));
    }
}

fn boolean(flag: bool) -> &'static str {
    if flag { "true" } else { "false" }
}

fn wrapped(xml: &mut Writer, name: &str, wrapper: &str, value: Option<&str>) {
    if value.is_some() {
        xml.element(name, &[("type", "Normal")], |xml| xml.text(wrapper, value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_in_a_name_stays_text() {
        let info =
            Info { user_alias: Some("</tb:user-alias><emergency-ind>true & \"消防\"".into()), ..Info::default() };
        assert_eq!(Info::parse(Some(&info.to_part().body)), Ok(info));
    }

    #[test]
    fn the_departures_of_real_radios_are_read() {
        let body = b"\r\n<?xml version='1.0'?><mcpttinfo><mcptt-Params><alert-ind>0</alert-ind><alert-ind>false</alert-ind>\
            <mcptt-request-uri> tel:g006 </mcptt-request-uri><session-type>chat</session-type></mcptt-Params></mcpttinfo>\0";
        let expected = Info {
            session_type: Some(SessionType::Chat),
            request_uri: Some("tel:g006".into()),
            alert: Some(false),
            ..Info::default()
        };
        assert_eq!(Info::parse(Some(body)), Ok(expected));
    }
}
