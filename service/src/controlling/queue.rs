//! Calls that wait for capacity, and who gets what comes free (TS 22.179 §6.2.2, §6.10.1).

use std::cmp::Reverse;
use std::time::Instant;

use floor::Urgency;
use sip::body::CallNotice;
use sip::{Deadlines, SessionId};

use super::Controlling;
use super::capacity::owner;
use super::urgency::Asker;
use crate::fleet::{Changes, Fleet, GroupId, OrganizationId};
use crate::messages::{CallWanted, Down, Refusal};
use crate::priority::{Case, Class, Judgement, Priority};
use crate::{CallId, CallSummary, Event, Shared};

#[derive(Debug, Default)]
pub(super) struct Queue {
    /// In the order of arrival.
    entries: Vec<Entry>,
    timeouts: Deadlines<SessionId>,
}

#[derive(Debug)]
struct Entry {
    request: CallWanted,
    /// The place that its caller was last told.
    place: usize,
}

/// Who wants capacity.
#[derive(Clone, Copy)]
enum Waiter {
    Members(CallId),
    Entry(usize),
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timeouts.next()
    }
}

/// "Top of queue" goes before all others of its class.
fn order(judgement: &Judgement) -> Reverse<(Class, bool, Priority)> {
    Reverse((judgement.priority.class, judgement.top_of_queue, judgement.priority))
}

impl Controlling {
    pub(crate) fn queued(&self) -> usize {
        self.queue.entries.len()
    }

    pub(crate) fn waiting(&self, cx: &Shared) -> impl Iterator<Item = CallSummary> {
        self.queue.entries.iter().map(|entry| {
            let Case { user, group, urgency, .. } = self.case(&entry.request);
            let running = group.and_then(|group| self.calls.get(&self.groups.get(group)?.call?));
            let organization = running.map_or_else(|| owner(cx, group, user), |call| call.owner.clone());
            CallSummary { group: group.cloned(), caller: user.clone(), organization, urgency, legs: 0, left_out: 0 }
        })
    }

    pub(super) fn on_request(&mut self, cx: &mut Shared, mut request: CallWanted) {
        let session = request.session();
        match self.serve(cx, &request) {
            Ok(()) => return,
            Err(Refusal::NoCapacity)
                if cx.settings.queue_depth > 0 || self.case(&request).urgency > Urgency::Normal => {}
            Err(refusal) => return cx.down.push_back(Down::Refuse { session, refusal }),
        }
        let Case { user, group, urgency, .. } = self.case(&request);
        let (user, group) = (user.clone(), group.cloned());
        self.queue.timeouts.set(session, cx.now + cx.settings.queue_timeout);
        if let (CallWanted::Group(request), Some(group)) = (&mut request, &group)
            && request.change.raise > Urgency::Normal
        {
            cx.down.push_back(Down::Declared { session, group: group.clone() });
            // The members hear of an emergency even while its call must wait.
            self.apply_change(cx, group, Asker::of(request), &request.change);
            request.change.alert = None;
        }
        cx.report(Event::CallQueued { group, user, urgency });
        self.queue.entries.push(Entry { request, place: 0 });
        self.must_reallocate = true;
    }

    pub(super) fn dequeue(&mut self, session: SessionId) {
        self.queue.entries.retain(|entry| entry.request.session() != session);
        self.queue.timeouts.clear(session);
        self.must_reallocate = true;
    }

    pub(super) fn expire_queue(&mut self, cx: &mut Shared) {
        while let Some(session) = self.queue.timeouts.pop_due(cx.now) {
            let entry = self.queue.entries.iter().find(|entry| entry.request.session() == session);
            match entry.map(|entry| self.case(&entry.request).urgency) {
                Some(Urgency::Normal) => self.turn_away(cx, session, Refusal::NoCapacity),
                Some(_) => self.queue.timeouts.set(session, cx.now + cx.settings.queue_timeout),
                None => {}
            }
        }
    }

    /// Served later, they would declare again what has been cancelled.
    pub(super) fn withdraw_declarations(&mut self, cx: &mut Shared, group: &GroupId) {
        let declares = |wanted: &&CallWanted| matches!(wanted, CallWanted::Group(request) if request.change.raise > Urgency::Normal && self.group_of(request) == Some(group));
        let requests = self.queue.entries.iter().map(|entry| &entry.request);
        for session in requests.filter(declares).map(CallWanted::session).collect::<Vec<_>>() {
            let warning = Some("the emergency or imminent peril has ended".into());
            self.turn_away(cx, session, Refusal::ByCallee { status: 487, warning });
        }
    }

    /// Whether a call that goes before this one waits for legs of this budget.
    pub(super) fn is_overtaking(&self, cx: &Shared, judgement: &Judgement, scope: Option<&OrganizationId>) -> bool {
        self.queue.entries.iter().map(|entry| self.case(&entry.request)).any(|case| {
            order(&cx.judge(case)) < order(judgement)
                && (scope.is_none() || owner(cx, case.group, case.user).as_ref() == scope)
        })
    }

    /// A request was permitted under the fleet that it came in. One whose parties or group have changed must come again.
    pub(super) fn refuse_outdated(&mut self, cx: &mut Shared, new: &Fleet, changes: &Changes) {
        let is_outdated = |wanted: &&CallWanted| {
            let Case { user, group, .. } = self.case(wanted);
            let is_private = matches!(wanted, CallWanted::Private(_));
            let is_open = |group| new.membership(user, group).is_some() && !new.groups[group].disabled;
            !new.users.contains_key(user) || is_private && changes.users.contains(user) || !group.is_none_or(is_open)
        };
        let requests = self.queue.entries.iter().map(|entry| &entry.request);
        for session in Vec::from_iter(requests.filter(is_outdated).map(CallWanted::session)) {
            self.turn_away(
                cx,
                session,
                Refusal::ByCallee { status: 480, warning: Some("the fleet has changed".into()) },
            );
        }
    }

    pub(super) fn refuse_queue(&mut self, cx: &mut Shared, refusal: &Refusal) {
        while let Some(entry) = self.queue.entries.last() {
            self.turn_away(cx, entry.request.session(), refusal.clone());
        }
    }

    /// Serves the highest waiter that can be served, and is then called again. When none can, all are told.
    pub(super) fn reallocate(&mut self, cx: &mut Shared) {
        let members = self.crowded.iter().map(|&id| (self.calls[&id].judgement, Waiter::Members(id)));
        let entries = self.queue.entries.iter().enumerate();
        let entries = entries.map(|(at, entry)| (cx.judge(self.case(&entry.request)), Waiter::Entry(at)));
        let mut waiters: Vec<_> = members.chain(entries).collect();
        waiters.sort_by_key(|(judgement, _)| order(judgement));
        if waiters.iter().any(|&(_, waiter)| self.try_waiter(cx, waiter)) {
            self.must_reallocate = true;
            return;
        }
        let (mut place, mut overflow) = (0, Vec::new());
        for (judgement, waiter) in waiters {
            let entry = match waiter {
                Waiter::Members(id) => {
                    self.tell_of_excluded(cx, id);
                    continue;
                }
                Waiter::Entry(at) => &mut self.queue.entries[at],
            };
            place += 1;
            let session = entry.request.session();
            if place > cx.settings.queue_depth && judgement.priority.class == Class::Normal {
                overflow.push(session);
            } else if std::mem::replace(&mut entry.place, place) != place {
                cx.down.push_back(Down::Progress {
                    session,
                    call: None,
                    notice: Some(CallNotice::Queued(place as u32)),
                });
            }
        }
        overflow.into_iter().for_each(|session| self.turn_away(cx, session, Refusal::NoCapacity));
    }

    /// Returns whether anything came of it.
    fn try_waiter(&mut self, cx: &mut Shared, waiter: Waiter) -> bool {
        let at = match waiter {
            Waiter::Members(id) => return self.refill(cx, id),
            Waiter::Entry(at) => at,
        };
        let entry = self.queue.entries.remove(at);
        let session = entry.request.session();
        match self.serve(cx, &entry.request) {
            Ok(()) => self.dequeue(session),
            Err(Refusal::NoCapacity) => {
                self.queue.entries.insert(at, entry);
                return false;
            }
            Err(refusal) => self.turn_away(cx, session, refusal),
        }
        true
    }

    fn turn_away(&mut self, cx: &mut Shared, session: SessionId, refusal: Refusal) {
        self.dequeue(session);
        cx.down.push_back(Down::Refuse { session, refusal });
    }

    fn serve(&mut self, cx: &mut Shared, request: &CallWanted) -> Result<(), Refusal> {
        match request {
            CallWanted::Group(request) => self.admit(cx, request),
            CallWanted::Private(request) => self.open_private(cx, request),
        }
    }

    fn case<'a>(&'a self, request: &'a CallWanted) -> Case<'a> {
        match request {
            CallWanted::Group(request) => self.case_of(request),
            CallWanted::Private(request) => request.case(),
        }
    }
}
