//! A user's profile.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use sip::digest::{Claim, Secret};

use super::{
    AlertStyle, AnswerMode, DeviceId, GroupId, Hours, OnOverride, OrganizationId, RadioLimits, Reporting, Restraint,
    RoleId, UNLIMITED, UserId,
};

/// Few users have such a list, so it is boxed.
type Only<T> = Option<Box<BTreeSet<T>>>;

/// A secret that never shows in logs.
#[derive(Clone, PartialEq, Eq)]
pub enum Password {
    /// Only an IMS core or an OpenID provider can vouch for the user.
    None,
    /// As a file has it.
    Clear(Box<str>),
    /// As it is stored.
    Hashed(Box<Secret>),
}

impl Password {
    /// Without a password it costs the same work, and fails.
    pub(crate) fn is_proven_by(&self, claim: &Claim) -> bool {
        match self {
            Self::None => std::hint::black_box(claim.proves("")) && *self != Self::None,
            Self::Clear(text) => claim.proves(text),
            Self::Hashed(secret) => claim.proves_secret(secret),
        }
    }

    pub fn fingerprint(&self) -> String {
        if let Self::Hashed(secret) = self { secret.fingerprint() } else { String::new() }
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub alias: Option<String>,
    pub organization: Option<OrganizationId>,
    /// Without a role a user has floor priority 0 and no rights.
    pub role: Option<RoleId>,
    pub password: Password,
    /// The MCPTT ID of a partner's user, as `public_identity` spells it.
    pub partner_id: Option<Box<str>>,
    pub restraint: Option<Restraint>,
    /// The identity of a radio that has no user.
    pub temporary: bool,
    /// The radios that the user may sign in on. With `None`, any.
    pub devices: Only<DeviceId>,
    /// Replaces the floor priority of the user's role, in every group.
    pub floor_priority: Option<u8>,
    pub call_priority: Option<u8>,
    pub hours: Option<Hours>,
    /// Which calls the user prefers to hear, best first. `None` stands for private calls.
    pub listen_order: Box<[Option<GroupId>]>,
    /// N6: distinct group calls over all of the user's radios.
    pub max_calls: usize,
    /// N7: group talkbursts that all of them play at once.
    pub max_heard: usize,
    pub per_radio: RadioLimits,
    /// The groups that each of the user's radios is affiliated to at sign-in.
    pub auto_affiliate: Vec<GroupId>,
    /// N2: distinct groups over all of the user's radios.
    pub max_affiliations: usize,
    pub max_radios: usize,
    /// Listeners are not told this user's ID, alias or organization.
    pub hide_identity: bool,
    /// N9: with 1, the user never gets both talkers of a dual floor.
    pub max_talkers: u8,
    /// Where the user's alerts go, whichever group the radio names.
    pub alert_group: Option<GroupId>,
    pub emergency_group: Option<GroupId>,
    pub peril_group: Option<GroupId>,
    /// How the alerts of others may be shown. The first holds until the user chooses. Never empty.
    pub alert_styles: Box<[AlertStyle]>,
    /// How the receipt for the user's own alert is shown.
    pub own_alert_style: AlertStyle,
    pub hide_presence: bool,
    /// Nobody is told where the user is.
    pub hide_location: bool,
    /// Replaces that of the user's role.
    pub reporting: Option<Box<Reporting>>,
    /// The audio of the user's talkbursts and private calls is kept.
    pub record: bool,
    /// On a phone, speech presses the talk key.
    pub voice_activation: bool,
    /// The commencement modes that the user's private calls may have. Never empty.
    pub private_modes: Box<[AnswerMode]>,
    /// Whom the user may call privately. With `None`, anybody.
    pub may_call: Only<UserId>,
    pub takes_private_calls: bool,
    /// Who may call the user privately. With `None`, anybody.
    pub called_by: Only<UserId>,
    /// A caller is not told why a private call to this user failed.
    pub hide_refusals: bool,
    /// For the private calls that this user makes.
    pub private_hang_time: Option<Duration>,
    pub private_on_override: OnOverride,
    pub private_max_duration: Option<Duration>,
    pub private_priority: u8,
    pub private_preemptible: bool,
    /// The user is in no private call that is not encrypted end to end.
    pub end_to_end_private: bool,
}

impl User {
    pub(crate) fn may_use(&self, radio: Option<&DeviceId>) -> bool {
        self.devices.as_ref().is_none_or(|allowed| radio.is_some_and(|radio| allowed.contains(radio)))
    }

    pub fn new(password: Password) -> Self {
        Self {
            alias: None,
            organization: None,
            role: None,
            password,
            partner_id: None,
            restraint: None,
            temporary: false,
            devices: None,
            floor_priority: None,
            call_priority: None,
            hours: None,
            listen_order: Box::default(),
            max_calls: UNLIMITED,
            max_heard: UNLIMITED,
            per_radio: RadioLimits { private_calls: 4, ..RadioLimits::default() },
            auto_affiliate: Vec::new(),
            max_affiliations: 200,
            max_radios: 16,
            hide_identity: false,
            max_talkers: 2,
            alert_group: None,
            emergency_group: None,
            peril_group: None,
            alert_styles: [AlertStyle::Audible].into(),
            own_alert_style: AlertStyle::Visual,
            hide_presence: false,
            hide_location: false,
            reporting: None,
            record: false,
            voice_activation: false,
            private_modes: [AnswerMode::Automatic, AnswerMode::Manual].into(),
            may_call: None,
            takes_private_calls: true,
            called_by: None,
            hide_refusals: false,
            private_hang_time: Some(Duration::from_secs(30)),
            private_on_override: OnOverride::Revoke,
            private_max_duration: None,
            private_priority: 0,
            private_preemptible: true,
            end_to_end_private: false,
        }
    }
}
