//! Multipart bodies (RFC 2046 §5.1, RFC 5621).

use bytes::Bytes;
use memchr::memmem;

use super::{MIKEY, Part};
use crate::message::{head_length, split_header, unfolded};
use crate::syntax::Params;

const MAX_NESTING: u8 = 3;

pub(crate) fn is_multipart(media_type: &str) -> bool {
    media_type.get(..10).is_some_and(|start| start.eq_ignore_ascii_case("multipart/"))
}

/// The first body of the wanted type.
pub(crate) fn find<'a>(content_type: &str, body: &'a [u8], wanted: Wanted) -> Option<&'a [u8]> {
    search(content_type, body, wanted, MAX_NESTING)
}

/// A media type, and a test of the content.
type Wanted<'a> = (&'a str, &'a dyn Fn(&[u8]) -> bool);

fn search<'a>(content_type: &str, body: &'a [u8], wanted: Wanted, depth: u8) -> Option<&'a [u8]> {
    let (media_type, params) = Params::split(content_type);
    if media_type.eq_ignore_ascii_case(wanted.0) {
        return Some(body).filter(|body| !body.is_empty() && wanted.1(body));
    }
    let boundary =
        params.get("boundary").filter(|boundary| depth > 0 && !boundary.is_empty() && is_multipart(media_type))?;
    split(body, boundary).into_iter().find_map(|part| {
        let (head, content) = part.split_at(head_length(part, 0)?);
        let head = String::from_utf8_lossy(head);
        unfolded(&head).find_map(|line| {
            let (_, content_type) =
                split_header(&line).filter(|(name, _)| name.eq_ignore_ascii_case("Content-Type"))?;
            search(content_type, content, wanted, depth - 1)
        })
    })
}

/// One body of a message, whatever its type.
pub(crate) struct Piece {
    pub content_type: String,
    /// Without its angle brackets.
    pub id: Option<String>,
    pub body: Bytes,
}

/// All of them, with nested multiparts flattened.
pub(crate) fn pieces(content_type: &str, id: Option<&str>, body: &[u8]) -> Vec<Piece> {
    let mut pieces = Vec::new();
    flatten(content_type, id, body, MAX_NESTING, &mut pieces);
    pieces
}

fn flatten(content_type: &str, id: Option<&str>, body: &[u8], depth: u8, pieces: &mut Vec<Piece>) {
    let (media_type, params) = Params::split(content_type);
    if !is_multipart(media_type) {
        let id = id.map(|id| id.trim().trim_matches(['<', '>']).to_owned());
        return pieces.push(Piece { content_type: content_type.into(), id, body: Bytes::copy_from_slice(body) });
    }
    for part in
        params.get("boundary").filter(|it| depth > 0 && !it.is_empty()).into_iter().flat_map(|it| split(body, it))
    {
        let Some((head, content)) = head_length(part, 0).map(|length| part.split_at(length)) else { continue };
        let head = String::from_utf8_lossy(head);
        let header = |wanted| {
            unfolded(&head).find_map(|line| {
                split_header(&line)
                    .filter(|(name, _)| name.eq_ignore_ascii_case(wanted))
                    .map(|(_, value)| value.to_owned())
            })
        };
        if let Some(content_type) = header("Content-Type") {
            flatten(&content_type, header("Content-ID").as_deref(), content, depth - 1, pieces);
        }
    }
}

/// The parts, each with its headers. A missing last delimiter is forgiven.
fn split<'a>(body: &'a [u8], boundary: &str) -> Vec<&'a [u8]> {
    let mut parts = Vec::new();
    let (mut start, mut at) = (None, 0);
    for line in body.split_inclusive(|&byte| byte == b'\n') {
        let suffix = line
            .strip_prefix(b"--")
            .and_then(|rest| rest.strip_prefix(boundary.as_bytes()))
            .map(<[u8]>::trim_ascii_end);
        if let Some(suffix @ (b"" | b"--")) = suffix {
            if let Some(part) = start.map(|start| &body[start..at]) {
                parts.push(part.strip_suffix(b"\r\n").or(part.strip_suffix(b"\n")).unwrap_or(part));
            }
            if suffix == b"--" {
                return parts;
            }
            start = Some(at + line.len());
        }
        at += line.len();
    }
    parts.extend(start.map(|start| &body[start..]));
    parts
}

/// The Content-Type and the body, in the plain form that MCOP needs: no quotes, and no parameters in a part.
pub(crate) fn join(parts: &[Part]) -> Option<(String, Bytes)> {
    if parts.len() < 2 {
        return parts.first().map(|part| (part.content_type.to_owned(), part.body.clone()));
    }
    assemble(parts.iter().map(|part| (part.content_type, None, &*part.body)))
}

/// Always a multipart. Each part is its type, its Content-ID and its body.
pub(crate) fn assemble<'a>(
    parts: impl Iterator<Item = (&'a str, Option<&'a str>, &'a [u8])> + Clone,
) -> Option<(String, Bytes)> {
    let is_unused = |boundary: &String| {
        parts.clone().all(|(.., body)| memmem::find(body, format!("--{boundary}").as_bytes()).is_none())
    };
    let boundary = (0..).map(|n| format!("part{n}x")).find(is_unused)?;
    let mut body = Vec::new();
    for (content_type, id, content) in parts {
        let id = id.map(|id| format!("Content-ID: <{id}>\r\n")).unwrap_or_default();
        body.extend(format!("--{boundary}\r\nContent-Type: {content_type}\r\n{id}\r\n").as_bytes());
        body.extend_from_slice(content);
        // Text that ends in a line end would show a blank line, where MCOP stops reading.
        if !content.ends_with(b"\r\n") || [MIKEY, "message/sip"].contains(&content_type) {
            body.extend(b"\r\n");
        }
    }
    body.extend(format!("--{boundary}--\r\n").as_bytes());
    Some((format!("multipart/mixed;boundary={boundary}"), body.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_legal_or_common_spelling_gives_the_same_part() {
        let bodies = [
            ("multipart/mixed;boundary=b", "--b\r\nContent-Type: a/b\r\n\r\none\r\n--b1\r\n--b--"),
            (
                "Multipart/Related; x=1; BOUNDARY=\"b 1\"",
                "preamble\r\n--b 1  \r\nc:x/y\r\n\r\nno\r\n--b 1\r\ncontent-type:A/B;charset=utf-8\r\n\r\none\r\n--b1\r\n--b 1--\r\nepilogue",
            ),
            ("multipart/mixed;boundary=----=_P:1", "------=_P:1\nContent-ID: <1>\nContent-Type:\n a/b\n\none\r\n--b1"),
            (
                "multipart/mixed;boundary=o",
                "--o\r\nContent-Type: multipart/alternative;boundary=i\r\n\r\n--i\r\nContent-Type: a/b\r\n\r\none\r\n--b1\r\n--i--\r\n--o--",
            ),
        ];
        for (content_type, body) in bodies {
            assert_eq!(
                find(content_type, body.as_bytes(), ("a/b", &|_| true)),
                Some(&b"one\r\n--b1"[..]),
                "{content_type}"
            );
        }
    }

    #[test]
    fn content_cannot_forge_a_delimiter() {
        let forged = Part { content_type: "a/b", body: "x\r\n--part0x\r\nContent-Type: c/d\r\n\r\nforged".into() };
        let (content_type, body) = join(&[forged, Part { content_type: "c/d", body: "real".into() }]).unwrap();
        assert_eq!(find(&content_type, &body, ("c/d", &|_| true)), Some(&b"real"[..]));
    }
}
