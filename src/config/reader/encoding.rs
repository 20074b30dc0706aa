//! Turns a file's bytes into text.

/// No word of a Western language has so many letters beyond ASCII in a row.
const FOREIGN_RUN: usize = 4;

/// Decodes UTF-8, UTF-16 with a byte-order mark, or Windows-1252. An error holds the text before the fault.
pub(crate) fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let mut text = match bytes.as_slice() {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).or_else(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            windows_1252(error.as_bytes()).ok_or_else(|| String::from_utf8_lossy(valid).into_owned())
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

/// `None` if the bytes could as well be damaged UTF-8, or another script's code page.
fn windows_1252(bytes: &[u8]) -> Option<String> {
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let has_foreign_run = bytes.split(u8::is_ascii).any(|run| run.len() >= FOREIGN_RUN);
    let is_undefined = |byte: &u8| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte);
    (!has_utf8 && !has_foreign_run && !bytes.iter().any(is_undefined))
        .then(|| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned())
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
        assert_eq!(decode(b"K\xF6ln \x80".into()), Ok("Köln €".into()));
        assert_eq!(decode(b"K\xC3\xB6ln K\xF6ln".into()), Err("Köln K".into()));
        assert_eq!(decode(b"a \xCC\xEE\xF1\xEA\xE2\xE0".into()), Err("a ".into()));
        assert_eq!(decode(b"a\0b\0".into()), Err("a".into()));
        assert_eq!(decode(b"\xFF\xFEa\0b".into()), Err("a".into()));
        assert_eq!(decode(b"\xFF\xFEa\0\0\xD8".into()), Err("a".into()));
    }
}
