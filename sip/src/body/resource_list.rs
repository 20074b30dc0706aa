//! The resource list that names the callees of a private call (RFC 5366).

use super::xml::{self, Writer};
use super::{BodyError, Part};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ResourceList(pub Vec<String>);

impl ResourceList {
    pub const TYPE: &str = "application/resource-lists+xml";

    /// An absent body is an empty list.
    pub fn parse(body: Option<&[u8]>) -> Result<Self, BodyError> {
        let Some(body) = body else { return Ok(Self::default()) };
        xml::read(body, "resource-lists", |root| {
            Self(
                xml::elements(root, "entry")
                    .filter_map(|entry| Some(entry.attribute("uri")?.trim().to_owned()))
                    .collect(),
            )
        })
    }

    pub fn to_part(&self) -> Part {
        Writer::document(Self::TYPE, "resource-lists", &[("xmlns", "urn:ietf:params:xml:ns:resource-lists")], |xml| {
            xml.element("list", &[], |xml| self.0.iter().for_each(|uri| xml.empty("entry", &[("uri", uri)])));
        })
    }
}
