//! One file's text, and the problems found in it.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use toml::de::DeTable;

use super::{Table, encoding, syntax};
use crate::config::problem::{Position, Problem};

pub(in crate::config) struct Source {
    name: String,
    text: String,
    line_starts: Vec<usize>,
    problems: RefCell<Vec<Problem>>,
    /// Lines with a syntax error. What the parser made of them is a guess.
    damaged_lines: RefCell<HashSet<usize>>,
    /// A syntax error may have moved or swallowed other lines, so nothing more is reported.
    is_garbled: Cell<bool>,
    /// The text was made from stored entries. Its lines mean nothing to a reader, and its passwords are hashed.
    pub is_stored: bool,
}

impl Source {
    pub(in crate::config) fn new(name: String, text: String) -> Self {
        let after_newlines = text.match_indices('\n').map(|(offset, _)| offset + 1);
        Self {
            name,
            line_starts: std::iter::once(0).chain(after_newlines).collect(),
            text,
            problems: RefCell::default(),
            damaged_lines: RefCell::default(),
            is_garbled: Cell::new(false),
            is_stored: false,
        }
    }

    pub(in crate::config) fn decode(name: String, bytes: Vec<u8>) -> Result<Self, Problem> {
        match encoding::decode(bytes) {
            Ok(text) => Ok(Self::new(name, text)),
            Err(readable) => {
                let end = readable.len();
                Err(Self::new(name, readable).problem(
                    end,
                    "the text here is neither UTF-8 nor clearly Windows-1252".into(),
                    "save the file with the UTF-8 encoding".into(),
                ))
            }
        }
    }

    pub(in crate::config) fn text(&self) -> &str {
        &self.text
    }

    /// Parses the text and hands its top level to `read`.
    pub(in crate::config) fn read<T>(&self, read: impl FnOnce(Table<'_>) -> T) -> T {
        let (document, errors) = DeTable::parse_recoverable(&self.text);
        let is_garbled = self.report_syntax(&errors);
        self.is_garbled.set(is_garbled);
        read(Table::new(self, "", 0, Some(document.get_ref())))
    }

    pub(in crate::config) fn into_problems(self) -> Vec<Problem> {
        let mut problems = self.problems.into_inner();
        problems.sort_by_key(|problem| problem.position);
        problems
    }

    pub(super) fn report(&self, offset: usize, cause: String, help: String) {
        if !self.is_garbled.get() && !self.is_damaged(offset) {
            self.problems.borrow_mut().push(self.problem(offset, cause, help));
        }
    }

    pub(super) fn is_damaged(&self, offset: usize) -> bool {
        let lines = self.damaged_lines.borrow();
        !lines.is_empty() && lines.contains(&self.line_number(offset))
    }

    pub(super) fn line_number(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }

    /// Reports one error a line, and tells whether any reached beyond its line.
    fn report_syntax(&self, errors: &[toml::de::Error]) -> bool {
        let mut errors: Vec<_> =
            errors.iter().map(|error| (error.span().map_or(0, |span| span.start), error.message())).collect();
        errors.sort_by_key(|&(offset, _)| offset);

        let mut is_garbled = false;
        for (offset, message) in errors {
            if self.is_damaged(offset) {
                continue;
            }
            let number = self.line_number(offset);
            let rest = &self.text[self.line_starts[number - 1]..];
            let line = rest.lines().next().unwrap_or_default();
            let is_own_fault = syntax::is_broken_assignment(line);
            if is_own_fault || !is_garbled {
                let help = syntax::help(message, line).into();
                self.report(offset, format!("invalid TOML: {message}"), help);
            }
            is_garbled |= !is_own_fault && !syntax::is_repeated_assignment(message, line);
            self.damaged_lines.borrow_mut().insert(number);
        }
        is_garbled
    }

    fn problem(&self, offset: usize, cause: String, help: String) -> Problem {
        let line = self.line_number(offset);
        let before = self.line_starts[line - 1]..self.text.floor_char_boundary(offset);
        let column = self.text[before].chars().count() + 1;
        Problem { file: self.name.clone(), position: Some(Position { line, column }), cause, help }
    }
}
