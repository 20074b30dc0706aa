//! `--join`: keeps the radio in the selected group's call.

use std::time::{Duration, Instant};

use anyhow::ensure;
use radio::{Direct, Event, Group};

use super::order::Order;
use super::text;

const AFTER_END: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Stay {
    join_at: Option<Instant>,
    /// Until the first call or order, a refusal means that the command line is wrong.
    is_proven: bool,
    /// The user has left the call or the group.
    is_paused: bool,
}

impl Stay {
    pub(super) fn apply(&mut self, now: Instant, event: &Event, selected: &Group) -> anyhow::Result<()> {
        match event {
            Event::Affiliated { groups, .. } if groups.contains(selected) => self.join_at = Some(now),
            // The call on the network is another than the one off it.
            Event::Direct(Direct::Switched { .. }) => self.join_at = Some(now),
            Event::CallStarted(details) if details.group == *selected => self.is_proven = true,
            Event::CallEnded { group } if group == selected => self.join_at = Some(now + AFTER_END),
            Event::CallFailed { group, failure } if group == selected => {
                let is_refusal = matches!(failure.status, 403 | 404 | 488);
                ensure!(self.is_proven || !is_refusal, "cannot join {group}: {}", text::cause(failure));
                self.join_at = Some(now + AFTER_FAILURE);
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn follow(&mut self, now: Instant, order: &Order, is_about_selected: bool) {
        match order {
            Order::Select(_) => *self = Self { join_at: Some(now), is_proven: true, is_paused: false },
            Order::Deselect => self.is_paused = true,
            Order::Leave(_) | Order::Deaffiliate(_) if is_about_selected => self.is_paused = true,
            Order::Join(_) | Order::Affiliate(_) if is_about_selected => self.is_paused = false,
            _ => {}
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.join_at
    }

    /// Whether it is time to join.
    pub(super) fn take_due(&mut self, now: Instant) -> bool {
        self.join_at.take_if(|at| *at <= now).is_some() && !self.is_paused
    }
}
