//! The PIDF body of affiliation between two servers: per group, and with the user as the tuple (TS 24.379 §9.3.1.2).

use super::xml::{self, Writer};
use super::{Affiliations, BodyError, Part};

const PIDF: &str = "urn:ietf:params:xml:ns:pidf";

/// One user's clients in one group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupAffiliations {
    pub group: String,
    pub user: String,
    pub clients: Vec<String>,
}

impl GroupAffiliations {
    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        xml::read(body, "presence", |root| {
            let tuple = xml::elements(root, "tuple").next();
            let entries = tuple.into_iter().flat_map(|tuple| xml::elements(tuple, "affiliation"));
            Self {
                group: root.attribute("entity").unwrap_or_default().to_owned(),
                user: tuple.and_then(|tuple| tuple.attribute("id")).unwrap_or_default().to_owned(),
                clients: entries.filter_map(|entry| Some(entry.attribute("client")?.trim().to_owned())).collect(),
            }
        })
    }

    /// For a subscription to one user's tuple (§9.3.2).
    pub fn filter(user: &str) -> Part {
        let namespace = [("xmlns", "urn:ietf:params:xml:ns:simple-filter")];
        Writer::document(Affiliations::FILTER_TYPE, "filter-set", &namespace, |xml| {
            xml.element("ns-bindings", &[], |xml| xml.empty("ns-binding", &[("prefix", "pidf"), ("urn", PIDF)]));
            xml.element("filter", &[("id", "user")], |xml| {
                let path = format!("//pidf:presence/pidf:tuple[@id=\"{user}\"]");
                xml.element("what", &[], |xml| xml.text("include", Some(&path)));
            });
        })
    }

    pub fn to_publish_part(&self) -> Part {
        self.to_part(&[])
    }

    pub fn to_notify_part(&self) -> Part {
        self.to_part(&[("expires", "2199-12-31T23:59:59Z")])
    }

    fn to_part(&self, state: &[(&str, &str)]) -> Part {
        let attributes =
            [("xmlns", PIDF), ("xmlns:mcpttPI10", "urn:3gpp:ns:mcpttPresInfo:1.0"), ("entity", &self.group)];
        Writer::document(Affiliations::TYPE, "presence", &attributes, |xml| {
            xml.element("tuple", &[("id", &self.user)], |xml| {
                xml.element("status", &[], |xml| {
                    for client in &self.clients {
                        xml.empty("mcpttPI10:affiliation", &[&[("client", client.as_str())], state].concat());
                    }
                });
            });
        })
    }
}
