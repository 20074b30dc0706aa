//! The body that makes or removes a temporary group, and tells its members (TS 24.379 §16, annex F.7).

use super::xml::{self, Writer};
use super::{BodyError, Part, extension};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Regroup {
    pub id: Option<String>,
    /// The group that lends its settings.
    pub preconfigured: Option<String>,
    pub groups: Vec<String>,
    pub users: Vec<String>,
    pub is_removal: bool,
    /// The rest are extensions.
    pub alias: Option<String>,
    pub priority: Option<u8>,
    pub one_way: bool,
    /// The name of an area, a circle or GeoJSON.
    pub area: Option<String>,
    pub roles: Vec<String>,
    /// Those who enter the area later join too.
    pub follows: bool,
    /// Its calls are system calls.
    pub system: bool,
}

impl Regroup {
    pub const TYPE: &str = "application/vnd.3gpp.mcptt-regroup+xml";

    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        let read = xml::read(body, "mcpttregroup", |root| {
            let text = |name| xml::text(root, name);
            let list = |name| xml::elements(root, name).filter_map(xml::value).map(Into::into).collect();
            let flag = |name| matches!(text(name).as_deref(), Some("true" | "1"));
            Ok(Self {
                id: text("mcptt-regroup-uri"),
                preconfigured: text("preconfigured-group"),
                groups: list("group"),
                users: list("user"),
                is_removal: match text("regroup-action").as_deref() {
                    Some("create") => false,
                    Some("remove") => true,
                    _ => return Err("regroup-action must be create or remove"),
                },
                alias: text("alias"),
                priority: text("priority")
                    .map(|it| it.parse())
                    .transpose()
                    .or(Err("the priority must be from 0 to 255"))?,
                one_way: flag("one-way"),
                area: text("area"),
                roles: list("role"),
                follows: flag("follows"),
                system: flag("system"),
            })
        });
        read?.map_err(|cause| BodyError { root: "mcpttregroup", cause: cause.into() })
    }

    pub fn to_part(&self) -> Part {
        let namespaces = [("xmlns", "urn:3gpp:ns:preconfiguredRegroup:1.0"), extension::NAMESPACE];
        Writer::document(Self::TYPE, "mcpttregroup", &namespaces, |xml| {
            xml.element("mcpttregroup-Params", &[], |xml| {
                for (outer, inner, items) in [
                    ("preconfig-group-id", "preconfigured-group", self.preconfigured.as_slice()),
                    ("mcptt-regroup-uri", "mcptt-regroup-uri", self.id.as_slice()),
                    ("groups-for-regroup", "group", &self.groups),
                    ("users-for-regroup", "user", &self.users),
                ] {
                    xml.unless_empty(outer, |xml| items.iter().for_each(|item| xml.text(inner, Some(item))));
                }
                xml.text("regroup-action", Some(if self.is_removal { "remove" } else { "create" }));
                xml.text("tb:alias", self.alias.as_deref());
                xml.text("tb:priority", self.priority.map(|points| points.to_string()).as_deref());
                xml.text("tb:area", self.area.as_deref());
                self.roles.iter().for_each(|role| xml.text("tb:role", Some(role)));
                for (name, flag) in
                    [("tb:one-way", self.one_way), ("tb:follows", self.follows), ("tb:system", self.system)]
                {
                    xml.text(name, flag.then_some("true"));
                }
            })
        })
    }
}
