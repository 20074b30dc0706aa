//! Message bodies. They are read by local name and in any order, since real radios break the schemas.

mod affiliation;
mod info;
mod location;
pub(crate) mod multipart;
mod resource_list;
mod settings;
mod xml;

use bytes::Bytes;

pub use affiliation::{Affiliations, ClientAffiliations};
pub use info::{CallNotice, Info, SessionType};
pub use location::Location;
pub use resource_list::ResourceList;
pub use settings::{AnswerMode, PocSettings};

pub const SDP: &str = "application/sdp";

/// One body, to be sent alone or in a multipart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub content_type: &'static str,
    pub body: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad {root} body: {cause}")]
pub struct BodyError {
    root: &'static str,
    cause: String,
}
