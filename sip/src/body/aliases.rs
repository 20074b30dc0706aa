//! The PIDF body of functional aliases (TS 24.379 §9A.3.1).

use super::xml::{self, Writer};
use super::{Affiliations, Part, named};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttPresInfoFA:1.0";

named! {
    AliasState {
        Activated = "activated",
        /// Somebody else has it, and can be relieved.
        TakeOverPossible = "take-over-possible",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Aliases {
    /// The user's MCPTT ID.
    pub entity: String,
    pub client_id: String,
    /// A PUBLISH gives no state.
    pub aliases: Vec<(String, Option<AliasState>)>,
    pub take_over: bool,
    pub publish_id: Option<String>,
}

impl Aliases {
    /// `None` for a PIDF about something else.
    pub fn parse(body: Option<&[u8]>) -> Option<Self> {
        let read = xml::read(body?, "presence", |root| {
            let has = |name| xml::elements(root, name).next().is_some();
            let declares = |wanted: &str| root.namespaces().any(|namespace| namespace.uri() == wanted);
            let only_aliases = declares(NAMESPACE) && !declares("urn:3gpp:ns:mcpttPresInfo:1.0");
            let aliases = xml::elements(root, "functionalAlias").filter_map(|alias| {
                let state = alias.attribute("status").and_then(AliasState::from_name);
                Some((alias.attribute("functionalAliasID")?.trim().to_owned(), state))
            });
            (!has("affiliation") && (has("functionalAlias") || has("p-id-fa") || only_aliases)).then(|| Self {
                entity: root.attribute("entity").unwrap_or_default().to_owned(),
                client_id: xml::elements(root, "tuple").find_map(|tuple| tuple.attribute("id")).unwrap_or("").into(),
                aliases: aliases.collect(),
                take_over: xml::elements(root, "take-over").any(|flag| !matches!(flag.text(), Some("false" | "0"))),
                publish_id: xml::text(root, "p-id-fa"),
            })
        });
        read.ok().flatten()
    }

    pub fn to_part(&self) -> Part {
        let attributes =
            [("xmlns", "urn:ietf:params:xml:ns:pidf"), ("xmlns:mcpttPIFA10", NAMESPACE), ("entity", &self.entity)];
        Writer::document(Affiliations::TYPE, "presence", &attributes, |xml| {
            xml.element("tuple", &[("id", &self.client_id)], |xml| {
                xml.element("status", &[], |xml| {
                    for (uri, state) in &self.aliases {
                        let state = state.map(|state| ("status", state.name()));
                        let attributes: Vec<_> = [("functionalAliasID", &**uri)].into_iter().chain(state).collect();
                        xml.empty("mcpttPIFA10:functionalAlias", &attributes);
                    }
                });
            });
            xml.text("mcpttPIFA10:take-over", self.take_over.then_some("true"));
            xml.text("mcpttPIFA10:p-id-fa", self.publish_id.as_deref());
        })
    }
}
