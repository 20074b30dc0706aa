//! Which calls a busy radio keeps, and which it plays (TS 22.179 §5.5).

use std::cmp::Reverse;

use floor::Urgency;
use sip::body::CallNotice;
use sip::mcptt::Preemption;

use super::{Call, Calls, State};
use crate::{Event, Shared, is_private};

impl Call {
    /// The server's number can lag behind a rise in urgency.
    fn rank(&self, cx: &Shared) -> (Urgency, u32) {
        (cx.urgent_state(&self.group).urgency.max(self.declared()), self.priority)
    }
}

impl Calls {
    /// A free line, or else that of the lowest call if its urgency `gives_way`.
    pub(super) fn choose_line(&self, cx: &Shared, gives_way: impl Fn(Urgency) -> bool) -> Option<usize> {
        let mut lines = (1..=self.on_demand).map(|step| (self.last_line + step) % self.on_demand);
        lines.find(|&line| self.calls[line].is_none()).or_else(|| {
            let calls = self.calls[..self.on_demand].iter().flatten().zip(0..);
            let ranked =
                calls.map(|(call, line)| (call.rank(cx).0, self.keyed(&call.group).is_some(), call.priority, line));
            ranked.min().filter(|&(urgency, ..)| gives_way(urgency)).map(|(.., line)| line)
        })
    }

    /// Leaves a call for a higher one. The server invites this radio again when it has become free.
    pub(super) fn displace(&mut self, cx: &mut Shared, line: usize) {
        if let Some(Call { group, session, state, .. }) = &self.calls[line] {
            cx.agent.set_reason(*session, Preemption::Busy.reason());
            cx.events.push_back(Event::Notice { group: group.clone(), notice: CallNotice::Displaced });
            cx.events.extend(state.request().map(|_| Event::CallEnded { group: group.clone() }));
            self.hang_up(cx, line);
        }
    }

    /// N5. Between equals, the talkburst that began first is played. An urgent or private one always is.
    pub(super) fn is_audible(&self, cx: &Shared, line: usize) -> bool {
        let (Some(limit), Some(own)) = (cx.provisioned.max_heard, &self.calls[line]) else { return true };
        let claim = |call: &Call| match &call.state {
            State::Up(line) if !is_private(&call.group) => {
                Some((call.rank(cx), Reverse(line.receiving_since(cx.now)?)))
            }
            _ => None,
        };
        let own_claim = (claim(own).unwrap_or((own.rank(cx), Reverse(cx.now))), line);
        let others = self.calls.iter().zip(0..).filter_map(|(call, line)| Some((claim(call.as_ref()?)?, line)));
        is_private(&own.group)
            || own.rank(cx).0 > Urgency::Normal
            || others.filter(|&other| other > own_claim).count() < limit
    }
}

pub(super) fn notice_of(preemption: Preemption) -> CallNotice {
    match preemption {
        Preemption::Busy => CallNotice::Displaced,
        Preemption::Capacity => CallNotice::Removed,
        Preemption::Broadcast => CallNotice::Interrupted,
    }
}
