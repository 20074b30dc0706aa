//! The charging headers of an IMS core (RFC 7315 §4.5 and §4.6; TS 24.229 §5.7.1.2).

use crate::{Dialog, Headers};

pub const VECTOR: &str = "P-Charging-Vector";
pub const FUNCTIONS: &str = "P-Charging-Function-Addresses";

fn field<'a>(headers: &'a Headers, name: &str) -> Option<&'a str> {
    let mut fields = headers.get(VECTOR)?.split(';').filter_map(|field| field.split_once('='));
    fields.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// For a dialog that we start, whose Call-ID is as unique as its charging ID must be.
pub fn originate(dialog: &mut Dialog, operator: &str) {
    dialog.always_send(VECTOR, format!("icid-value={};orig-ioi={operator}", dialog.call_id()));
}

/// For our later requests in a dialog that this request started.
pub(crate) fn inherited(request: &Headers) -> Option<Headers> {
    let (id, mut headers) = (field(request, "icid-value")?, Headers::default());
    headers.push(VECTOR, format_args!("icid-value={id}"));
    Some(headers)
}

/// For a response, if the request had a charging ID.
pub(crate) fn answer(request: &Headers, operator: &str) -> Option<Headers> {
    let (id, mut headers) = (field(request, "icid-value")?, Headers::default());
    let origin = field(request, "orig-ioi").map(|origin| format!(";orig-ioi={origin}")).unwrap_or_default();
    headers.push(VECTOR, format_args!("icid-value={id}{origin};term-ioi={operator}"));
    headers.copy_from(request, FUNCTIONS);
    Some(headers)
}
