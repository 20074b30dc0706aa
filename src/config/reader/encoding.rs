//! Turns a file's bytes into text.

/// Decodes UTF-8, or UTF-16 with a byte-order mark. An error holds the text before the fault.
pub(in crate::config) fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let mut text = match bytes.as_slice() {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            String::from_utf8_lossy(valid).into_owned()
        })?,
    };
    if text.starts_with('\u{FEFF}') {
        text.remove(0);
    }
    // UTF-32, and UTF-16 without a mark, get this far.
    match text.split_once('\0') {
        Some((before, _)) => Err(before.to_owned()),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(character) => text.push(character),
            Err(_) => return Err(text),
        }
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_selects_the_encoding() {
        let marked = "\u{FEFF}Köln 🚒";
        let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [marked.into(), little, big] {
            assert_eq!(decode(bytes), Ok("Köln 🚒".into()));
        }
    }

    #[test]
    fn other_encodings_are_not_guessed() {
        assert_eq!(decode(b"a\nK\xF6ln".into()), Err("a\nK".into()));
        assert_eq!(decode(b"a\0b\0".into()), Err("a".into()));
        assert_eq!(decode(b"\xFF\xFEa\0b".into()), Err("a".into()));
        assert_eq!(decode(b"\xFF\xFEa\0\0\xD8".into()), Err("a".into()));
    }
}
