//! What a user tells a radio, and what it tells the user.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floor::participant::{Notice, Talker};
use floor::{Rank, Urgency};
use media::amr::Frame;
use media::plane::Channel;
use sip::body::{
    AlertStyle, Ambient, CallBack, CallBackUrgency, CallNotice, DocumentChange, Fix, Inquiry, Location, Regroup,
    Remote, Report, Reporting, Restraint,
};
use sip::mcptt::Commencement;
use sip::sdp::{Security, Suite};

use crate::Credentials;

#[derive(Clone)]
pub struct Profile {
    pub user: String,
    pub password: String,
    pub domain: String,
    pub service_uri: String,
    /// Affiliated at sign-in, besides those that the server adds.
    pub groups: Vec<String>,
    pub security: Security,
    /// The AMR-WB packing that this radio prefers.
    pub octet_aligned: bool,
    /// Whether an ordinary call starts with a tone. An urgent one always does.
    pub setup_tone: bool,
    /// How long a registration is asked for. It is refreshed at half of that.
    pub registration: Duration,
    /// What names the radio itself, whoever signs in on it. With `None`, it has a new name at each start.
    pub instance: Option<String>,
    /// Keeps a pre-established session on the last line.
    pub pre_established: bool,
    /// Its driver can join multicast groups.
    pub multicast: bool,
    /// It does not sign in, and can only raise an alert.
    pub anonymous: bool,
    /// It can work off the network, and so must know within seconds that the server is gone.
    pub watches_server: bool,
    /// Those that it starts with.
    pub credentials: Option<Box<Credentials>>,
}

impl Profile {
    pub fn new(user: &str, password: &str, domain: &str) -> Self {
        Self {
            user: user.to_owned(),
            password: password.to_owned(),
            domain: domain.to_owned(),
            service_uri: format!("sip:mcptt@{domain}"),
            groups: Vec::new(),
            security: Security::REQUIRED,
            octet_aligned: false,
            setup_tone: true,
            registration: Duration::from_secs(120),
            instance: None,
            pre_established: false,
            multicast: false,
            anonymous: false,
            watches_server: false,
            credentials: None,
        }
    }

    /// A URI stays as it is, and an ID of this domain becomes one.
    pub(crate) fn uri(&self, id: &str) -> String {
        if id.contains(':') { id.to_owned() } else { format!("sip:{id}@{}", self.domain) }
    }

    /// The name that commands and events use for a group: its ID if it is of this domain.
    pub fn name(&self, uri: &str) -> Group {
        let id = uri
            .strip_prefix("sip:")
            .and_then(|rest| rest.rsplit_once('@'))
            .filter(|(_, host)| host.eq_ignore_ascii_case(&self.domain));
        id.map_or(uri, |(id, _)| id).into()
    }
}

/// A group's ID. A private call goes by `@` and the other user's.
pub type Group = Arc<str>;

/// The name of a call in which this radio is heard by ambient listening.
pub const AMBIENT: &str = "@(ambient)";

/// A call that the radio only listens to goes by `~` and its group or user.
pub fn is_overheard(name: &str) -> bool {
    name.starts_with('~')
}

pub fn is_private(name: &str) -> bool {
    name.starts_with('@')
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrivateCall {
    /// Of several, the first to answer gets the call.
    pub users: Vec<String>,
    pub commencement: Commencement,
    /// Without floor control.
    pub duplex: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Affiliate(Group),
    Deaffiliate(Group),
    /// Starts or joins the group's call without asking for the floor.
    Join(Group),
    /// The same, for a group that is known to be a chat.
    JoinChat(Group),
    /// Hangs up, cancels or declines.
    Leave(Group),
    Call(PrivateCall),
    /// Does nothing if the call has stopped ringing.
    Answer(Group),
    /// Asks for the floor, and first starts or joins the call if need be. An urgent press makes the call urgent.
    Press(Group, Urgency),
    /// An ordinary press that leaves the others held, so that the same speech goes to several calls.
    PressAlso(Group),
    /// A press that starts a broadcast call.
    Broadcast(Group),
    /// Takes the floor away from the group's talker.
    Revoke(Group),
    /// Ends the emergency or imminent peril of a group, or of a private call.
    CancelUrgency(Group),
    /// With an empty name, it goes to the user's fixed group.
    Alert(Group, Option<Location>),
    /// Cancels the named user's alert, or else the radio's own.
    CancelAlert(Group, Option<String>),
    /// A question or a setting. Its subject and value name users and groups as other commands do.
    Ask(Inquiry),
    /// Asks a user to call back, or without an urgency withdraws that.
    CallBack(String, Option<CallBackUrgency>),
    /// With `take_over`, its holder is relieved if the fleet allows that.
    TakeAlias {
        alias: Group,
        take_over: bool,
    },
    DropAlias(Group),
    /// Where the radio is from now on. It reports that when the server's triggers say so.
    Locate(Fix),
    ReportLocation,
    /// Makes or removes a temporary group.
    Regroup(Box<Regroup>),
    /// Has another user's radio select a group, or call: that group, or without one this user.
    Remote {
        user: String,
        remote: Remote,
        group: Option<Group>,
        unnoticed: bool,
    },
    /// Listens to a user's surroundings, or lets that user listen. Leaving `AMBIENT` ends the local kind.
    Ambient(String, Ambient),
    /// Gives the floor back, or withdraws the request.
    Release,
    AskPosition,
    /// 20 ms of speech. It is dropped unless the radio has the floor.
    Speak(Frame),
    /// Takes a group off the network, or back. Without one, all groups and private calls.
    OffNetwork {
        group: Option<Group>,
        is_off: bool,
    },
    /// For a radio that has no network. The user's own key and speech stay apart from it.
    Relay(Group, Relayed),
    /// They replace the ones before.
    Provision(Box<Credentials>),
    SignOut,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relayed {
    /// The server lowers the priority to the relay's own.
    Press(Rank),
    Speak(Frame),
    Release,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    SignedIn,
    /// The radio tries again by itself unless `permanent`.
    SignInFailed {
        failure: Failure,
        permanent: bool,
    },
    /// With `watches_server`. `SignedIn` follows when it is back.
    ServerLost,
    /// With `watches_server`: each group whose calls go to a patch, and that patch.
    Patches(BTreeMap<Group, Group>),
    Direct(Direct),
    /// The answer to `Command::SignOut`.
    SignedOut,
    /// The server has ended this sign-in: for another user of the radio, or at the wish of the user's other radio.
    Evicted {
        replaced: bool,
    },
    /// An administrator has taken the radio or its user out of service. Only a suspended one tries again.
    Restrained(Restraint),
    /// It needs a new access token, and tries again by itself.
    TokenRefused,
    /// The first after a sign-in names them all.
    Documents(Vec<DocumentChange>),
    /// The number of other radios that the user is signed in on has changed.
    OtherRadios(usize),
    Provisioned(Provisioned),
    /// The user has entered the emergency state, which is to show in this way, or has left it.
    EmergencyState(Option<AlertStyle>),
    /// The pre-established session is up, or is lost.
    PreEstablished(bool),
    /// One page of the answer to `Command::Ask`. The radio asks for the next by itself.
    Report(Report),
    InquiryRefused {
        inquiry: Inquiry,
        failure: Failure,
    },
    /// `urgency` and `time` come with a request.
    CallBack {
        kind: CallBack,
        user: Talker,
        urgency: Option<CallBackUrgency>,
        time: Option<String>,
    },
    /// The user's functional aliases. Of the `refused`, the `contested` can be taken over.
    Aliases {
        held: Vec<Group>,
        refused: Vec<Group>,
        contested: Vec<Group>,
    },
    /// The server's word on this radio's groups, once everything asked for has been decided. Those it added come last.
    Affiliated {
        groups: Vec<Group>,
        refused: Vec<Group>,
    },
    /// A call rings here, or without a `caller` at the other end.
    Ringing {
        group: Group,
        caller: Option<Talker>,
    },
    CallStarted(CallDetails),
    Notice {
        group: Group,
        notice: CallNotice,
    },
    /// The required members that a call of ours goes ahead without.
    Absent {
        group: Group,
        users: Vec<String>,
    },
    CallFailed {
        group: Group,
        failure: Failure,
    },
    CallEnded {
        group: Group,
    },
    /// The call's speech comes by multicast from now on, or by unicast again.
    Multicast {
        group: Group,
        active: bool,
    },
    /// With `Notice::Granted`, `waited` is the time since the press.
    Floor {
        group: Group,
        notice: Notice,
        waited: Option<Duration>,
    },
    /// The group's state has changed. `by` is `None` for a timeout.
    Urgency {
        group: Group,
        urgency: Urgency,
        by: Option<Talker>,
    },
    Alert {
        group: Group,
        user: Talker,
        location: Option<Location>,
        style: AlertStyle,
        /// The zone that has raised it.
        hazard: Option<String>,
    },
    AlertCancelled {
        group: Group,
        user: Talker,
        by: Talker,
    },
    /// The server has this radio's alert, or its cancellation.
    AlertAcknowledged {
        group: Group,
        active: bool,
        style: AlertStyle,
    },
    /// An upgrade, an alert, a call-back, an alias or a cancellation was refused.
    Refused {
        group: Group,
        failure: Failure,
    },
    /// A press or a call for one group has gone to a temporary one, whose name it has from now on.
    Redirected {
        from: Group,
        to: Group,
    },
    /// While it is open, the radio wants speech although no key is held. Nothing may show that.
    Microphone(bool),
    Dispatch(News),
    /// This radio's own talkburst is over, with this many frames sent.
    Spoke {
        group: Group,
        frames: u32,
    },
    /// In order of arrival.
    Audio {
        group: Group,
        audio: Audio,
    },
}

/// Of working off the network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Direct {
    /// These groups are used off the network from now on.
    Switched { groups: Vec<Group>, is_server_lost: bool },
    /// A radio in range carries the group to the network, or no longer.
    Relay { group: Group, is_there: bool },
    /// A radio of the group is not heard, since its clock is so far behind this one's.
    Mistimed { seconds: i64 },
}

/// Of location, and of what dispatchers do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// The server has set when the radio reports its location.
    Reporting(Reporting),
    /// The server has a report.
    Reported,
    /// The user is in a temporary group, or no longer. It names groups as other events do.
    Regrouped(Box<Regroup>),
    /// The user has entered or left the area that a group is confined to.
    GroupArea {
        group: Group,
        inside: bool,
    },
    LeftHazard {
        group: Group,
        zone: String,
    },
    Steered {
        by: Talker,
        group: Group,
        change: Steering,
    },
    /// What another user's radio has made of a `Command::Remote`.
    Outcome {
        user: Talker,
        remote: Remote,
        success: bool,
    },
}

/// What a dispatcher has had this radio do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steering {
    Select,
    Affiliate,
    Deaffiliate,
    Call,
}

/// What the administrator has set for this radio to act on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Provisioned {
    /// N5: the group talkbursts that it plays at once.
    pub max_heard: Option<usize>,
    pub emergency_group: Option<Group>,
    pub peril_group: Option<Group>,
    /// It has no user, and an identity of its own.
    pub temporary: bool,
}

impl Provisioned {
    /// Where a press of this urgency goes.
    pub fn destination(&self, wanted: Option<&Group>, urgency: Urgency) -> Option<Group> {
        let fixed = match urgency {
            Urgency::Emergency => self.emergency_group.as_ref(),
            Urgency::ImminentPeril => self.peril_group.as_ref(),
            Urgency::Normal => None,
        };
        fixed.filter(|_| !wanted.is_some_and(|name| is_private(name))).or(wanted).cloned()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallDetails {
    pub group: Group,
    pub group_alias: Option<String>,
    pub caller: Talker,
    /// The MCPTT ID of who answered a private call of ours.
    pub answered_by: Option<String>,
    pub invited: bool,
    pub urgency: Urgency,
    pub broadcast: bool,
    pub tone: bool,
    /// It runs over the pre-established session.
    pub pre_established: bool,
    /// The SRTP suite, unless the call is plain.
    pub suite: Option<Suite>,
    pub end_to_end: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Audio {
    pub ssrc: u32,
    /// Of the packet, which can hold several frames.
    pub sequence: u16,
    /// Of this frame.
    pub timestamp: u32,
    /// The first frame of a talkspurt.
    pub marker: bool,
    pub frame: Frame,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub status: u16,
    /// The server's warning, or the status's phrase.
    pub cause: String,
}

impl Failure {
    pub(crate) fn blames_token(&self) -> bool {
        self.status == 403 && self.cause.contains("bad token")
    }

    pub(crate) fn restraint(&self) -> Option<Restraint> {
        Restraint::from_name(self.cause.strip_prefix("101 service authorisation failed: ")?)
    }

    pub(crate) fn of(response: &sip::Response) -> Self {
        Self {
            status: response.status,
            cause: sip::mcptt::warning_text(&response.headers).unwrap_or_else(|| response.reason().to_owned()),
        }
    }
}

/// One of the radio's media sockets. A line is a pair of them, and carries one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Socket {
    pub line: usize,
    pub channel: Channel,
}

#[derive(Clone, Debug)]
pub struct Datagram {
    pub socket: Socket,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}
