//! The configuration file and the fleet file.

mod model;

pub use model::{Config, HttpConfig, Listener, MediaAddress, MediaConfig, SipConfig};
