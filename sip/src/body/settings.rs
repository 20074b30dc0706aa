//! The poc-settings body (TS 24.379 §7.4.1, RFC 4354).

use super::xml::{self, Writer};
use super::{BodyError, Part};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AnswerMode {
    #[default]
    Automatic,
    Manual,
}

/// The answer mode of each client, by client ID.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PocSettings(pub Vec<(String, AnswerMode)>);

impl PocSettings {
    pub const TYPE: &str = "application/poc-settings+xml";

    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        xml::read(body, "poc-settings", |root| {
            let entities = xml::elements(root, "entity").map(|entity| {
                let manual = xml::text(entity, "answer-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("manual"));
                (
                    entity.attribute("id").unwrap_or_default().to_owned(),
                    if manual { AnswerMode::Manual } else { AnswerMode::Automatic },
                )
            });
            Self(entities.collect())
        })
    }

    pub fn to_part(&self) -> Part {
        Writer::document(Self::TYPE, "poc-settings", &[("xmlns", "urn:oma:params:xml:ns:poc:poc-settings")], |xml| {
            for (client_id, mode) in &self.0 {
                let mode = if *mode == AnswerMode::Manual { "manual" } else { "automatic" };
                xml.element("entity", &[("id", client_id)], |xml| {
                    xml.element("am-settings", &[], |xml| xml.text("answer-mode", Some(mode)))
                });
            }
        })
    }
}
