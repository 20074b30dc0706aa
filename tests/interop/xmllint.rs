//! Takes bodies out of SIP messages, and asks xmllint about them.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use bytes::Bytes;
use sip::Message;
use tempfile::NamedTempFile;

use crate::shared::shared;
use crate::tools::{installed, run, succeeds};

pub(crate) struct Xmllint {
    schema: PathBuf,
}

impl Xmllint {
    pub(crate) fn find() -> Option<Self> {
        shared("data/xsd/all.xsd").filter(|_| installed(&["xmllint"])).map(|schema| Self { schema })
    }

    fn validator(&self, file: &NamedTempFile) -> Command {
        let mut command = Command::new("xmllint");
        command.args(["--nonet", "--noout", "--schema"]).arg(&self.schema).arg(file.path());
        command
    }

    pub(crate) fn validate(&self, xml: &str) {
        run(&mut self.validator(&save(xml)));
    }

    pub(crate) fn accepts(&self, xml: &str) -> bool {
        succeeds(&mut self.validator(&save(xml)))
    }

    pub(crate) fn validate_pidf(&self, xml: &str) {
        // TS 24.379 puts a URN where RFC 3863 has an xs:ID, which cannot hold a colon.
        self.validate(&xml.replace("<tuple id=\"urn:uuid:", "<tuple id=\"client-"));
    }

    /// The text of the first element with this name, as libxml2 reads it.
    pub(crate) fn text(&self, xml: &str, element: &str) -> String {
        let (file, path) = (save(xml), format!("string(//*[local-name()='{element}'])"));
        run(Command::new("xmllint").args(["--nonet", "--xpath", &path]).arg(file.path())).trim_end().to_owned()
    }
}

fn save(xml: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, xml).unwrap();
    file
}

/// The distinct bodies of one type, each with the method or status of its message.
pub(crate) fn bodies(messages: &[Bytes], content_type: &str) -> BTreeSet<(String, String)> {
    let body = |bytes: &Bytes| {
        let message = Message::parse(bytes).unwrap();
        let (carrier, part) = match &message {
            Message::Request(request) => (request.method.to_string(), request.part(content_type)),
            Message::Response(response) => (response.status.to_string(), response.part(content_type)),
        };
        Some((carrier, String::from_utf8(part?.to_vec()).unwrap()))
    };
    messages.iter().filter_map(body).collect()
}
