//! How things stand, as far as the radio's events have told.

use floor::participant::{Notice, Talker};
use radio::{CallDetails, Event, Failure, Group};

pub(super) struct Status {
    pub sign_in: SignIn,
    /// Those that are affiliated, selected or in a call.
    pub groups: Vec<GroupStatus>,
    pub selected: Option<Group>,
    /// The latest private call that waits for this user's answer.
    pub ringing: Option<Group>,
}

pub(super) enum SignIn {
    Pending,
    Done,
    Failed(Failure),
}

pub(super) struct GroupStatus {
    pub id: Group,
    /// Known from the first call on.
    pub alias: Option<String>,
    pub affiliated: bool,
    pub call: Option<CallDetails>,
    pub talker: Option<Talker>,
}

impl Status {
    pub(super) fn new(groups: Vec<Group>) -> Self {
        let mut status =
            Self { sign_in: SignIn::Pending, groups: Vec::new(), selected: groups.first().cloned(), ringing: None };
        for group in &groups {
            status.entry(group);
        }
        status
    }

    pub(super) fn select(&mut self, group: &Group) {
        self.selected = Some(self.entry(group).id.clone());
        self.forget_unused();
    }

    pub(super) fn apply(&mut self, event: &Event) {
        match event {
            Event::SignedIn => self.sign_in = SignIn::Done,
            Event::SignInFailed { failure, .. } => self.sign_in = SignIn::Failed(failure.clone()),
            Event::Affiliated { groups, .. } => {
                self.groups.iter_mut().for_each(|group| group.affiliated = false);
                groups.iter().for_each(|group| self.entry(group).affiliated = true);
                self.selected = self.selected.take().or(groups.first().cloned());
                self.forget_unused();
            }
            Event::Ringing { group, caller: Some(_) } => self.ringing = Some(group.clone()),
            Event::CallStarted(details) => {
                self.ringing.take_if(|call| *call == details.group);
                let group = self.entry(&details.group);
                group.alias = details.group_alias.clone().or(group.alias.take());
                group.call = Some(details.clone());
            }
            Event::Urgency { group, urgency, .. } => {
                self.entry(group).call.iter_mut().for_each(|call| call.urgency = *urgency);
            }
            Event::CallEnded { group } => {
                self.ringing.take_if(|call| call == group);
                let group = self.entry(group);
                (group.call, group.talker) = (None, None);
                self.forget_unused();
            }
            Event::Floor { group, notice: Notice::Taken(talker), .. } => {
                self.entry(group).talker = Some(talker.clone())
            }
            Event::Floor { group, notice: Notice::Idle | Notice::Granted { .. }, .. } => {
                self.entry(group).talker = None
            }
            _ => {}
        }
    }

    fn entry(&mut self, id: &Group) -> &mut GroupStatus {
        let at = self.groups.iter().position(|group| group.id == *id).unwrap_or_else(|| {
            self.groups.push(GroupStatus { id: id.clone(), alias: None, affiliated: false, call: None, talker: None });
            self.groups.len() - 1
        });
        &mut self.groups[at]
    }

    fn forget_unused(&mut self) {
        self.groups
            .retain(|group| group.affiliated || group.call.is_some() || self.selected.as_ref() == Some(&group.id));
    }
}
