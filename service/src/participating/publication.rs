//! PUBLISH, for affiliation (§9.2.2.2.3), functional aliases (§9A.2.2.2.3) and settings (§7.3.3), by RFC 3903.

use sip::body::{Affiliations, Aliases, Info, PocSettings};
use sip::mcptt::FOREVER;
use sip::{Incoming, Response};

use super::{Failure, Participating};
use crate::fleet::{Right, UserId};
use crate::messages::RadioId;
use crate::{Shared, SignOut};

/// MCOP turns seconds into signed 32-bit milliseconds.
pub(super) const LONGEST_GRANT: u32 = 2_147_482;
const MAX_PUBLISH_ID: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Package {
    Affiliation,
    Settings,
    /// It shares its event with affiliation.
    Aliases,
}

impl Package {
    pub(super) fn of(request: &Incoming) -> Result<Self, Failure> {
        match request.headers.bare("Event") {
            Some("presence") => Ok(Self::Affiliation),
            Some("poc-settings") => Ok(Self::Settings),
            _ => Err(Failure::Response(Response::new(489).with("Allow-Events", "presence, poc-settings, conference"))),
        }
    }

    fn content_type(self) -> &'static str {
        match self {
            Self::Affiliation | Self::Aliases => Affiliations::TYPE,
            Self::Settings => PocSettings::TYPE,
        }
    }
}

/// The mcptt-info of a request about a user, which must be the sender.
pub(super) fn own_info(cx: &Shared, user: &UserId, request: &Incoming) -> Result<Info, Failure> {
    let info = Info::parse(request.part(Info::TYPE))?;
    if info.request_uri.as_ref().is_some_and(|uri| cx.local_id(uri).as_deref() != Some(user.as_str())) {
        return Err(Failure::new(403, "100 function not allowed due to the request naming another user or domain"));
    }
    Ok(info)
}

pub(super) fn check_forever(expires: u32) -> Result<(), Failure> {
    if expires != 0 && expires != FOREVER {
        return Err(Failure::Response(Response::new(423).with("Min-Expires", FOREVER)));
    }
    Ok(())
}

impl Participating {
    pub(super) fn on_publish(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let aliases = Aliases::parse(request.part(Affiliations::TYPE));
        let names_aliases =
            aliases.is_some() || matches!(self.tagged_radio(user, Package::Aliases, request), Ok(Some(_)));
        let package = match Package::of(request)? {
            Package::Affiliation if names_aliases => Package::Aliases,
            package => package,
        };
        if package == Package::Affiliation && self.on_publish_for_other(cx, user, request)? {
            return Ok(());
        }
        let info = own_info(cx, user, request)?;
        let expires = request.headers.seconds("Expires").unwrap_or(FOREVER);
        let body = request.part(package.content_type());
        let tagged = self.tagged_radio(user, package, request)?;
        let sender = |this: &Self, client_id: Option<&str>| {
            tagged.map_or_else(|| this.radios.sender(user, request, client_id.or(info.client_id.as_deref())), Ok)
        };
        // Settings may be left out: an mcptt-info alone asks for service authorization.
        let says_something = body.is_some() || package == Package::Settings && request.part(Info::TYPE).is_some();
        if !says_something && tagged.is_none() && expires != 0 {
            sender(self, None)?;
            let status = if request.body.is_empty() { 400 } else { 415 };
            return Err(Failure::Response(
                self.agent.explain(status, "the state to publish is missing").with("Accept", package.content_type()),
            ));
        }
        match package {
            Package::Affiliation => {
                let Affiliations { clients, publish_id, .. } =
                    body.map(Affiliations::parse).transpose()?.unwrap_or_default();
                let named = clients
                    .iter()
                    .find(|client| Some(&client.client_id) == info.client_id.as_ref())
                    .or(clients.first());
                let client_id = named.map(|client| client.client_id.as_str());
                let radio = sender(self, client_id)?;
                check_forever(expires)?;
                self.accept_publication(cx, radio, package, request, expires);
                if body.is_some() || expires == 0 {
                    // A radio cannot list the groups that it is kept out of for now.
                    let kept_out =
                        self.radios[radio].chosen.iter().filter(|group| cx.is_confined_out(user, group)).cloned();
                    let listed = named.iter().flat_map(|client| &client.groups).filter_map(|uri| cx.group_id(uri));
                    let wanted = listed.chain(kept_out).filter(|_| expires != 0).collect();
                    self.radios[radio].adopt_client_id(client_id);
                    self.set_affiliations(cx, radio, wanted);
                    self.notify_watchers(cx, user, package, publish_id.filter(|id| id.len() <= MAX_PUBLISH_ID));
                }
            }
            Package::Aliases => {
                let radio = sender(self, aliases.as_ref().map(|aliases| &*aliases.client_id))?;
                check_forever(expires)?;
                self.accept_publication(cx, radio, package, request, expires);
                if aliases.is_some() || expires == 0 {
                    let Aliases { aliases, take_over, publish_id, .. } = aliases.unwrap_or_default();
                    let wanted =
                        aliases.iter().filter(|_| expires != 0).filter_map(|(uri, _)| cx.alias_id(uri)).collect();
                    self.set_aliases(cx, user, wanted, take_over);
                    self.notify_watchers(cx, user, package, publish_id.filter(|id| id.len() <= MAX_PUBLISH_ID));
                }
            }
            Package::Settings => {
                let PocSettings(entities) = body.map(PocSettings::parse).transpose()?.unwrap_or_default();
                let client_id = info.client_id.as_deref().or(entities.first().map(|(id, _)| id.as_str()));
                let radio = sender(self, client_id)?;
                self.file_key(radio, false);
                self.accept_publication(cx, radio, package, request, expires.min(LONGEST_GRANT));
                self.radios[radio].adopt_client_id(client_id);
                if expires == 0 {
                    self.sign_out(cx, radio, SignOut::Asked);
                } else if let Some(&(_, mode)) = entities.first() {
                    self.radios[radio].answer_mode = mode;
                }
                self.notify_watchers(cx, user, package, None);
            }
        }
        Ok(())
    }

    /// Returns whether it was one. Only a user who may change others' groups is taken to mean that.
    fn on_publish_for_other(&mut self, cx: &mut Shared, by: &UserId, request: &Incoming) -> Result<bool, Failure> {
        if !cx.fleet.permits(by, None, Right::ChangeGroups) {
            return Ok(false);
        }
        let named = Info::parse(request.part(Info::TYPE))?.request_uri.and_then(|uri| cx.user_id(&uri));
        let Some(user) = named.filter(|user| user != by) else { return Ok(false) };
        let body = request.part(Affiliations::TYPE).ok_or(Failure::new(400, "the state to publish is missing"))?;
        let clients = Affiliations::parse(body)?.clients;
        let wanted =
            Vec::from_iter(clients.iter().flat_map(|client| &client.groups).filter_map(|uri| cx.group_id(uri)));
        self.publish_for_other(cx, by, &user, &wanted)?;
        let tag = self.agent.entropy.token_for(sip::Purpose::EntityTag, request.headers.transaction());
        self.agent.respond(
            cx.now,
            request,
            &Response::new(200).with("SIP-ETag", format_args!("{tag:016x}")).with("Expires", FOREVER),
        );
        Ok(true)
    }

    /// The radio that SIP-If-Match names, if there is that header.
    fn tagged_radio(&self, user: &UserId, package: Package, request: &Incoming) -> Result<Option<RadioId>, Failure> {
        let Some(tag) = request.headers.get("SIP-If-Match") else { return Ok(None) };
        let tag = u64::from_str_radix(tag, 16).ok();
        let radio = self
            .radios
            .of(user.as_str())
            .find(|(_, radio)| tag.is_some() && radio.entity_tags[package as usize] == tag);
        radio.map(|(id, _)| Some(id)).ok_or(Failure::Response(Response::new(412)))
    }

    /// The 200 only means "received". A NOTIFY gives the result.
    fn accept_publication(&mut self, cx: &Shared, radio: RadioId, package: Package, request: &Incoming, expires: u32) {
        let tag = self.agent.entropy.token_for(sip::Purpose::EntityTag, request.headers.transaction());
        self.radios[radio].entity_tags[package as usize] = (expires != 0).then_some(tag);
        let response = Response::new(200).with("SIP-ETag", format_args!("{tag:016x}")).with("Expires", expires);
        // §7.3.3.
        let is_elsewhere_too =
            package == Package::Settings && self.radios.of(self.radios[radio].user.as_str()).count() > 1;
        let others = is_elsewhere_too.then(|| Info { multiple_devices: Some(true), ..Info::default() }.to_part());
        self.agent.respond(cx.now, request, &response.with_parts(others.as_slice()));
    }
}
