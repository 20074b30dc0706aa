//! One value of a Via header (RFC 3261 §20.42).

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use super::uri::{host_and_port, host_ip};
use super::{Params, after, skip_spaces, token};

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
        let (rest, _version) = token(after(b'/', token(value)?.0)?)?;
        let (rest, transport) = token(after(b'/', rest)?)?;
        let (params, (host, port)) = host_and_port(Some(skip_spaces(rest)).filter(|it| it.len() < rest.len())?)?;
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

    /// The value with `received` and `rport` filled in (§18.2.1, RFC 3581 §4). `names_source` saves a second look.
    pub(crate) fn stamped(&self, source: SocketAddr, names_source: bool) -> String {
        let mut value = String::with_capacity(self.head.len() + self.params.0.len() + 64);
        value.push_str(self.head);
        let mut has_rport = false;
        for (name, given) in self.params.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("received")) {
            match given {
                _ if name.eq_ignore_ascii_case("rport") => {
                    has_rport = true;
                    value.extend([";rport=", itoa::Buffer::new().format(source.port())]);
                }
                Some(given) => value.extend([";", name, "=", given]),
                None => value.extend([";", name]),
            }
        }
        if has_rport && names_source && !self.host.starts_with('[') {
            value.extend([";received=", self.host]);
        } else if has_rport || !names_source && self.ip() != Some(source.ip()) {
            let _ = write!(value, ";received={}", source.ip());
        }
        value
    }
}
