//! Who is in a call (TS 24.379 §10.1.3, RFC 4575).

use super::Part;
use super::xml::Writer;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conference {
    pub group: String,
    /// All of them, even if not all are listed.
    pub user_count: usize,
    /// MCPTT IDs, with aliases.
    pub users: Vec<(String, Option<String>)>,
}

impl Conference {
    pub const TYPE: &str = "application/conference-info+xml";

    pub fn to_part(&self, version: u32) -> Part {
        let attributes = [
            ("xmlns", "urn:ietf:params:xml:ns:conference-info"),
            ("entity", &self.group),
            ("state", "full"),
            ("version", &version.to_string()),
        ];
        Writer::document(Self::TYPE, "conference-info", &attributes, |xml| {
            xml.element("conference-state", &[], |xml| xml.text("user-count", Some(&self.user_count.to_string())));
            xml.element("users", &[], |xml| {
                for (id, alias) in &self.users {
                    xml.element("user", &[("entity", id)], |xml| {
                        xml.text("display-text", alias.as_deref());
                        xml.element("endpoint", &[("entity", id)], |xml| xml.text("status", Some("connected")));
                    });
                }
            });
        })
    }
}
