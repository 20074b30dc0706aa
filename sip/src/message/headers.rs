//! A message's header fields, kept as the text that goes on the wire.

use std::fmt::{Display, Write};

use crate::syntax::{Address, Params, Via, seconds, span, split_list};

/// Room for most headers of a response, so that it need not grow piece by piece.
const USUAL_BYTES: usize = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Line {
    key: Key,
    start: u32,
    colon: u32,
    end: u32,
}

/// Names are in their long form. Content-Length is not kept: it is written from the body.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Headers {
    text: String,
    lines: Vec<Line>,
    /// The mark of each name. Most headers that are asked for are absent, and this tells so at once.
    marks: u64,
}

/// A name's length and first bytes, without their case. For a name in the source, the compiler works it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Key(u64);

impl Key {
    /// It stands for the whole of a name up to this length.
    const BYTES: usize = 7;

    #[inline(always)]
    fn of(name: &str) -> Self {
        let start = &name.as_bytes()[..name.len().min(Self::BYTES)];
        Self(start.iter().fold(name.len().min(255) as u64, |key, byte| key << 8 | u64::from(byte | 0x20)))
    }

    #[inline(always)]
    fn mark(self) -> u64 {
        1 << (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58)
    }
}

impl Headers {
    pub(super) fn with_capacity(bytes: usize) -> Self {
        Self { text: String::with_capacity(bytes), lines: Vec::with_capacity(16), marks: 0 }
    }

    /// A line break in the value becomes a space, so no text can start a header of its own.
    pub fn push(&mut self, name: &str, value: impl Display) {
        self.push_with(name, |text| _ = write!(text, "{value}"));
    }

    /// The same without the formatting machinery, for the headers of every message.
    pub(crate) fn push_pieces(&mut self, name: &str, pieces: &[&str]) {
        self.push_with(name, |text| pieces.iter().for_each(|piece| text.push_str(piece)));
    }

    /// For pieces that are known to have no line break.
    #[inline]
    pub(super) fn push_unbroken(&mut self, name: &str, pieces: &[&str]) {
        let start = self.start_line(name);
        pieces.iter().for_each(|piece| self.text.push_str(piece));
        self.end_line(name, start);
    }

    /// For a line that has no line break, and is its name, a colon, a space and its value.
    pub(super) fn push_line(&mut self, name: &str, line: &str) {
        let start = self.text.len();
        self.text.push_str(line);
        self.end_line(name, start);
    }

    fn push_with(&mut self, name: &str, write_value: impl FnOnce(&mut String)) {
        let start = self.start_line(name);
        write_value(&mut self.text);
        if memchr::memchr2(b'\r', b'\n', &self.text.as_bytes()[start..]).is_some() {
            let line = self.text.split_off(start).replace(['\r', '\n'], " ");
            self.text.push_str(&line);
        }
        self.end_line(name, start);
    }

    #[inline]
    fn start_line(&mut self, name: &str) -> usize {
        if self.text.capacity() == 0 {
            *self = Self::with_capacity(USUAL_BYTES);
        }
        let start = self.text.len();
        self.text.push_str(name);
        self.text.push_str(": ");
        start
    }

    #[inline]
    fn end_line(&mut self, name: &str, start: usize) {
        let (key, end) = (Key::of(name), self.text.len() as u32);
        self.lines.push(Line { key, start: start as u32, colon: (start + name.len()) as u32, end });
        self.marks |= key.mark();
        self.text.push_str("\r\n");
    }

    pub fn set(&mut self, name: &str, value: impl Display) {
        self.remove(name);
        self.push(name, value);
    }

    pub fn remove(&mut self, name: &str) {
        if self.get(name).is_some() {
            let old = std::mem::take(self);
            old.iter()
                .filter(|(key, _)| !key.eq_ignore_ascii_case(name))
                .for_each(|(key, value)| self.push(key, value));
        }
    }

    pub fn append(&mut self, other: &Self) {
        let offset = self.text.len() as u32;
        self.text.push_str(&other.text);
        self.marks |= other.marks;
        self.lines.extend(other.lines.iter().map(|line| Line {
            key: line.key,
            start: line.start + offset,
            colon: line.colon + offset,
            end: line.end + offset,
        }));
    }

    pub fn copy_from(&mut self, other: &Self, name: &str) {
        other.all(name).for_each(|value| self.push_unbroken(name, &[value]));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines.iter().map(|line| {
            (
                &self.text[line.start as usize..line.colon as usize],
                &self.text[line.colon as usize + 2..line.end as usize],
            )
        })
    }

    /// The value of each line with this name.
    #[inline(always)]
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let key = Key::of(name);
        let mut lines = if self.marks & key.mark() == 0 { &[] } else { &self.lines[..] }.iter();
        std::iter::from_fn(move || (lines.len() > 0).then(|| self.find(&mut lines, key, name))?)
    }

    #[inline(never)]
    fn find(&self, lines: &mut std::slice::Iter<Line>, key: Key, name: &str) -> Option<&str> {
        let has_name = |line: &Line| {
            let own = &self.text.as_bytes()[line.start as usize..line.colon as usize];
            own == name.as_bytes() || own.eq_ignore_ascii_case(name.as_bytes())
        };
        let line = lines.find(|line| line.key == key && (name.len() <= Key::BYTES || has_name(line)))?;
        Some(&self.text[line.colon as usize + 2..line.end as usize])
    }

    #[inline(always)]
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The comma-separated items of all lines with this name.
    #[inline(always)]
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).filter(|value| !value.is_empty()).flat_map(split_list)
    }

    pub fn lists(&self, name: &str, item: &str) -> bool {
        self.list(name).any(|listed| listed.eq_ignore_ascii_case(item))
    }

    /// A header's value without its parameters.
    #[inline]
    pub fn bare(&self, name: &str) -> Option<&str> {
        self.get(name).map(|value| Params::split(value).0)
    }

    #[inline]
    pub fn seconds(&self, name: &str) -> Option<u32> {
        self.bare(name).and_then(seconds)
    }

    #[inline]
    pub fn address(&self, name: &str) -> Option<Address<'_>> {
        self.first(name).and_then(Address::parse)
    }

    #[inline]
    pub fn tag(&self, name: &str) -> Option<&str> {
        self.first(name).filter(|value| value.contains(';')).and_then(Address::parse)?.tag()
    }

    pub fn via(&self) -> Option<Via<'_>> {
        self.first("Via").and_then(Via::parse)
    }

    pub fn call_id(&self) -> &str {
        self.get("Call-ID").unwrap_or_default()
    }

    /// The sequence number and the method's name.
    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, rest) = span(self.get("CSeq")?, |byte| byte.is_ascii_digit());
        Some((number.parse().ok()?, rest.strip_prefix([' ', '\t'])?.trim_start()))
    }

    pub fn sequence(&self) -> u32 {
        self.cseq().map_or(0, |(number, _)| number)
    }

    /// Names a request and its responses by Call-ID and CSeq.
    pub fn transaction(&self) -> impl Display {
        std::fmt::from_fn(|f| write!(f, "{} {}", self.call_id(), self.get("CSeq").unwrap_or_default()))
    }

    #[inline]
    fn first(&self, name: &str) -> Option<&str> {
        split_list(self.all(name).find(|value| !value.is_empty())?).next()
    }

    pub(super) fn as_str(&self) -> &str {
        &self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_matched_whole_and_in_any_case() {
        let (mut headers, long) = (Headers::default(), format!("Contact{}", "s".repeat(256)));
        for name in ["Content-Type", "content-TYPO", "Contacts", &long, "tO", "T", "Expire"] {
            headers.push(name, name);
        }
        let found =
            ["content-type", "Content-Typo", "Contact", "To", "Expires"].map(|it| Vec::from_iter(headers.all(it)));
        assert_eq!(found, [vec!["Content-Type"], vec!["content-TYPO"], vec![], vec!["tO"], vec![]]);
    }
}
