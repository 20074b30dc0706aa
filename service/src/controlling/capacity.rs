//! The budgets of calls and legs, and who gives way when one runs out (TS 22.179 §6.10.5).

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use floor::Urgency;
use sip::body::CallNotice;
use sip::mcptt::Preemption;

use super::roster::Party;
use super::{Call, Controlling};
use crate::fleet::{Budget, GroupId, OrganizationId, UNLIMITED, UserId};
use crate::messages::{Down, Notice, RadioId};
use crate::priority::{Case, Class, Judgement};
use crate::{CallEnd, CallId, CallSummary, Event, Shared};

/// What is in use.
#[derive(Debug, Default)]
pub(super) struct Ledger {
    server: Budget,
    organizations: HashMap<OrganizationId, Budget>,
}

impl Ledger {
    pub(super) fn book(&mut self, owner: &Option<OrganizationId>, calls: isize, legs: isize) {
        let organization = owner.clone().map(|owner| self.organizations.entry(owner).or_default());
        for used in organization.into_iter().chain([&mut self.server]) {
            *used =
                Budget { calls: used.calls.saturating_add_signed(calls), legs: used.legs.saturating_add_signed(legs) };
        }
    }

    /// What is left of an organization's budget, or without one of the server's.
    fn free(&self, cx: &Shared, scope: Option<&OrganizationId>) -> Budget {
        let (budget, used) = match scope {
            // A call outlasts its organization's removal from the fleet.
            Some(id) => (
                cx.fleet.organizations.get(id).map_or(cx.settings.budget, |it| it.budget),
                self.organizations.get(id).copied().unwrap_or_default(),
            ),
            None => (cx.settings.budget, self.server),
        };
        Budget { calls: budget.calls.saturating_sub(used.calls), legs: budget.legs.saturating_sub(used.legs) }
    }
}

/// What a call needs.
pub(super) struct Claim {
    pub judgement: Judgement,
    pub owner: Option<OrganizationId>,
    /// `None` for a new call.
    pub call: Option<CallId>,
    pub least: usize,
    pub wanted: usize,
    /// It is the request of a user who declares an emergency.
    pub is_callers: bool,
    /// The calls that end if this one starts.
    pub replaces: Vec<CallId>,
}

/// A call that can give way.
#[derive(Clone, Copy)]
struct Victim {
    id: CallId,
    /// The legs that it keeps. With 0 it can be ended.
    keeps: usize,
}

/// Whose budget a new call counts against: its group's organization, or else its caller's.
pub(super) fn owner(cx: &Shared, group: Option<&GroupId>, caller: &UserId) -> Option<OrganizationId> {
    group.and_then(|group| cx.fleet.groups[group].organization.clone()).or(cx.fleet.users[caller].organization.clone())
}

/// The budgets that a call counts against. Its organization's comes first, since what is freed there is free in both.
fn scopes(owner: &Option<OrganizationId>) -> impl Iterator<Item = Option<&OrganizationId>> {
    owner.iter().map(Some).chain([None])
}

impl Call {
    /// How many more radios its group lets in.
    pub(super) fn seats(&self, cx: &Shared) -> usize {
        let group = self.info.group().filter(|_| self.info.call_type.urgency == Urgency::Normal);
        group.map_or(UNLIMITED, |group| cx.fleet.groups[group].max_participants.saturating_sub(self.roster.legs()))
    }

    fn counts_against(&self, scope: Option<&OrganizationId>) -> bool {
        scope.is_none() || scope == self.owner.as_ref()
    }
}

impl Controlling {
    pub(crate) fn running(&self) -> impl Iterator<Item = CallSummary> {
        self.calls.values().map(|Call { info, owner, roster, .. }| CallSummary {
            group: info.group().cloned(),
            caller: info.caller.clone(),
            organization: owner.clone(),
            urgency: info.call_type.urgency,
            legs: roster.legs(),
            left_out: roster.excluded(),
        })
    }

    /// Whether one more can be invited at once, without overtaking anybody whom capacity is being found for.
    pub(super) fn has_free_leg(&self, cx: &Shared, call: &Call) -> bool {
        let is_contested = self.must_reallocate && !(self.crowded.is_empty() && self.queue.is_empty());
        !is_contested
            && call.seats(cx) > 0
            && scopes(&call.owner).all(|scope| self.ledger.free(cx, scope).legs > usize::from(!self.queue.is_empty()))
    }

    /// Frees as many of the wanted legs as it can, and returns their number. With `None`, nothing has changed.
    pub(super) fn make_room(&mut self, cx: &mut Shared, claim: Claim) -> Option<usize> {
        let mut victims: Vec<_> = claim.replaces.iter().map(|&id| Victim { id, keeps: 0 }).collect();
        let mut legs = self.attainable(cx, &claim, &victims);
        if legs != Some(claim.wanted) && claim.judgement.preempts {
            victims.extend(self.victims(&claim, |call| {
                (Some(call.info.id) != claim.call && claim.judgement.may_preempt(&call.judgement)).then_some(0)
            }));
            legs = self.attainable(cx, &claim, &victims);
        }
        // Rather than wait, a user in trouble takes the place of a listener, even in another emergency.
        if legs.is_none() && claim.is_callers {
            victims.extend(self.victims(&claim, |call| match call.judgement.priority.class {
                _ if Some(call.info.id) == claim.call => Some(1),
                Class::Emergency => Some(2),
                _ => None,
            }));
            legs = self.attainable(cx, &claim, &victims).map(|_| claim.least);
        }
        let legs = legs?;
        claim.replaces.iter().for_each(|&id| self.end(cx, id, CallEnd::Broadcast));
        for scope in scopes(&claim.owner) {
            for &Victim { id, keeps } in &victims {
                let Some(call) = self.calls.get(&id).filter(|call| call.counts_against(scope)) else { continue };
                let (free, has) = (self.ledger.free(cx, scope), call.roster.legs());
                let (lacks_call, lacks) = (claim.call.is_none() && free.calls == 0, legs.saturating_sub(free.legs));
                if !lacks_call && lacks == 0 {
                    break;
                } else if keeps > 0 {
                    self.remove_listeners(cx, id, lacks.min(has.saturating_sub(keeps)), Some(id) != claim.call);
                } else if lacks_call || has < lacks + 2 || call.info.group().is_none() {
                    self.end(cx, id, CallEnd::Preempted);
                } else {
                    self.remove_listeners(cx, id, lacks, true);
                }
            }
        }
        Some(legs)
    }

    /// In the order in which they give way: the unprotected, the lowest and the youngest first.
    fn victims(&self, claim: &Claim, keeps: impl Fn(&Call) -> Option<usize>) -> Vec<Victim> {
        let candidates = self.calls.values().filter(|call| !claim.replaces.contains(&call.info.id));
        let mut victims: Vec<_> = candidates.filter_map(|call| Some((call, keeps(call)?))).collect();
        victims.retain(|&(call, keeps)| keeps == 0 || call.info.group().is_some());
        victims.sort_by_key(|(Call { judgement, opened, .. }, _)| {
            (judgement.priority.class, !judgement.preemptible, judgement.priority, Reverse(*opened))
        });
        victims.into_iter().map(|(call, keeps)| Victim { id: call.info.id, keeps }).collect()
    }

    /// The legs that a claim could have, if that is enough for it.
    fn attainable(&self, cx: &Shared, claim: &Claim, victims: &[Victim]) -> Option<usize> {
        let mut legs = claim.wanted;
        for scope in scopes(&claim.owner) {
            let mut free = self.ledger.free(cx, scope);
            // A new call needs two legs, and would never get them if each went to a lower call as it came free.
            if free.legs == 1
                && claim.judgement.priority.class == Class::Normal
                && self.is_overtaking(cx, &claim.judgement, scope)
            {
                free.legs = 0;
            }
            for Victim { id, keeps } in victims.iter().filter(|victim| self.calls[&victim.id].counts_against(scope)) {
                free.calls = free.calls.saturating_add(usize::from(*keeps == 0));
                free.legs = free.legs.saturating_add(self.calls[id].roster.legs().saturating_sub(*keeps));
            }
            legs = legs.min(if claim.call.is_none() && free.calls == 0 { 0 } else { free.legs });
        }
        (legs >= claim.least).then_some(legs)
    }

    /// Those with the lowest priority go first, and the talker and the caller last.
    fn remove_listeners(&mut self, cx: &mut Shared, id: CallId, count: usize, may_end: bool) {
        let call = &self.calls[&id];
        let Some(group) = call.info.group().filter(|_| count > 0) else { return };
        let (mut radios, calls_back) = (Vec::from_iter(call.roster.with_legs()), call.info.invites_members());
        self.sort_by_standing(cx, group, &mut radios);
        let waiting = call.waiting.as_ref().map(|_| call.lifetime.initiator);
        radios.sort_by_key(|&radio| (Some(radio) != waiting, radio != call.talker, radio != call.lifetime.initiator));
        for &radio in radios.iter().rev().take(count) {
            let was_present = self.calls[&id].roster.get(radio) == Some(Party::Present);
            self.release(cx, id, radio, Some(Preemption::Capacity));
            match (calls_back, was_present) {
                (true, false) => self.exclude(id, radio),
                (true, true) => drop(self.set_party(id, radio, Some(Party::Excluded))),
                (false, _) => {}
            }
        }
        cx.report(Event::Excluded { call: id, radios: count });
        if !calls_back {
            self.tell(cx, id, CallNotice::Excluded(count as u32), Some(self.calls[&id].talker));
        }
        if may_end {
            self.review(cx, id);
        }
    }

    /// The highest floor priority first.
    pub(super) fn sort_by_standing(&self, cx: &Shared, group: &GroupId, radios: &mut [RadioId]) {
        let case = |user| Case { user, group: Some(group), urgency: Urgency::Normal, listener: None };
        let affiliated = &self.groups[group].affiliated;
        radios.sort_by_cached_key(|radio| Reverse(affiliated.get(radio).map(|user| cx.judge(case(user)).floor)));
    }

    /// It is told so, unless room is found for it at once.
    pub(super) fn exclude(&mut self, id: CallId, radio: RadioId) {
        self.set_party(id, radio, Some(Party::Excluded));
        self.calls.get_mut(&id).into_iter().for_each(|call| call.untold.push(radio));
        self.must_reallocate = true;
    }

    /// Invites those who were left out, as far as there is room. Returns whether there was any.
    pub(super) fn refill(&mut self, cx: &mut Shared, id: CallId) -> bool {
        let call = &self.calls[&id];
        let wanted = call.roster.excluded().min(call.seats(cx));
        let Some(group) = call.info.group().filter(|_| wanted > 0 && call.info.invites_members()).cloned() else {
            return false;
        };
        let (judgement, owner) = (call.judgement, call.owner.clone());
        let claim =
            Claim { judgement, owner, call: Some(id), least: 1, wanted, is_callers: false, replaces: Vec::new() };
        let Some(legs) = self.make_room(cx, claim) else { return false };
        let mut radios = Vec::from_iter(self.calls[&id].roster.those(Party::Excluded));
        self.sort_by_standing(cx, &group, &mut radios);
        radios.into_iter().take(legs).for_each(|radio| self.send_invitation(cx, id, radio, 0));
        self.review(cx, id);
        true
    }

    /// TS 22.179 §6.2.1.1 and §6.2.4: those who are left out are told, and so is each talker.
    pub(super) fn tell_of_excluded(&mut self, cx: &mut Shared, id: CallId) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let mut untold = std::mem::take(&mut call.untold);
        untold.retain(|&radio| call.roster.get(radio) == Some(Party::Excluded));
        if let Some(group) = call.info.group().filter(|_| !untold.is_empty()) {
            let notice = Arc::new(Notice::LeftOut { group: group.clone() });
            cx.report(Event::Excluded { call: id, radios: untold.len() });
            let alarm = self.groups[group].alarm.as_ref().map(|alarm| alarm.notice(group));
            for notice in alarm.into_iter().chain([notice]) {
                cx.down.extend(untold.iter().map(|&radio| Down::Notify { radio, notice: notice.clone() }));
            }
        }
        let (talker, count) = (call.talker, call.roster.excluded());
        if call.roster.get(talker) == Some(Party::Present)
            && call.told.replace((talker, count)) != Some((talker, count))
            && count > 0
        {
            cx.down.push_back(Down::Tell { radio: talker, call: id, notice: CallNotice::Excluded(count as u32) });
        }
    }
}
