//! The documents of TS 24.481 and TS 24.484, as views of the fleet.

mod configuration;
mod group;
mod off_network;
mod profile;

use std::time::Duration;

use percent_encoding::percent_decode_str;
use sip::body::xml::Writer;
use sip::body::{OFF_NETWORK_KEY, Part};
use sip::syntax::Uri;

use crate::fleet::{Fleet, GroupId, UserId};
use crate::{Settings, TokenScope};

pub const GROUPS: &str = "org.openmobilealliance.groups";
pub const GROUP_KEYS: &str = "org.3gpp.MCPTT-GKTP";
pub const INITIAL: &str = "org.3gpp.mcptt.ue-init-config";
pub const DEVICE: &str = "org.3gpp.mcptt.ue-config";
pub const PROFILE: &str = "org.3gpp.mcptt.user-profile";
pub const SERVICE: &str = "org.3gpp.mcptt.service-config";
const CAPABILITIES: &str = "xcap-caps";
const EXTENSION: (&str, &str) = ("xmlns:tb", "urn:talkburst:documents:1");

/// Where a radio finds each server.
#[derive(Clone, Debug, Default)]
pub struct Addresses {
    pub authorize: String,
    pub token: String,
    pub client_id: String,
    pub xcap_root: String,
    pub kms: String,
    /// Who signs the messages that carry group keys.
    pub gms_uri: String,
    /// As `tls://host:port`.
    pub sip: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Document {
    Capabilities,
    Initial,
    Service,
    Device,
    Profile(UserId),
    Group(GroupId),
    GroupKeys(GroupId),
}

pub struct Library<'a> {
    pub fleet: &'a Fleet,
    pub settings: &'a Settings,
    pub addresses: &'a Addresses,
}

pub(crate) fn is_of_groups(path: &str) -> bool {
    [GROUPS, GROUP_KEYS].iter().any(|auid| percent_decode_str(path).decode_utf8_lossy().contains(auid))
}

impl Document {
    /// `None` for one that a radio needs before it can sign on.
    pub fn scope(&self) -> Option<TokenScope> {
        match self {
            Self::Capabilities | Self::Initial => None,
            Self::Service | Self::Device | Self::Profile(_) => Some(TokenScope::Configuration),
            Self::Group(_) | Self::GroupKeys(_) => Some(TokenScope::Groups),
        }
    }
}

impl Library<'_> {
    /// A path starts at the XCAP root, and can be escaped. Only a group's keys can have a node selector.
    pub fn locate(&self, path: &str) -> Option<Document> {
        let path = percent_decode_str(path).decode_utf8().ok()?;
        let (path, selector) = path.split_once("/~~/").unwrap_or((&path, ""));
        let document = match Vec::from_iter(path.trim_start_matches('/').split('/'))[..] {
            [CAPABILITIES, "global", "index"] => Document::Capabilities,
            [INITIAL, "users", _, name] | [INITIAL, "global", name] if !name.is_empty() => Document::Initial,
            [SERVICE, "global", .., "service-config.xml" | "service-config"] => Document::Service,
            // MCOP files it under the radio's ID.
            [DEVICE, "users", _, name] if !name.is_empty() => Document::Device,
            [PROFILE, "users", user, name] if is_profile(name) => Document::Profile(self.id(user)?.as_str().into()),
            [auid @ (GROUPS | GROUP_KEYS), "global", "byGroupID" | "byGroup", group]
            | [auid @ GROUPS, "users", _, group] => {
                (if auid == GROUPS { Document::Group } else { Document::GroupKeys })(self.id(group)?.as_str().into())
            }
            _ => return None,
        };
        (selector.is_empty() || matches!(document, Document::GroupKeys(_)) && selector.contains("GKTPs"))
            .then_some(document)
    }

    /// What a subscription's entry names. One that ends in a slash is a folder.
    pub fn expand(&self, user: &UserId, entry: &str) -> Vec<(String, Document)> {
        let entry = entry.strip_prefix(&self.addresses.xcap_root).unwrap_or(entry).trim_start_matches('/');
        if !entry.ends_with('/') {
            return Vec::from_iter(
                self.locate(entry).map(|it| (entry.split("/~~/").next().unwrap_or(entry).to_owned(), it)),
            );
        }
        let (folder, own) = (percent_decode_str(entry).decode_utf8_lossy(), self.uri(user));
        let mut paths = vec![
            format!("{SERVICE}/global/service-config.xml"),
            format!("{DEVICE}/users/{own}/ue-config.xml"),
            format!("{PROFILE}/users/{own}/mcptt-user-profile-0.xml"),
        ];
        for group in self.fleet.groups_of(user) {
            paths.extend([GROUPS, GROUP_KEYS].map(|auid| format!("{auid}/global/byGroupID/{}", self.uri(group))));
            if self.fleet.goes_off_network(user, group) {
                paths.push(format!("{GROUP_KEYS}/global/byGroupID/{}", self.uri(format!("{group}{OFF_NETWORK_KEY}"))));
            }
        }
        paths.retain(|path| path.starts_with(&*folder));
        paths.into_iter().filter_map(|path| self.locate(&path).map(|document| (path, document))).collect()
    }

    /// `None` for one that is not this user's to see, and for keys, which the fleet does not have.
    pub fn render(&self, user: Option<&UserId>, document: &Document) -> Option<Part> {
        match (document, user.filter(|&user| self.fleet.users.contains_key(user))) {
            (Document::Capabilities, _) => Some(capabilities()),
            (Document::Initial, _) => Some(self.initial()),
            (Document::Service, Some(_)) => Some(self.service()),
            (Document::Device, Some(user)) => Some(self.device(user)),
            (Document::Profile(owner), Some(user)) if owner == user => Some(self.profile(user)),
            (Document::Group(id), Some(user)) if self.fleet.membership(user, id).is_some() => {
                Some(self.group(user, id))
            }
            _ => None,
        }
    }

    fn uri(&self, id: impl std::fmt::Display) -> String {
        format!("sip:{id}@{}", self.settings.domain)
    }

    fn id(&self, text: &str) -> Option<String> {
        let Some(uri) = Uri::parse(text) else { return Some(text.into()) };
        (!uri.is_sip() || uri.host.eq_ignore_ascii_case(&self.settings.domain)).then(|| uri.user().into())
    }
}

/// MCOP drops the index 0, and sometimes the extension.
fn is_profile(name: &str) -> bool {
    ["mcptt-user-profile-0", "mcptt-user-profile", "user-profile"].contains(&name.trim_end_matches(".xml"))
}

fn capabilities() -> Part {
    let namespace = "urn:ietf:params:xml:ns:xcap-caps";
    Writer::document("application/xcap-caps+xml", CAPABILITIES, &[("xmlns", namespace)], |xml| {
        let auids = [CAPABILITIES, GROUPS, GROUP_KEYS, INITIAL, DEVICE, PROFILE, SERVICE];
        xml.element("auids", &[], |xml| auids.iter().for_each(|auid| xml.value("auid", auid)));
        xml.element("extensions", &[], |_| ());
        xml.element("namespaces", &[], |xml| xml.value("namespace", namespace));
    })
}

/// As an `xs:duration`. Nothing is written for `None`.
fn duration(xml: &mut Writer, name: &str, time: impl Into<Option<Duration>>) {
    xml.text(name, time.into().map(|time| format!("PT{}S", time.as_secs_f64())).as_deref());
}

/// A limit that is not set has to be written as some number.
fn limit(count: usize) -> usize {
    count.min(u16::MAX.into())
}
