//! One value of a Via header (RFC 3261 §20.42).

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use nom::Parser;
use nom::character::complete::space1;

use super::uri::{host_and_port, host_ip};
use super::{Params, separator, token};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Via<'a> {
    /// Everything before the parameters.
    head: &'a str,
    pub transport: &'a str,
    pub host: &'a str,
    pub port: Option<u16>,
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        let protocol = (token, separator('/'), token, separator('/'));
        let (params, (_, transport, _, (host, port))) = (protocol, token, space1, host_and_port).parse(value).ok()?;
        Some(Self { head: &value[..value.len() - params.len()], transport, host, port, params: Params::parse(params)? })
    }

    pub fn branch(&self) -> Option<&'a str> {
        self.params.get("branch")
    }

    pub(crate) fn ip(&self) -> Option<IpAddr> {
        host_ip(self.host)
    }

    pub(crate) fn wants_source_port(&self) -> bool {
        self.params.get("rport").is_some()
    }

    /// The value with `received` and `rport` filled in (§18.2.1, RFC 3581 §4).
    pub(crate) fn stamped(&self, source: SocketAddr) -> String {
        let mut value = String::from(self.head);
        for (name, given) in self.params.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("received")) {
            let _ = match given {
                _ if name.eq_ignore_ascii_case("rport") => write!(value, ";rport={}", source.port()),
                Some(given) => write!(value, ";{name}={given}"),
                None => write!(value, ";{name}"),
            };
        }
        if self.wants_source_port() || self.ip() != Some(source.ip()) {
            let _ = write!(value, ";received={}", source.ip());
        }
        value
    }
}
