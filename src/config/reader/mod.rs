//! Reads TOML and collects every mistake, where serde would stop at the first.
//!
//! A function that returns `None` for a value has reported why. Its caller goes on with the
//! other keys, and skips the checks that depend on that value.

mod duration;
mod encoding;
mod source;
mod suggest;
mod syntax;
mod table;
mod value;

pub(super) use duration::{HOUR, MINUTE, SECOND, ZERO, millis, seconds};
pub(crate) use encoding::decode;
pub(super) use source::Source;
pub(crate) use suggest::nearest;
pub(super) use table::Table;
pub(super) use value::{Line, Value};
