//! The headers that mark SIP as MCPTT, and its warning codes (TS 24.379 V19).

use std::fmt;

use crate::syntax::{Params, quote, unquote};
use crate::{Flow, Headers};

pub const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
pub const MEDIA_TAG: &str = "+g.3gpp.mcptt";
const SERVICE_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// The INFO package that carries mcptt-info (annex J.2).
pub const INFO_PACKAGE: &str = "g.3gpp.mcptt-info";
/// The Expires of what lasts until it is withdrawn (§9.2.1.2).
pub const FOREVER: u32 = u32::MAX;
/// Stands for a user whose identity is restricted (RFC 3323 §4.1.1.3).
pub const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";
/// The Alert-Info that asks for no tone (§11.1.6).
pub const NO_TONE: &str = "<file:///dev/null>";

/// What the user part of the service's URI ends with, for a pre-established session (§8.2.1).
pub const PRE_ESTABLISHED: &str = "-pre-established";
/// The Feature-Caps of a party who may end ambient listening (§11.1.6).
pub const MAY_END_AMBIENT: &str = "*;+g.3gpp.mcptt.ambient-listening-call-release";
/// Stands for the dispatchers of the caller's area, unless the fleet has an entry with this ID.
pub const LOCAL_DISPATCHER: &str = "local-dispatcher";
/// What the instance of a radio starts with whose microphone nobody else can open, such as a browser's.
pub const ATTENDED: &str = "urn:talkburst:attended:";

/// Why a leg gave way to a call of higher priority (RFC 4411).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preemption {
    /// At its own radio or user.
    Busy,
    Capacity,
    Broadcast,
}

impl Preemption {
    /// The value of a Reason header.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Busy => "preemption;cause=1;text=\"UA Preemption\"",
            Self::Capacity => "preemption;cause=2;text=\"Reserved Resources Preempted\"",
            Self::Broadcast => "preemption;cause=3;text=\"Generic Preemption\"",
        }
    }

    pub fn from_reason(reason: &str) -> Option<Self> {
        let (protocol, params) = Params::split(reason);
        match params.get("cause").filter(|_| protocol.eq_ignore_ascii_case("preemption"))? {
            "1" => Some(Self::Busy),
            "2" => Some(Self::Capacity),
            _ => Some(Self::Broadcast),
        }
    }

    pub fn of(headers: &Headers) -> Option<Self> {
        headers.list("Reason").find_map(Self::from_reason)
    }
}

/// The Reason of a BYE for a call that a new one of its group has replaced (RFC 3326 §3.1).
pub const REPLACED: &str = "SIP;cause=200;text=\"Call completed elsewhere\"";

/// A Contact that leads to `user` over `flow`, with the MCPTT feature tags.
pub fn contact(user: &str, flow: Flow, uri_params: impl fmt::Display) -> String {
    format!("<sip:{user}@{};transport={}{uri_params}>;{MEDIA_TAG};{SERVICE_TAG}", flow.local, flow.transport.name())
}

pub fn add_accept_contact(headers: &mut Headers) {
    for tag in [MEDIA_TAG, SERVICE_TAG] {
        headers.push("Accept-Contact", format_args!("*;{tag};require;explicit"));
    }
}

/// How a private call is answered (RFC 5373).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Commencement {
    /// By itself, if the callee's setting agrees.
    #[default]
    Automatic,
    Manual,
    /// By itself, whatever the callee's setting.
    Forced,
}

impl Commencement {
    pub fn of(headers: &Headers) -> Option<Self> {
        // A REFER spells it out (§10.1.1.2.2.1).
        let is_auto = |name| {
            headers.bare(name).map(|mode| ["Auto", "Automatic"].iter().any(|auto| auto.eq_ignore_ascii_case(mode)))
        };
        match (is_auto("Priv-Answer-Mode"), is_auto("Answer-Mode")) {
            (Some(true), _) => Some(Self::Forced),
            (Some(false), _) | (None, Some(false)) => Some(Self::Manual),
            (None, Some(true)) => Some(Self::Automatic),
            (None, None) => None,
        }
    }

    pub fn write(self, headers: &mut Headers) {
        match self {
            Self::Automatic => headers.push("Answer-Mode", "Auto"),
            Self::Manual => headers.push("Answer-Mode", "Manual"),
            Self::Forced => headers.push("Priv-Answer-Mode", "Auto"),
        }
    }
}

/// A warning of §4.4.2, with the status that carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Warning {
    pub status: u16,
    pub code: u16,
    text: &'static str,
}

macro_rules! warnings {
    ($($name:ident = $status:literal $code:literal $text:literal;)*) => {
        impl Warning {
            $(pub const $name: Self = Self { status: $status, code: $code, text: $text };)*
        }
    };
}

warnings! {
    FORBIDDEN = 403 100 "function not allowed due to user authorisation";
    OUTSIDE_AREA = 403 100 "function not allowed due to the user being outside the group's area";
    NOT_AUTHORISED = 403 101 "service authorisation failed";
    TOO_MANY_AFFILIATIONS = 486 102 "too many simultaneous affiliations";
    TOO_MANY_CALLS = 486 103 "maximum simultaneous MCPTT group calls reached";
    NO_BROADCAST_SUBSCRIPTION = 480 105 "subscription not allowed in a broadcast group call";
    MAY_NOT_CALL_PRIVATELY = 403 107 "user not authorised to make private calls";
    DECLINED = 480 110 "user declined the call invitation";
    PROCEEDED = 200 111 "group call proceeded without all required group members";
    ABANDONED = 480 112 "group call abandoned due to required group members not part of the group session";
    NO_SUCH_GROUP = 404 113 "group document does not exist";
    GROUP_DISABLED = 403 115 "group is disabled";
    NOT_A_MEMBER = 403 116 "user is not part of the MCPTT group";
    IS_PREARRANGED = 404 117 "the group identity indicated in the request is a prearranged group";
    IS_CHAT = 404 118 "the group identity indicated in the request is a chat group";
    MAY_NOT_START = 403 119 "user is not authorised to initiate the group call";
    NOT_AFFILIATED = 403 120 "user is not affiliated to this group";
    TOO_MANY_PARTICIPANTS = 486 122 "too many participants";
    CALL_EXISTS = 200 123 "MCPTT session already exists";
    TOO_MANY_PRIVATE_CALLS = 486 124 "maximum number of private calls reached";
    MAY_NOT_CALL_AUTOMATICALLY = 403 125 "user not authorised to make private call with automatic commencement";
    MAY_NOT_CALL_MANUALLY = 403 126 "user not authorised to make private call with manual commencement";
    MAY_NOT_BE_CALLED = 403 127 "user not authorised to be called in private call";
    BAD_MIKEY = 403 136 "authentication of the MIKEY-SAKKE I_MESSAGE failed";
    NO_SUCH_CALL = 404 137 "the indicated group call does not exist";
    MAY_NOT_SUBSCRIBE = 403 138 "subscription of conference events not allowed";
    BAD_SIGNATURE = 403 139 "integrity protection check failed";
    UNDECRYPTABLE = 403 140 "unable to decrypt XML content";
    UNKNOWN_USER = 404 141 "user unknown to the participating function";
    NO_CONTROLLER = 404 142 "unable to determine the controlling function";
    MAY_NOT_FORCE = 403 143 "not authorised to force auto answer";
    MAY_NOT_CALL_THIS_USER = 403 144 "user not authorised to call this particular user";
    NO_CALLED_PARTY = 403 145 "unable to determine called party";
    REGROUPED = 403 148 "group is regrouped";
    INFO_PENDING = 200 149 "SIP INFO request pending";
    INVALID_COMBINATION = 403 150 "invalid combinations of data received in MIME body";
    MAY_NOT_ASK_CALL_BACK = 403 151 "user not authorised to make a private call call-back request";
    MAY_NOT_CANCEL_CALL_BACK = 403 152 "user not authorised to make a private call call-back cancel request";
    MAY_NOT_CALL_ANY = 403 153 "user not authorised to call any of the users requested in the first-to-answer call";
    MAY_NOT_LISTEN_AMBIENT = 403 154 "user not authorised to make ambient listening call";
    MAY_NOT_CHANGE_SELECTION = 403 155 "user not authorised to change user's selected group";
    MAY_NOT_CALL_FIRST_TO_ANSWER = 403 156 "user not authorised to originate a first-to-answer call";
    MAY_NOT_START_REMOTE_GROUP_CALL = 403 157 "user not authorised to request a remotely initiated group call";
    MAY_NOT_START_REMOTE_PRIVATE_CALL = 403 158 "user not authorised to request a remotely initiated private call";
    MAY_NOT_BE_CALLED_BY = 403 159 "user not authorised to be called by this originating user";
    MAY_NOT_REGROUP = 403 160 "user not authorised to request creation of a regroup";
    MAY_NOT_UNGROUP = 403 161 "user not authorised to request removal of a regroup";
    TOO_MANY_RADIOS = 486 164 "maximum number of service authorizations reached";
    REGROUP_ID_IN_USE = 403 165 "group ID for regroup already in use";
    REGROUP_IN_EMERGENCY = 403 169 "user not authorised to remove regroup in an emergency state";
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code, self.text)
    }
}

pub fn warning_header(host: &str, text: &str) -> String {
    format!("399 {host} {}", quote(text))
}

/// The text of the first Warning.
pub fn warning_text(headers: &Headers) -> Option<String> {
    Some(unquote(headers.list("Warning").next()?.splitn(3, ' ').nth(2)?).into_owned())
}

/// The MCPTT code that starts the first Warning's text.
pub fn warning_code(headers: &Headers) -> Option<u16> {
    warning_text(headers)?.get(..3)?.parse().ok()
}
