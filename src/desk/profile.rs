//! How a radio inside the server is set up: a desk's, or a bridged channel's.

use std::time::Duration;

use radio::{Command, Credentials, Profile};
use service::Settings;
use service::fleet::UserId;

use crate::admin::Admin;
use crate::net::radio::RadioHandle;

/// Short, so that the radio of a server that was killed soon stops counting as signed in.
const REGISTRATION: Duration = Duration::from_secs(30);

/// Nobody can open such a radio's microphone from afar.
pub(crate) fn of(admin: &Admin, settings: &Settings, user: &UserId) -> Profile {
    Profile {
        service_uri: settings.service_uri.clone(),
        registration: REGISTRATION,
        credentials: credentials(admin, user),
        instance: Some(format!("{}{:032x}", sip::mcptt::ATTENDED, rand::random::<u128>())),
        ..Profile::new(user.as_str(), "", &settings.domain)
    }
}

/// After a change of a key or of the user's groups.
pub(crate) fn provision(admin: &Admin, user: &UserId, radio: &RadioHandle) {
    if admin.sign_on.is_some() {
        radio.send(Command::Provision(credentials(admin, user).unwrap_or_default()));
    }
}

/// The keys of the groups for which the server is a trusted endpoint.
fn credentials(admin: &Admin, user: &UserId) -> Option<Box<Credentials>> {
    let group_keys = admin.sign_on.as_ref()?.entrusted_keys(&admin.fleet(), user);
    (!group_keys.is_empty()).then(|| Box::new(Credentials { group_keys, ..Credentials::default() }))
}
