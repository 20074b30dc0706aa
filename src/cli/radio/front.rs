//! The three faces of the radio: a screen, JSON, or plain lines.

use std::io::{self, Write};
use std::time::Instant;

use anyhow::Context;

use super::inbox::Poster;
use super::json;
use super::order::{self, GroupNames};
use super::report::{Report, printable};
use super::screen::Screen;
use super::status::Status;
use super::text::Wording;

pub(super) enum Front {
    Screen(Screen),
    /// `commands` is taken when standard input starts to be read.
    Lines {
        json: bool,
        commands: Option<(GroupNames, Poster)>,
    },
}

impl Front {
    pub(super) fn tell(&mut self, report: Report, status: &Status) -> anyhow::Result<()> {
        match self {
            Self::Screen(screen) => {
                screen.add(Instant::now(), report);
                Ok(())
            }
            Self::Lines { json: true, .. } => print(json::line(&report)),
            Self::Lines { .. } => {
                Wording { status, hidden: &[] }.lines(&report).iter().try_for_each(|line| print(Some(printable(line))))
            }
        }
    }

    /// Commands wait in their pipe until now, so a script need not wait for the sign-in.
    pub(super) fn accept_commands(&mut self) {
        if let Self::Lines { commands, .. } = self
            && let Some((names, poster)) = commands.take()
        {
            std::thread::spawn(move || order::read_commands(&names, &poster));
        }
    }

    pub(super) fn screen(&mut self) -> Option<&mut Screen> {
        match self {
            Self::Screen(screen) => Some(screen),
            Self::Lines { .. } => None,
        }
    }
}

pub(super) fn print(line: Option<String>) -> anyhow::Result<()> {
    let Some(line) = line else { return Ok(()) };
    let mut out = io::stdout().lock();
    writeln!(out, "{line}").and_then(|()| out.flush()).context("cannot write to standard output")
}
