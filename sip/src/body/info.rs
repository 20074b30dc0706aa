//! The mcptt-info body (TS 24.379 annex F.1).

use super::xml::{self, Writer};
use super::{BodyError, Part};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
/// See `docs/protocol.md`.
const EXTENSION: &str = "urn:talkburst:ext:1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionType {
    Prearranged,
    Chat,
    Private,
    FirstToAnswer,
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
            Self::Other => None,
        }
    }

    fn from_name(name: &str) -> Self {
        [Self::Prearranged, Self::Chat, Self::Private, Self::FirstToAnswer]
            .into_iter()
            .find(|kind| kind.name() == Some(name))
            .unwrap_or(Self::Other)
    }
}

/// Extension: news of a call that the standard has no message for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallNotice {
    /// Nobody else is in the call.
    Alone,
    /// The call goes on without this many of the invited radios.
    Missing(u32),
    /// The seconds until its time limit.
    EndsIn(u32),
    TimeUp,
}

impl CallNotice {
    fn parse(text: &str) -> Option<Self> {
        match text.split_once(' ').unwrap_or((text, "")) {
            ("alone", _) => Some(Self::Alone),
            ("missing", count) => count.parse().ok().map(Self::Missing),
            ("ends-in", seconds) => seconds.parse().ok().map(Self::EndsIn),
            ("time-up", _) => Some(Self::TimeUp),
            _ => None,
        }
    }
}

impl std::fmt::Display for CallNotice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Alone => f.write_str("alone"),
            Self::Missing(count) => write!(f, "missing {count}"),
            Self::EndsIn(seconds) => write!(f, "ends-in {seconds}"),
            Self::TimeUp => f.write_str("time-up"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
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
    /// Extension: the alias of `calling_user`.
    pub user_alias: Option<String>,
    /// Extension: the alias of `calling_group`.
    pub group_alias: Option<String>,
    pub notice: Option<CallNotice>,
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
            Self {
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
            }
        })
    }

    pub fn to_part(&self) -> Part {
        Writer::document(Self::TYPE, "mcpttinfo", &[("xmlns", NAMESPACE), ("xmlns:tb", EXTENSION)], |xml| {
            xml.element("mcptt-Params", &[], |xml| {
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
                xml.text("tb:user-alias", self.user_alias.as_deref());
                xml.text("tb:group-alias", self.group_alias.as_deref());
                xml.text("tb:call-notice", self.notice.map(|notice| notice.to_string()).as_deref());
            });
        })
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
