//! Whose keys and tokens a lost radio or a disabled user can hold (TS 22.179 §6.15.4).

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use service::fleet::{Fleet, Restraint, UserId};

use crate::admin::Admin;
use crate::store::Note;

/// Stored under `users/ID` or `radios/ID`, once all that follows from its disabling has been done.
#[derive(Serialize, Deserialize)]
pub(super) struct Lost;

impl Note for Lost {
    const KIND: &str = "lost";
}

pub(super) fn is_lost(restraint: Option<Restraint>) -> bool {
    matches!(restraint, Some(Restraint::Disabled | Restraint::Wiped))
}

/// All entries that are disabled, and the users whose keys and tokens the newly disabled ones can hold.
pub(super) async fn losses(
    admin: &Admin,
    fleet: &Fleet,
    handled: &BTreeSet<String>,
) -> anyhow::Result<(BTreeSet<String>, BTreeSet<UserId>)> {
    let (mut lost, mut exposed) = (BTreeSet::new(), BTreeSet::new());
    let mut is_new = |entry: String| lost.insert(entry.clone()) && !handled.contains(&entry);
    exposed.extend(
        fleet
            .users
            .iter()
            .filter(|(id, user)| is_lost(user.restraint) && is_new(format!("users/{id}")))
            .map(|(id, _)| id.clone()),
    );
    let radios = Vec::from_iter(
        fleet.devices.iter().filter(|(id, radio)| is_lost(radio.restraint) && is_new(format!("radios/{id}"))),
    );
    for (id, radio) in radios {
        let instance = radio.instance.clone();
        exposed.extend(admin.remote.ask(move |service, _| service.users_of_radio(&instance)).await?);
        // Keys can have been put on it beforehand.
        exposed.extend(
            fleet
                .users
                .iter()
                .filter(|(_, user)| user.devices.as_ref().is_some_and(|it| it.contains(id)))
                .map(|(user, _)| user.clone()),
        );
    }
    Ok((lost, exposed))
}
