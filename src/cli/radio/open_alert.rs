//! `--unauthenticated-alert`: one alert, from a radio that proves no identity.

use std::time::Instant;

use anyhow::bail;
use radio::{Command, Event, Group};
use sip::body::Location;

use super::front::Front;
use super::inbox::{Inbox, Input};
use super::report::Report;
use super::status::Status;
use super::{PATIENCE, text};
use crate::net::radio::RadioHandle;

pub(super) fn raise(
    radio: &RadioHandle,
    inbox: &Inbox,
    mut front: Front,
    group: &Group,
    location: Option<Location>,
) -> anyhow::Result<()> {
    radio.send(Command::Alert(group.clone(), location));
    let deadline = Instant::now() + PATIENCE;
    while let Some((_, input)) = inbox.take(deadline) {
        match input {
            Input::Radio(event @ Event::AlertAcknowledged { .. }) => {
                return front.tell(Report::Radio(event), &Status::new(Vec::new()));
            }
            Input::Radio(Event::Refused { failure, .. }) if failure.status == 401 => {
                bail!("{group} takes no alert without a sign-in; check its ID, and its `open_alerts`")
            }
            Input::Radio(Event::Refused { failure, .. } | Event::SignInFailed { failure, .. }) => {
                bail!("the alert was not received: {}", text::cause(&failure))
            }
            _ => {}
        }
    }
    bail!("the alert was not received: the server does not answer")
}
