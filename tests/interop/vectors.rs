//! Reads files of test vectors.

use serde_json::Value;

use crate::shared::shared;

pub(crate) fn load(relative: &str) -> Option<Value> {
    Some(serde_json::from_slice(&std::fs::read(shared(relative)?).unwrap()).unwrap())
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

pub(crate) fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

pub(crate) fn number<T: TryFrom<u64>>(value: &Value) -> T {
    value.as_u64().and_then(|number| number.try_into().ok()).unwrap_or_else(|| panic!("{value} does not fit"))
}

pub(crate) fn unhex(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}
