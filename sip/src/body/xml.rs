//! What all XML bodies share.

use quick_xml::events::{BytesDecl, BytesEnd, BytesStart, BytesText, Event};
use roxmltree::Document;
pub use roxmltree::Node;

use super::{BodyError, Part};

/// The parser recurses, so a peer must not choose the depth.
const MAX_DEPTH: usize = 64;
/// Of an element's attributes, and of the namespaces in scope. The parser's work grows with the square of each.
const MAX_WIDTH: usize = 64;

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
    check_shape(text)?;
    Document::parse(text).map_err(|cause| cause.to_string())
}

fn check_shape(text: &str) -> Result<(), String> {
    let count = |byte| memchr::memchr_iter(byte, text.as_bytes()).count();
    if count(b'<') <= MAX_DEPTH && count(b'=') <= MAX_WIDTH {
        return Ok(());
    }
    // For each open element, how many namespaces are in scope.
    let (mut reader, mut open) = (quick_xml::Reader::from_str(text), Vec::new());
    loop {
        let outer = open.last().copied().unwrap_or(0);
        match reader.read_event().map_err(|cause| cause.to_string())? {
            Event::Start(_) if open.len() == MAX_DEPTH => return Err("nested too deeply".into()),
            Event::Start(tag) => open.push(check_width(&tag, outer)?),
            Event::Empty(tag) => drop(check_width(&tag, outer)?),
            Event::End(_) => drop(open.pop()),
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

/// Returns `namespaces` with those that the tag declares.
fn check_width(tag: &BytesStart, mut namespaces: usize) -> Result<usize, String> {
    for (index, attribute) in tag.attributes().with_checks(false).enumerate() {
        namespaces += usize::from(attribute.map_err(|cause| cause.to_string())?.key.as_namespace_binding().is_some());
        if index == MAX_WIDTH || namespaces > MAX_WIDTH {
            return Err("too many attributes or namespaces".into());
        }
    }
    Ok(namespaces)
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

    #[test]
    fn attributes_and_namespaces_in_scope_are_limited() {
        let tag = |name, count| format!("<a{}>", String::from_iter((0..count).map(|n| format!(" {name}{n}='u'"))));
        let cause = |text: String| read(text.as_bytes(), "a", |_| ()).err().map(|error| error.cause);
        let refused = Some("too many attributes or namespaces".to_owned());
        assert_eq!(cause(tag("b", 64) + "</a>"), None);
        assert_eq!(cause(tag("b", 65) + "</a>"), refused);
        assert_eq!(cause(tag("b", 19_000) + "</a>"), refused);
        let siblings = "<b xmlns:c='u'/><b xmlns='u'></b>".repeat(100) + "</a>";
        assert_eq!(cause(tag("xmlns:b", 63) + &siblings), None);
        assert_eq!(cause(tag("xmlns:b", 64) + &siblings), refused);
    }
}
