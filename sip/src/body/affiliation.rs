//! The PIDF body of affiliation (TS 24.379 §9.3.1).

use super::extension::{self, Provisions};
use super::xml::{self, Writer};
use super::{BodyError, Part};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Affiliations {
    /// The user's MCPTT ID.
    pub entity: String,
    pub clients: Vec<ClientAffiliations>,
    /// Names a PUBLISH, and is echoed in the NOTIFY that it causes.
    pub publish_id: Option<String>,
    pub provisions: Provisions,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientAffiliations {
    pub client_id: String,
    pub groups: Vec<String>,
}

impl Affiliations {
    pub const TYPE: &str = "application/pidf+xml";
    pub const FILTER_TYPE: &str = "application/simple-filter+xml";

    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        xml::read(body, "presence", |root| {
            let tuples = root.children().filter(|node| node.tag_name().name() == "tuple");
            let clients = tuples.map(|tuple| ClientAffiliations {
                client_id: tuple.attribute("id").unwrap_or_default().to_owned(),
                groups: xml::elements(tuple, "affiliation")
                    .filter(|entry| entry.attribute("status") != Some("deaffiliating"))
                    .filter_map(|entry| Some(entry.attribute("group")?.trim().to_owned()))
                    .collect(),
            });
            Self {
                entity: root.attribute("entity").unwrap_or_default().to_owned(),
                clients: clients.collect(),
                publish_id: xml::text(root, "p-id"),
                provisions: Provisions::read(root),
            }
        })
    }

    /// The client that a subscription's filter selects, as in `tuple[@id="…"]` (§9.3.2).
    pub fn parse_filter(body: &[u8]) -> Result<Option<String>, BodyError> {
        xml::read(body, "filter-set", |root| {
            Some(xml::text(root, "include")?.split_once("@id")?.1.split(['"', '\'']).nth(1)?.to_owned())
        })
    }

    /// What a radio asks for.
    pub fn to_publish_part(&self) -> Part {
        self.to_part(&[])
    }

    /// What the server has granted. An affiliation lasts until sign-out, so its expiry is only formal.
    pub fn to_notify_part(&self) -> Part {
        self.to_part(&[("status", "affiliated"), ("expires", "2199-12-31T23:59:59Z")])
    }

    fn to_part(&self, state: &[(&str, &str)]) -> Part {
        let attributes = [
            ("xmlns", "urn:ietf:params:xml:ns:pidf"),
            ("xmlns:mcpttPI10", "urn:3gpp:ns:mcpttPresInfo:1.0"),
            extension::NAMESPACE,
            ("entity", &self.entity),
        ];
        Writer::document(Self::TYPE, "presence", &attributes, |xml| {
            for client in &self.clients {
                xml.element("tuple", &[("id", &client.client_id)], |xml| {
                    xml.element("status", &[], |xml| {
                        for group in &client.groups {
                            xml.empty("mcpttPI10:affiliation", &[&[("group", group.as_str())], state].concat());
                        }
                    });
                });
            }
            xml.text("mcpttPI10:p-id", self.publish_id.as_deref());
            self.provisions.write(xml);
        })
    }
}
