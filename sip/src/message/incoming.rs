//! A request together with where it came from.

use std::net::SocketAddr;
use std::ops::Deref;

use bytes::Bytes;
use ring::digest::{SHA256, digest};

use super::{Headers, Method, Request, Response};
use crate::syntax::{Hex, Uri};
use crate::transaction::ServerKey;
use crate::{Flow, Transport};

#[derive(Clone, Debug)]
pub struct Incoming {
    pub request: Request,
    pub flow: Flow,
    pub(crate) key: ServerKey,
    /// The top Via names the address and port that the request came from.
    is_untranslated: bool,
    /// The top Via's, unless it asks for the source port.
    reply_port: Option<u16>,
    /// The top Via as a response has it. An ACK gets none.
    stamped_via: Option<String>,
}

impl Deref for Incoming {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.request
    }
}

impl Incoming {
    pub(crate) fn new(flow: Flow, request: Request) -> Self {
        let (via, source) = (request.headers.via(), flow.remote);
        let wants_source_port = via.is_some_and(|via| via.wants_source_port());
        let is_untranslated = via.is_some_and(|via| {
            via.ip() == Some(source.ip()) && (!wants_source_port || via.port == Some(source.port()))
        });
        Self {
            key: transaction_key(&request, via.and_then(|via| via.branch()).unwrap_or_default(), flow),
            is_untranslated,
            stamped_via: via.filter(|_| request.method != Method::Ack).map(|via| via.stamped(source, is_untranslated)),
            reply_port: via.and_then(|via| via.port).filter(|_| !wants_source_port),
            request,
            flow,
        }
    }

    /// Whether no proxy stands between the sender and us.
    pub fn is_direct(&self) -> bool {
        self.headers.list("Via").count() == 1 && self.headers.get("Path").is_none()
    }

    /// The flow for our own requests to `next_hop`, a Contact or a first route from this request.
    ///
    /// Only its port is believed, and only when no NAT is in the way. So no peer can aim us at a
    /// third party, and nothing waits for DNS.
    pub fn flow_towards(&self, next_hop: &Uri) -> Flow {
        let on_same_host = next_hop.ip() == Some(self.flow.remote.ip());
        let is_udp = next_hop.param("transport").is_none_or(|name| Transport::from_name(name) == Some(Transport::Udp));
        self.flow_to_port(next_hop.port.filter(|_| on_same_host && is_udp))
    }

    /// RFC 3261 §18.2.2, and RFC 3581 even for a peer behind NAT that did not ask for it.
    pub(crate) fn reply_flow(&self) -> Flow {
        self.flow_to_port(self.reply_port)
    }

    fn flow_to_port(&self, port: Option<u16>) -> Flow {
        match port {
            Some(port) if self.flow.transport == Transport::Udp && self.is_untranslated => {
                Flow { remote: SocketAddr::new(self.flow.remote.ip(), port), ..self.flow }
            }
            _ => self.flow,
        }
    }

    /// The response on the wire, under the headers that §8.2.6.2 copies from the request.
    pub(crate) fn render(&self, response: &Response, to_tag: u64) -> Bytes {
        let mut copied = Headers::with_capacity(512);
        self.stamped_via.iter().for_each(|top| copied.push_unbroken("Via", &[top]));
        // On one line, so that a response is never much larger than its request.
        let others: Vec<_> = self.headers.list("Via").skip(self.stamped_via.iter().len()).collect();
        if !others.is_empty() {
            copied.push("Via", others.join(","));
        }
        for name in ["From", "To", "Call-ID", "CSeq"] {
            match self.headers.get(name) {
                Some(to) if name == "To" && response.status > 100 && self.headers.tag(name).is_none() => {
                    copied.push_unbroken(name, &[to, ";tag=", &Hex::of(&to_tag.to_be_bytes())])
                }
                Some(value) => copied.push_unbroken(name, &[value]),
                None => {}
            }
        }
        response.to_bytes_under(&copied)
    }
}

/// §17.2.3. Call-ID and CSeq stand in for the branch that an RFC 2543 peer lacks, and the source
/// keeps a copy from elsewhere from being taken for a retransmission.
fn transaction_key(request: &Request, branch: &str, flow: Flow) -> ServerKey {
    let headers = &request.headers;
    let method = if matches!(request.method, Method::Ack | Method::Cancel) { &Method::Invite } else { &request.method };
    let mut named = Vec::with_capacity(256);
    for text in [method.name(), branch, headers.call_id()] {
        named.extend_from_slice(text.as_bytes());
        named.push(b'\n');
    }
    match flow.remote {
        SocketAddr::V4(source) => named.extend(source.ip().octets()),
        SocketAddr::V6(source) => named.extend(source.ip().octets()),
    }
    named.extend(flow.remote.port().to_be_bytes());
    named.extend(headers.sequence().to_be_bytes());
    let id = *digest(&SHA256, &named).as_ref().first_chunk().expect("SHA-256 gives 32 bytes");
    ServerKey { id, cancel: request.method == Method::Cancel }
}
