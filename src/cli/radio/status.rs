//! How things stand, as far as the radio's events have told.

use floor::Urgency;
use floor::participant::{Notice, Talker};
use radio::{CallDetails, Direct, Event, Failure, Group, News, Provisioned, Steering, is_private};
use sip::body::AlertStyle;
use sip::mcptt;

pub(super) struct Status {
    pub sign_in: SignIn,
    /// Those that are affiliated, selected or in a call.
    pub groups: Vec<GroupStatus>,
    pub selected: Option<Group>,
    /// The selection, private calls aside. Alerts and emergencies go there.
    pub selected_group: Option<Group>,
    /// The calls that wait for this user's answer, the latest last.
    pub ringing: Vec<Group>,
    pub provisioned: Provisioned,
    pub emergency_state: Option<AlertStyle>,
    /// The open alerts that may be shown, the latest last.
    pub alerts: Vec<(Group, Talker)>,
    /// The call in which this radio has the floor.
    pub talking: Option<Group>,
    /// The groups that are used off the network.
    pub off_network: Vec<Group>,
    /// The user wants no group selected.
    is_deselected: bool,
}

pub(super) enum SignIn {
    Pending,
    Done,
    /// The server is out of reach.
    Lost,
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
        let mut status = Self {
            sign_in: SignIn::Pending,
            groups: Vec::new(),
            selected: groups.first().cloned(),
            selected_group: groups.first().cloned(),
            ringing: Vec::new(),
            provisioned: Provisioned::default(),
            is_deselected: false,
            emergency_state: None,
            alerts: Vec::new(),
            talking: None,
            off_network: Vec::new(),
        };
        for group in &groups {
            status.entry(group);
        }
        status
    }

    pub(super) fn select(&mut self, group: &Group) {
        self.selected = Some(self.entry(group).id.clone());
        if !is_private(group) {
            self.selected_group = Some(group.clone());
        }
        self.forget_unused();
    }

    pub(super) fn deselect(&mut self) {
        (self.selected, self.selected_group, self.is_deselected) = (None, None, true);
        self.forget_unused();
    }

    /// What `cancel` means: the selected private call if that is urgent, and otherwise the group.
    pub(super) fn urgent_selection(&self) -> Option<Group> {
        let is_urgent =
            |call: &&CallDetails| call.urgency > Urgency::Normal && self.selected.as_ref() == Some(&call.group);
        let call = self.groups.iter().filter_map(|group| group.call.as_ref()).find(is_urgent);
        let group = || self.selected_group.clone().or(self.provisioned.destination(None, Urgency::Emergency));
        call.map(|call| call.group.clone()).or_else(group)
    }

    /// The group of a user's latest open alert.
    pub(super) fn alert_of(&self, user: &str) -> Option<Group> {
        self.alerts.iter().rfind(|(_, alerter)| is_named(alerter, user)).map(|(group, _)| group.clone())
    }

    pub(super) fn forget_alert(&mut self, group: &Group, user: &str) {
        self.alerts.retain(|(other, alerter)| other != group || !is_named(alerter, user));
    }

    pub(super) fn apply(&mut self, event: &Event) {
        match event {
            Event::SignedIn => self.sign_in = SignIn::Done,
            Event::SignInFailed { failure, .. } => self.sign_in = SignIn::Failed(failure.clone()),
            Event::Affiliated { groups, .. } => {
                self.groups.iter_mut().for_each(|group| group.affiliated = false);
                self.affiliate(groups);
            }
            Event::Direct(Direct::Switched { groups, is_server_lost }) => {
                if *is_server_lost && !matches!(self.sign_in, SignIn::Failed(_)) {
                    self.sign_in = SignIn::Lost;
                }
                self.off_network = groups.clone();
                self.affiliate(groups);
            }
            &Event::EmergencyState(style) => self.emergency_state = style,
            Event::Alert { group, user, .. } | Event::AlertCancelled { group, user, .. } => {
                let id = |user: &Talker| user.id.clone().filter(|id| &**id != mcptt::ANONYMOUS);
                self.alerts.retain(|(other_group, other)| other_group != group || id(other) != id(user));
                let is_shown = matches!(event, Event::Alert { style, .. } if *style != AlertStyle::Silent);
                self.alerts.extend(is_shown.then(|| (group.clone(), user.clone())));
            }
            Event::Provisioned(provisioned) => self.provisioned = provisioned.clone(),
            Event::Ringing { group, caller: Some(_) } => self.ringing.push(group.clone()),
            Event::CallStarted(details) => {
                self.ringing.retain(|call| *call != details.group);
                let group = self.entry(&details.group);
                group.alias = details.group_alias.clone().or(group.alias.take());
                group.call = Some(details.clone());
            }
            Event::Urgency { group, urgency, .. } => {
                self.entry(group).call.iter_mut().for_each(|call| call.urgency = *urgency);
            }
            Event::CallEnded { group } => {
                self.ringing.retain(|call| call != group);
                let group = self.entry(group);
                (group.call, group.talker) = (None, None);
                self.forget_unused();
            }
            Event::Floor { group, notice: Notice::Taken(talker), .. } => {
                self.entry(group).talker = Some(talker.clone())
            }
            Event::Floor { group, notice: Notice::Idle, .. } => self.entry(group).talker = None,
            Event::Floor { group, notice: Notice::Granted { .. }, .. } => {
                (self.entry(group).talker, self.talking) = (None, Some(group.clone()))
            }
            _ => {}
        }
    }

    /// The selection follows a private call, so that a reply stays private, and returns when that is over.
    pub(super) fn selection_after(&self, event: &Event) -> Option<Group> {
        let next = match event {
            // Nobody takes the talk key from a user in an emergency by calling.
            Event::CallStarted(details) if details.invited && self.emergency_state.is_some() => None,
            Event::CallStarted(details) if is_private(&details.group) => Some(&details.group),
            Event::Dispatch(News::Steered { group, change: Steering::Select, .. }) => Some(group),
            Event::Dispatch(News::Regrouped(it)) if it.is_removal && it.id.as_deref() == self.selected.as_deref() => {
                self.groups
                    .iter()
                    .find(|group| group.affiliated && Some(&*group.id) != it.id.as_deref())
                    .map(|group| &group.id)
            }
            Event::CallEnded { group } | Event::CallFailed { group, .. } if self.selected.as_ref() == Some(group) => {
                let other_call = self.groups.iter().rfind(|other| is_private(&other.id) && other.call.is_some());
                other_call.map(|other| &other.id).filter(|_| is_private(group)).or(self.selected_group.as_ref())
            }
            _ => None,
        };
        next.filter(|&next| self.selected.as_ref() != Some(next)).cloned()
    }

    fn affiliate(&mut self, groups: &[Group]) {
        groups.iter().for_each(|group| self.entry(group).affiliated = true);
        let first = groups.first().filter(|_| !self.is_deselected);
        self.selected = self.selected.take().or(first.cloned());
        self.selected_group = self.selected_group.take().or(first.cloned());
        self.forget_unused();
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

/// By ID or by URI.
fn is_named(user: &Talker, name: &str) -> bool {
    let uri = user.id.as_deref().unwrap_or(mcptt::ANONYMOUS);
    uri == name || uri.trim_start_matches("sip:").split('@').next() == Some(name)
}
