//! What is wrong with a file, where, and how to put it right.

use std::fmt;

/// Everything that is wrong with a configuration and its fleet, in file order. Never empty.
#[derive(Debug)]
pub struct Problems(pub(super) Vec<Problem>);

/// One mistake. It never quotes a source line, which could hold a password.
#[derive(Debug)]
pub(super) struct Problem {
    pub file: String,
    pub position: Option<Position>,
    pub cause: String,
    pub help: String,
}

/// Both numbers start at 1, and the column counts characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub line: usize,
    pub column: usize,
}

impl Problems {
    pub(super) fn check(found: Vec<Problem>) -> Result<(), Self> {
        if found.is_empty() { Ok(()) } else { Err(Self(found)) }
    }

    /// As the error of a command: a line of its own, and the list under it.
    pub(crate) fn into_error(self) -> anyhow::Error {
        anyhow::anyhow!("the configuration is not valid:\n{self}")
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for problem in &self.0 {
            f.write_str(&problem.file)?;
            if let Some(Position { line, column }) = problem.position {
                write!(f, ":{line}:{column}")?;
            }
            writeln!(f, ": {}\n  help: {}", problem.cause, problem.help)?;
        }
        match self.0.len() {
            1 => f.write_str("1 problem found"),
            count => write!(f, "{count} problems found"),
        }
    }
}

impl std::error::Error for Problems {}

/// Text from a file, made short and printable for a message.
pub(crate) fn quoted(text: &str) -> String {
    const LONGEST: usize = 80;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
