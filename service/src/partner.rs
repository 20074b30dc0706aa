//! Partner systems, and what is shared with each (TS 22.179 §6.18).

use std::collections::BTreeSet;

use sip::mcptt::Commencement;
use sip::syntax::Uri;
use sip::{Flow, Transport};

use crate::Shared;
use crate::fleet::{GroupId, UserId};

/// Another MCPTT system, or the interworking function of a land mobile radio system.
#[derive(Clone, Debug)]
pub struct Partner {
    /// In lower case: the host part of its users' and groups' IDs.
    pub domain: String,
    pub service_uri: String,
    /// Of the listener that takes its certificate alone. Our own connection to it goes by this port too.
    pub port: u16,
    /// Ours that its users can be members of.
    pub groups: Listed,
    /// Ours that can be in a private call with its users, and can roam.
    pub users: Listed,
    /// Of its users, on the floor and for calls.
    pub max_priority: u8,
    /// Its users can sign in here.
    pub visitors: bool,
    /// Ours can sign in there.
    pub roaming: bool,
    /// Whether a talker can be overridden in a private call with its users.
    pub private_override: bool,
    /// The only one that its private calls have.
    pub commencement: Option<Commencement>,
}

/// IDs of the fleet. `*` stands for all.
#[derive(Clone, Debug, Default)]
pub struct Listed(pub BTreeSet<String>);

/// A place in `Settings::partners`.
pub(crate) type PartnerIndex = usize;

impl Listed {
    pub fn has(&self, id: &str) -> bool {
        self.0.contains(id) || self.0.contains("*")
    }
}

impl Partner {
    /// It shares nothing.
    pub fn new(domain: &str, port: u16) -> Self {
        Self {
            domain: domain.to_lowercase(),
            service_uri: format!("sip:mcptt@{domain}"),
            port,
            groups: Listed::default(),
            users: Listed::default(),
            max_priority: 100,
            visitors: false,
            roaming: false,
            private_override: true,
            commencement: None,
        }
    }

    pub fn is_home_of(&self, uri: &str) -> bool {
        Uri::parse(uri).is_some_and(|uri| uri.is_sip() && uri.host.eq_ignore_ascii_case(&self.domain))
    }

    /// The driver lets nothing in by such a flow before the partner has shown its certificate.
    pub fn is_on(&self, flow: Flow) -> bool {
        flow.transport == Transport::Tls && flow.local.port() == self.port
    }
}

impl Shared {
    pub(crate) fn partner_on(&self, flow: Flow) -> Option<PartnerIndex> {
        self.settings.partners.iter().position(|partner| partner.is_on(flow))
    }

    pub(crate) fn partner_at(&self, uri: &str) -> Option<PartnerIndex> {
        self.settings.partners.iter().position(|partner| partner.is_home_of(uri))
    }

    /// `None` for one of our own users.
    pub(crate) fn home_of(&self, user: &UserId) -> Option<&Partner> {
        let partners = Some(&self.settings.partners).filter(|partners| !partners.is_empty())?;
        Some(&partners[self.partner_at(self.fleet.users.get(user)?.partner_id.as_ref()?)?])
    }

    /// The ID that a partner's group has there. `None` for one of ours.
    pub(crate) fn foreign_id(&self, group: &GroupId) -> Option<&str> {
        self.fleet.groups.fixed.get(group)?.partner_id.as_deref()
    }

    /// Our own radios know a partner's group by its ID in our fleet, and the partner's radios by its own.
    pub(crate) fn group_uri_for(&self, user: &UserId, group: &GroupId) -> String {
        self.home_of(user).and_then(|_| self.foreign_id(group)).map_or_else(|| self.uri(group), str::to_owned)
    }

    /// Membership is not enough for a partner's user. A temporary group is shared by whoever makes it.
    pub(crate) fn is_withheld(&self, user: &UserId, group: &GroupId) -> bool {
        self.home_of(user).is_some_and(|partner| match self.foreign_id(group) {
            Some(id) => !partner.is_home_of(id),
            None => !partner.groups.has(group.as_str()) && !self.fleet.groups.temporary.contains_key(group),
        })
    }

    pub(crate) fn may_be_in_private_call(&self, one: &UserId, other: &UserId) -> bool {
        match (self.home_of(one), self.home_of(other)) {
            (None, None) => true,
            (Some(partner), None) => partner.users.has(other.as_str()),
            (None, Some(partner)) => partner.users.has(one.as_str()),
            (Some(one), Some(other)) => one.domain == other.domain,
        }
    }
}
