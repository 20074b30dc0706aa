//! Talking with nobody at the key: a remotely started call, or ambient listening (§10.1.5, §11.1.6, §11.1.7).

use std::time::{Duration, Instant};

use floor::CallType;
use floor::participant::Notice;
use sip::body::{Ambient, Remote, SessionType};
use sip::mcptt::{self, Commencement};

use super::{Calls, Dialled, State};
use crate::{AMBIENT, CallDetails, Event, Group, PrivateCall, Shared, is_private};

/// Ambient listening asks for the floor again this long after it has lost it.
const ASK_AGAIN: Duration = Duration::from_millis(500);

pub(super) struct OpenMicrophone {
    pub group: Group,
    /// The user is told nothing of it.
    pub is_unseen: bool,
    /// The radio had no such call before.
    has_dialled: bool,
    /// Who is still to hear what came of the request.
    asker: Option<(String, Remote)>,
    /// The start of a call that the user has not been told of.
    withheld: Option<CallDetails>,
    /// Only the listener can end it.
    pub is_imposed: bool,
    pub ask_at: Option<Instant>,
}

impl Shared {
    pub(super) fn is_attended(&self) -> bool {
        self.client_id.starts_with(mcptt::ATTENDED)
    }
}

impl Calls {
    pub(crate) fn call_for(
        &mut self,
        cx: &mut Shared,
        (asker, remote): (String, Remote),
        group: Group,
        is_unseen: bool,
    ) {
        let group = cx.patches.get(&group).cloned().unwrap_or(group);
        if cx.is_attended() || self.keyed(&group).is_some() {
            return cx.answer_remote(asker, remote, !cx.is_attended());
        }
        self.open_microphone(cx, OpenMicrophone { asker: Some((asker, remote)), ..self.microphone(&group, is_unseen) });
        self.add_key(cx, group, CallType::default());
    }

    pub(crate) fn start_ambient(&mut self, cx: &mut Shared, user: &str, ambient: Ambient) {
        let group: Group =
            if ambient == Ambient::Local { AMBIENT.into() } else { format!("~{}", cx.profile.name(user)).into() };
        if self.find(|call| call.group == group).is_some() {
            return;
        }
        if ambient == Ambient::Local {
            self.open_ambient(cx, false);
        }
        let private = Some(PrivateCall { users: vec![user.into()], commencement: Commencement::Forced, duplex: false });
        let (urgency, broadcast) = Default::default();
        self.send_invite(
            cx,
            group,
            Dialled {
                session_type: SessionType::Ambient,
                urgency,
                broadcast,
                private,
                ambient: Some(ambient),
                is_sealed: false,
            },
        );
    }

    /// The key goes down once the call is up.
    pub(super) fn open_ambient(&mut self, cx: &mut Shared, is_imposed: bool) {
        let microphone = OpenMicrophone { is_imposed, ask_at: Some(cx.now), ..self.microphone(&AMBIENT.into(), true) };
        self.open_microphone(cx, microphone);
    }

    pub(super) fn is_unseen(&self, group: &Group) -> bool {
        self.microphones.iter().any(|it| it.group == *group && it.is_unseen)
    }

    /// After anything has happened: keeps what is unseen from the user, and closes what has lost its key.
    pub(crate) fn tend_microphones(&mut self, cx: &mut Shared) {
        for place in (0..self.microphones.len()).rev() {
            let group = self.microphones[place].group.clone();
            let line = self.find(|call| call.group == group);
            let is_up = line
                .is_some_and(|line| self.calls[line].as_ref().is_some_and(|call| matches!(call.state, State::Up(_))));
            if *group == *AMBIENT && is_up && self.keyed(&group).is_none() {
                let due = *self.microphones[place].ask_at.get_or_insert(cx.now + ASK_AGAIN);
                if due <= cx.now {
                    self.microphones[place].ask_at = None;
                    self.add_key(cx, group.clone(), CallType::default());
                }
            }
            let is_over = if *group == *AMBIENT { line.is_none() } else { self.keyed(&group).is_none() };
            let microphone = &self.microphones[place];
            if is_over && microphone.is_unseen && microphone.has_dialled && is_private(&group) {
                self.drop_key(&group);
                line.into_iter().for_each(|line| self.hang_up(cx, line));
            }
            self.microphones[place].screen(cx);
            if is_over {
                self.close_microphone(cx, place);
            }
        }
    }

    pub(super) fn ask_again_at(&self) -> Option<Instant> {
        let is_up =
            |group: &Group| self.find(|call| call.group == *group && matches!(call.state, State::Up(_))).is_some();
        self.microphones.iter().filter(|it| is_up(&it.group)).find_map(|it| it.ask_at)
    }

    fn microphone(&self, group: &Group, is_unseen: bool) -> OpenMicrophone {
        let has_dialled = self.find(|call| call.group == *group).is_none();
        OpenMicrophone {
            group: group.clone(),
            is_unseen,
            has_dialled,
            asker: None,
            withheld: None,
            is_imposed: false,
            ask_at: None,
        }
    }

    fn open_microphone(&mut self, cx: &mut Shared, microphone: OpenMicrophone) {
        cx.events.extend(self.microphones.is_empty().then_some(Event::Microphone(true)));
        self.microphones.push(microphone);
    }

    /// A group's call goes on, and now looks like one that the radio was invited to.
    fn close_microphone(&mut self, cx: &mut Shared, place: usize) {
        let OpenMicrophone { group, asker, withheld, .. } = self.microphones.remove(place);
        asker.into_iter().for_each(|(asker, remote)| cx.answer_remote(asker, remote, false));
        let running = withheld.filter(|_| self.find(|call| call.group == group).is_some());
        cx.events.extend(
            running.map(|call| Event::CallStarted(CallDetails { invited: true, caller: Default::default(), ..call })),
        );
        cx.events.extend(self.microphones.is_empty().then_some(Event::Microphone(false)));
    }
}

impl OpenMicrophone {
    fn screen(&mut self, cx: &mut Shared) {
        let is_granted = |event: &Event| matches!(event, Event::Floor { group, notice: Notice::Granted { .. }, .. } if *group == self.group);
        if let Some((asker, remote)) = self.asker.take_if(|_| cx.events.iter().any(is_granted)) {
            cx.answer_remote(asker, remote, true);
        }
        cx.events.retain(|event| match event {
            _ if !self.is_unseen => true,
            Event::CallStarted(call) if call.group == self.group => {
                self.withheld = Some(call.clone());
                false
            }
            // A user who has asked for ambient listening must know that nobody listens.
            Event::CallFailed { group, .. } => *group != self.group || **group == *AMBIENT && !self.is_imposed,
            Event::CallEnded { group } | Event::Audio { group, .. } => *group != self.group || !self.has_dialled,
            Event::Floor { group, .. } | Event::Spoke { group, .. } | Event::Ringing { group, .. } => {
                *group != self.group
            }
            Event::Notice { group, .. } | Event::Absent { group, .. } | Event::Redirected { to: group, .. } => {
                *group != self.group
            }
            _ => true,
        });
    }
}
