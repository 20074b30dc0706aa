//! Which documents have changed (RFC 5874), with group keys inline (TS 24.481 §6.3.13).

use super::xml::{self, Node, Writer};
use super::{BodyError, Part};

/// What follows the path of a group's key document, to name its keys.
const KEY_SELECTOR: &str = "/~~/group/list-service/mgktp:GKTPs?xmlns(mgktp=urn:3gpp:ns:mcpttGKTP:1.0)";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct XcapDiff {
    pub root: String,
    pub changes: Vec<DocumentChange>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DocumentChange {
    /// From the XCAP root, without a node selector.
    pub path: String,
    /// `None` if it is gone.
    pub etag: Option<String>,
    pub previous: Option<String>,
    pub key: Option<GroupKey>,
}

/// A group's key, for one member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupKey {
    pub id: u32,
    pub mikey: Vec<u8>,
}

impl GroupKey {
    /// The first in a key document, or in a part of one.
    pub fn read(node: Node) -> Option<Self> {
        let key = xml::elements(node, "GKTP").next()?;
        Some(Self { id: key.attribute("id")?.parse().ok()?, mikey: hex::decode(key.text()?.trim()).ok()? })
    }

    pub fn write(&self, xml: &mut Writer) {
        xml.element("GKTPs", &[("xmlns", "urn:3gpp:ns:mcpttGKTP:1.0")], |xml| {
            xml.element("GMK-GKTPs", &[], |xml| {
                xml.element("GKTP", &[("id", &self.id.to_string())], |xml| xml.content(&hex::encode(&self.mikey)))
            })
        });
    }
}

impl XcapDiff {
    pub const TYPE: &str = "application/xcap-diff+xml";
    pub const EVENT: &str = "xcap-diff";

    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        xml::read(body, "xcap-diff", |root| {
            let change = |node: Node| {
                let (key, text) = (GroupKey::read(node), |name| node.attribute(name).map(str::to_owned));
                let etag = text("new-etag").or(key.as_ref().map(|key| key.id.to_string()));
                Some(DocumentChange {
                    path: node.attribute("sel")?.split("/~~/").next()?.into(),
                    etag,
                    previous: text("previous-etag"),
                    key,
                })
            };
            Self {
                root: root.attribute("xcap-root").unwrap_or_default().into(),
                changes: root.children().filter_map(change).collect(),
            }
        })
    }

    pub fn to_part(&self) -> Part {
        let attributes = [("xmlns", "urn:ietf:params:xml:ns:xcap-diff"), ("xcap-root", &self.root)];
        Writer::document(Self::TYPE, "xcap-diff", &attributes, |xml| {
            for DocumentChange { path, etag, previous, key } in &self.changes {
                let named = [("sel", Some(path)), ("new-etag", etag.as_ref()), ("previous-etag", previous.as_ref())];
                match key {
                    Some(key) => {
                        xml.element("element", &[("sel", &format!("{path}{KEY_SELECTOR}"))], |xml| key.write(xml))
                    }
                    None => xml.empty(
                        "document",
                        &Vec::from_iter(named.into_iter().filter_map(|(name, value)| Some((name, value?.as_str())))),
                    ),
                }
            }
        })
    }
}
