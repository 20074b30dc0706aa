//! Regrouping and remote requests: those that the user makes, and those that come (§10.1.4, §10.1.5, §11.1.7, §16.2.1).

use sip::body::{Ambient, Info, Regroup, Remote, ResourceList};

use crate::affiliation::Affiliation;
use crate::calls::Calls;
use crate::errand::Purpose;
use crate::urgency::calling_user;
use crate::{Event, Group, News, Shared, Steering};

impl Shared {
    pub(crate) fn regroup(&mut self, mut regroup: Regroup) {
        let purpose = Purpose::About(regroup.id.as_deref().map_or("regroup".into(), |id| self.profile.name(id)));
        names_in(&mut regroup).for_each(|name| *name = self.profile.uri(name));
        self.send_message(purpose, Info::default(), Some(regroup.to_part()));
    }

    pub(crate) fn on_regroup(&mut self, mut regroup: Regroup) {
        names_in(&mut regroup).for_each(|uri| *uri = self.profile.name(uri).to_string());
        if let Some(id) = regroup.id.as_deref().filter(|_| regroup.is_removal) {
            self.urgent.remove(id);
        }
        self.events.push_back(Event::Dispatch(News::Regrouped(Box::new(regroup))));
    }

    pub(crate) fn ask_remote(&mut self, user: &str, remote: Remote, group: Option<&Group>, unnoticed: bool) {
        let info = Info {
            remote: Some(remote),
            request_uri: group.map(|group| self.profile.uri(group)),
            called_user: (remote == Remote::PrivateCall).then(|| self.own_uri()),
            notify_remote_user: (remote != Remote::Select).then_some(!unnoticed),
            ..Info::default()
        };
        let (purpose, list) =
            (Purpose::About(format!("@{}", self.profile.name(user)).into()), vec![self.profile.uri(user)]);
        self.send_message(purpose, info, Some(ResourceList(list).to_part()));
    }

    pub(crate) fn answer_remote(&mut self, asker: String, remote: Remote, success: bool) {
        let info = Info { remote: Some(remote), outcome: Some(success), ..Info::default() };
        self.send_message(Purpose::Nobody, info, Some(ResourceList(vec![asker]).to_part()));
    }

    /// Returns whether it was about any of this.
    pub(crate) fn on_dispatch(&mut self, info: &Info, affiliation: &mut Affiliation, calls: &mut Calls) -> bool {
        let (by, group) = (calling_user(info), info.calling_group.as_deref().map(|uri| self.profile.name(uri)));
        let asker = info.calling_user.clone().unwrap_or_default();
        let news = match (info, group) {
            (&Info { remote: Some(remote), outcome: Some(success), .. }, _) => {
                News::Outcome { user: by, remote, success }
            }
            (Info { remote: Some(Remote::Select), .. }, Some(group)) => {
                affiliation.wish(self, &group, true);
                self.answer_remote(asker, Remote::Select, true);
                News::Steered { by, group, change: Steering::Select }
            }
            (Info { remote: Some(_), ambient: Some(Ambient::Remote), called_user: Some(user), .. }, _)
                if asker == self.own_uri() =>
            {
                calls.start_ambient(self, user, Ambient::Remote);
                return true;
            }
            (&Info { remote: Some(remote), .. }, group) => {
                let callee = info.called_user.as_deref().unwrap_or(&asker);
                let group = group.unwrap_or_else(|| format!("@{}", self.profile.name(callee)).into());
                let is_unseen = info.notify_remote_user == Some(false);
                let news = News::Steered { by, group: group.clone(), change: Steering::Call };
                self.events.extend((!is_unseen).then_some(Event::Dispatch(news)));
                calls.call_for(self, (asker, remote), group, is_unseen);
                return true;
            }
            (&Info { affiliated: Some(is_on), .. }, Some(group)) => {
                affiliation.wish(self, &group, is_on);
                News::Steered { by, group, change: if is_on { Steering::Affiliate } else { Steering::Deaffiliate } }
            }
            (&Info { in_group_area: Some(inside), .. }, Some(group)) => News::GroupArea { group, inside },
            (Info { in_alert_area: Some(false), hazard, .. }, Some(group)) => {
                News::LeftHazard { group, zone: hazard.clone().unwrap_or_default() }
            }
            _ => return false,
        };
        self.events.push_back(Event::Dispatch(news));
        true
    }
}

fn names_in(regroup: &mut Regroup) -> impl Iterator<Item = &mut String> {
    let Regroup { id, preconfigured, groups, users, .. } = regroup;
    id.iter_mut().chain(preconfigured).chain(groups).chain(users)
}
