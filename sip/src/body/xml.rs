//! What all XML bodies share.

use quick_xml::events::{BytesDecl, BytesEnd, BytesStart, BytesText, Event};
use roxmltree::Document;
pub use roxmltree::Node;

use super::{BodyError, Part};

/// The parser recurses, so a peer must not choose the depth.
const MAX_DEPTH: usize = 64;

/// Reads a document with this root. A DTD is refused.
pub fn read<T>(body: &[u8], root: &'static str, extract: impl FnOnce(Node) -> T) -> Result<T, BodyError> {
    let error = |cause: String| BodyError { root, cause };
    let document = parse(body).map_err(error)?;
    if document.root_element().tag_name().name() != root {
        return Err(error("another root element".into()));
    }
    Ok(extract(document.root_element()))
}

pub(crate) fn parse(body: &[u8]) -> Result<Document<'_>, String> {
    let text = str::from_utf8(body).map_err(|_| "not UTF-8")?.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    check_depth(text)?;
    Document::parse(text).map_err(|cause| cause.to_string())
}

fn check_depth(text: &str) -> Result<(), String> {
    if memchr::memchr_iter(b'<', text.as_bytes()).count() <= MAX_DEPTH {
        return Ok(());
    }
    let (mut reader, mut depth) = (quick_xml::Reader::from_str(text), 0);
    loop {
        match reader.read_event().map_err(|cause| cause.to_string())? {
            Event::Start(_) if depth == MAX_DEPTH => return Err("nested too deeply".into()),
            Event::Start(_) => depth += 1,
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

pub fn elements<'a, 'input>(node: Node<'a, 'input>, name: &'static str) -> impl Iterator<Item = Node<'a, 'input>> {
    node.descendants().filter(move |node| node.tag_name().name() == name)
}

/// An element's text, whether or not a wrapper such as `mcpttURI` is around it.
pub fn value<'a>(node: Node<'a, '_>) -> Option<&'a str> {
    node.first_element_child().unwrap_or(node).text().map(str::trim).filter(|text| !text.is_empty())
}

pub fn text(root: Node, name: &'static str) -> Option<String> {
    elements(root, name).find_map(value).map(str::to_owned)
}

/// Writes on one line, with all text escaped.
pub struct Writer(quick_xml::Writer<Vec<u8>>);

impl Writer {
    pub fn document(
        content_type: &'static str,
        root: &str,
        attributes: &[(&str, &str)],
        content: impl FnOnce(&mut Self),
    ) -> Part {
        let mut writer = Self(quick_xml::Writer::new(Vec::with_capacity(512)));
        writer.write(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)));
        writer.element(root, attributes, content);
        Part { content_type, body: writer.0.into_inner().into() }
    }

    /// Without a declaration.
    pub fn fragment(content_type: &'static str, content: impl FnOnce(&mut Self)) -> Part {
        let mut writer = Self(quick_xml::Writer::new(Vec::new()));
        content(&mut writer);
        Part { content_type, body: writer.0.into_inner().into() }
    }

    pub fn element(&mut self, name: &str, attributes: &[(&str, &str)], content: impl FnOnce(&mut Self)) {
        self.write(Event::Start(BytesStart::new(name).with_attributes(attributes.iter().copied())));
        content(self);
        self.write(Event::End(BytesEnd::new(name)));
    }

    /// Leaves the element out if it would have no content.
    pub fn unless_empty(&mut self, name: &str, content: impl FnOnce(&mut Self)) {
        let (before, mut is_empty) = (self.0.get_ref().len(), false);
        self.element(name, &[], |writer| {
            let start = writer.0.get_ref().len();
            content(writer);
            is_empty = writer.0.get_ref().len() == start;
        });
        if is_empty {
            self.0.get_mut().truncate(before);
        }
    }

    pub fn empty(&mut self, name: &str, attributes: &[(&str, &str)]) {
        self.write(Event::Empty(BytesStart::new(name).with_attributes(attributes.iter().copied())));
    }

    /// Writes nothing for `None`.
    pub fn text(&mut self, name: &str, text: Option<&str>) {
        if let Some(text) = text {
            self.element(name, &[], |writer| writer.content(text));
        }
    }

    pub fn value(&mut self, name: &str, value: impl ToString) {
        self.text(name, Some(&value.to_string()));
    }

    pub fn content(&mut self, text: &str) {
        self.write(Event::Text(BytesText::new(text)));
    }

    fn write(&mut self, event: Event) {
        self.0.write_event(event).expect("writing to memory cannot fail");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deep_nesting_and_entities_are_refused() {
        let deep = "<a b='/>'>".repeat(12_000);
        let bomb = r#"<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>"#;
        assert_eq!(read(deep.as_bytes(), "a", |_| ()).unwrap_err().cause, "nested too deeply");
        assert!(read(bomb.as_bytes(), "a", |_| ()).unwrap_err().cause.contains("DTD"));
    }
}
