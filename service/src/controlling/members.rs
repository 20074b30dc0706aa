//! Members who come into a group's call, and leave it (§10.1.1.4.6).

use std::time::Duration;

use media::plane::{Command, RoomId};
use sip::body::CallNotice;
use sip::mcptt::Preemption;

use super::Controlling;
use super::lifetime::Clock;
use super::roster::Party;
use crate::fleet::{GroupId, UserId};
use crate::messages::{Departure, Down, Manner, RadioId, Refusal, Scope};
use crate::priority::Class;
use crate::{CallEnd, CallId, Shared};

/// The wait before a busy or silent member is invited again. It doubles with each failure.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
const INVITATIONS_AT_ONCE: usize = 16;
pub(super) const ROLL_CALL: Duration = Duration::from_millis(2500);

impl Controlling {
    pub(super) fn on_affiliated(&mut self, cx: &mut Shared, group: &GroupId, radio: RadioId, user: UserId) {
        let state = self.groups.entry(group.clone()).or_default();
        self.affiliations += usize::from(state.affiliated.insert(radio, user).is_none());
        if let Some(call) = state.call {
            self.invite(cx, call, radio);
        }
        self.brief(cx, group, radio);
    }

    pub(super) fn on_deaffiliated(&mut self, cx: &mut Shared, group: &GroupId, radio: RadioId) {
        let Some(state) = self.groups.get_mut(group) else { return };
        self.affiliations -= usize::from(state.affiliated.remove(&radio).is_some());
        if let Some(call) = state.call {
            self.release(cx, call, radio, None);
            self.review(cx, call);
        }
    }

    pub(super) fn on_available(&mut self, cx: &mut Shared, group: &GroupId, radio: RadioId) {
        let state = self.groups.get(group).filter(|state| state.affiliated.contains_key(&radio));
        if let Some(call) = state.and_then(|state| state.call) {
            self.invite(cx, call, radio);
        }
    }

    pub(super) fn on_entered(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        // A radio whose leg has been released meanwhile is about to hear so.
        if !self.calls.get(&id).is_some_and(|call| call.roster.get(radio).is_some_and(Party::has_leg)) {
            return;
        }
        self.set_party(id, radio, Some(Party::Present));
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.had_company = call.roster.present() > 1;
        match (&call.waiting, &call.info.scope) {
            (Some(_), Scope::Private(_)) => self.on_private_answer(cx, id, radio),
            (Some(_), Scope::Group(..)) => self.on_acknowledged(cx, id, radio),
            (None, _) if call.started => self.tell_of_excluded(cx, id),
            (None, _) => {
                // Members are invited only once the caller's own media is set up.
                self.invite_all(cx, id, Manner { from_start: true, ..Manner::default() });
                self.start(cx, id);
                let roster = &self.calls[&id].roster;
                if roster.legs() > 1 {
                    self.clocks.set((id, Clock::RollCall), cx.now + ROLL_CALL);
                } else if roster.excluded() == 0 {
                    self.tell(cx, id, CallNotice::Alone, None);
                }
            }
        }
    }

    pub(super) fn on_departed(
        &mut self,
        cx: &mut Shared,
        id: CallId,
        radio: RadioId,
        reason: Departure,
        refusal: Option<Refusal>,
    ) {
        let Some(call) = self.calls.get(&id) else { return };
        let failures = match call.roster.get(radio) {
            Some(Party::Coming { failures }) => failures.saturating_add(1),
            Some(Party::Present) => 0,
            Some(Party::Missing { .. } | Party::Excluded | Party::Gone) | None => return,
        };
        if let Scope::Private(private) = call.info.scope {
            // A user who declines on one radio declines on all.
            let is_final = reason == Departure::Chose && !private.first_to_answer;
            return self.on_private_departure(cx, id, radio, refusal, is_final);
        }
        if !call.started && call.waiting.is_none() {
            return self.end(cx, id, CallEnd::EveryoneLeft);
        }
        let party = match reason {
            _ if !call.info.invites_members() => None,
            Departure::Chose => Some(Party::Gone),
            Departure::Unavailable | Departure::Busy | Departure::Crowded | Departure::Unable => {
                Some(Party::Missing { failures })
            }
        };
        self.set_party(id, radio, party);
        let wait = match reason {
            Departure::Unavailable => Some(FIRST_RETRY.saturating_mul(2u32.saturating_pow(failures))),
            Departure::Busy | Departure::Crowded => Some(LONGEST_RETRY),
            Departure::Chose | Departure::Unable => None,
        };
        if let Some(wait) = party.and(wait) {
            self.retries.set((id, radio), cx.now + wait.min(LONGEST_RETRY));
        }
        if reason == Departure::Crowded {
            self.tell(cx, id, CallNotice::Excluded(1), Some(self.calls[&id].talker));
        }
        self.review(cx, id);
    }

    /// Sends a new call's invitations. Those of a large one go a few at a time, so that other calls get their turn.
    pub(super) fn invite_all(&mut self, cx: &mut Shared, id: CallId, manner: Manner) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.uninvited = call.roster.with_legs().filter(|&member| member != call.lifetime.initiator).collect();
        self.inviting.push_front((id, manner));
        self.invite_more(cx);
    }

    pub(super) fn invite_more(&mut self, cx: &mut Shared) {
        let Some((id, manner)) = self.inviting.pop_front() else { return };
        let Some(call) = self.calls.get_mut(&id) else { return };
        let members = std::iter::from_fn(|| call.uninvited.pop_first()).take(INVITATIONS_AT_ONCE);
        cx.down.extend(members.map(|radio| Down::Invite { radio, call: call.info.clone(), manner }));
        self.inviting.extend((!call.uninvited.is_empty()).then_some((id, manner)));
    }

    /// Late entry.
    pub(super) fn invite(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        let stays = |group| self.groups[group].staying.contains(&radio);
        let Some(call) = self.calls.get(&id).filter(|call| {
            call.info.invites_members() || call.info.ambient().is_some() || call.info.group().is_some_and(stays)
        }) else {
            return;
        };
        let failures = match call.roster.get(radio) {
            None => 0,
            Some(Party::Missing { failures }) => failures,
            Some(Party::Coming { .. } | Party::Present | Party::Excluded | Party::Gone) => return,
        };
        if self.has_free_leg(cx, call) {
            self.send_invitation(cx, id, radio, failures);
            self.review(cx, id);
        } else if failures > 0 && call.judgement.priority.class == Class::Normal {
            // An ordinary call pre-empts nobody for a radio that may well fail again.
            self.retries.set((id, radio), cx.now + LONGEST_RETRY);
        } else {
            self.exclude(id, radio);
        }
    }

    /// There is room for it.
    pub(super) fn send_invitation(&mut self, cx: &mut Shared, id: CallId, radio: RadioId, failures: u32) {
        let call = &self.calls[&id];
        let manner =
            Manner { from_start: false, rings: call.waiting.is_some() && call.rings(cx), is_retry: failures > 0 };
        cx.down.push_back(Down::Invite { radio, call: call.info.clone(), manner });
        self.set_party(id, radio, Some(Party::Coming { failures }));
    }

    pub(super) fn release(&mut self, cx: &mut Shared, id: CallId, radio: RadioId, preemption: Option<Preemption>) {
        if self.set_party(id, radio, None).is_some_and(Party::has_leg) {
            cx.down.push_back(Down::Release { radio, call: id, preemption });
        }
    }

    /// The one way to change a roster, so that the ledger follows it. Returns where the radio stood before.
    pub(super) fn set_party(&mut self, id: CallId, radio: RadioId, party: Option<Party>) -> Option<Party> {
        self.retries.clear((id, radio));
        let call = self.calls.get_mut(&id)?;
        call.uninvited.remove(&radio);
        let before = call.roster.set(radio, party);
        let change = isize::from(party.is_some_and(Party::has_leg)) - isize::from(before.is_some_and(Party::has_leg));
        self.ledger.book(&call.owner, 0, change);
        self.must_reallocate |= change < 0;
        let _ = if call.roster.excluded() > 0 { self.crowded.insert(id) } else { self.crowded.remove(&id) };
        if call.is_watched && [before, party].contains(&Some(Party::Present)) {
            self.unreported.insert(id);
        }
        before
    }

    /// Acts on a change in who is there.
    pub(super) fn review(&mut self, cx: &mut Shared, id: CallId) {
        if let Some(reason) = self.calls.contains_key(&id).then(|| self.reason_to_end(id)).flatten() {
            return self.end(cx, id, reason);
        }
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (legs, present) = (call.roster.legs(), call.roster.present());
        if std::mem::replace(&mut call.expected, legs) != legs {
            cx.command(call.info.plane, Command::Expect { room: RoomId(id.0), legs });
        }
        if std::mem::replace(&mut call.had_company, present > 1) && present == 1 && call.started {
            self.tell(cx, id, CallNotice::Alone, None);
        }
    }
}
