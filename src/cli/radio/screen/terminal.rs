//! Takes over the terminal, and gives it back on exit and on a panic.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use crossterm::event::{
    DisableFocusChange, EnableFocusChange, KeyboardEnhancementFlags as Flags, PopKeyboardEnhancementFlags,
    PushKeyboardEnhancementFlags,
};
use crossterm::style::{PrintStyledContent, StyledContent};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use unicode_width::UnicodeWidthChar;

use crate::cli::radio::report::printable;

/// For a terminal that does not tell its size.
const USUAL_SIZE: (usize, usize) = (80, 24);

static IS_TAKEN: AtomicBool = AtomicBool::new(false);
static REPORTS_RELEASES: AtomicBool = AtomicBool::new(false);

pub(super) type Row = StyledContent<String>;

pub(super) struct Terminal {
    drawn: Vec<Row>,
    ringing: bool,
}

pub(in crate::cli::radio) fn is_possible() -> bool {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    io::stdin().is_terminal() && io::stdout().is_terminal() && !is_dumb && !is_in_background()
}

pub(in crate::cli::radio) fn is_in_background() -> bool {
    rustix::termios::tcgetpgrp(io::stdin()).is_ok_and(|foreground| foreground != rustix::process::getpgrp())
}

impl Terminal {
    pub(super) fn open() -> io::Result<Self> {
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            restore();
            report_panic(panic);
            // Whichever thread it was, the radio is now deaf or blind.
            std::process::exit(101);
        }));
        terminal::enable_raw_mode()?;
        IS_TAKEN.store(true, Ordering::SeqCst);
        let this = Self { drawn: Vec::new(), ringing: false };
        // A terminal may think some characters wider than we do.
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::DisableLineWrap, cursor::Hide)?;
        if terminal::supports_keyboard_enhancement().unwrap_or(false) {
            REPORTS_RELEASES.store(true, Ordering::SeqCst);
            let flags = Flags::DISAMBIGUATE_ESCAPE_CODES | Flags::REPORT_EVENT_TYPES;
            execute!(io::stdout(), PushKeyboardEnhancementFlags(flags), EnableFocusChange)?;
        }
        Ok(this)
    }

    /// Columns and rows.
    pub(super) fn size() -> (usize, usize) {
        let size = rustix::termios::tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_col > 0 && size.ws_row > 0);
        size.map_or(USUAL_SIZE, |size| (size.ws_col.into(), size.ws_row.into()))
    }

    pub(super) fn reports_releases(&self) -> bool {
        REPORTS_RELEASES.load(Ordering::SeqCst)
    }

    pub(super) fn ring(&mut self) {
        self.ringing = true;
    }

    /// The next drawing writes every row.
    pub(super) fn forget(&mut self) {
        self.drawn.clear();
    }

    /// Writes only the rows that changed.
    pub(super) fn draw(&mut self, rows: Vec<Row>) -> io::Result<()> {
        let mut bytes = if std::mem::take(&mut self.ringing) { b"\x07".to_vec() } else { Vec::new() };
        let (columns, _) = Self::size();
        for (number, row) in rows.iter().enumerate().filter(|&(number, row)| self.drawn.get(number) != Some(row)) {
            let row = StyledContent::new(*row.style(), fit(printable(row.content()), columns));
            queue!(bytes, cursor::MoveTo(0, number as u16), Clear(ClearType::CurrentLine), PrintStyledContent(row))?;
        }
        self.drawn = rows;
        io::stdout().write_all(&bytes)?;
        io::stdout().flush()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        restore();
    }
}

/// Ends a long row with an ellipsis in the last column.
fn fit(row: String, columns: usize) -> String {
    let mut used = 0;
    let cut = row.char_indices().find(|(_, letter)| {
        used += letter.width().unwrap_or(0);
        used >= columns
    });
    cut.map(|(at, _)| format!("{}…", &row[..at])).unwrap_or(row)
}

/// Errors are ignored, because the terminal may be gone.
fn restore() {
    if IS_TAKEN.swap(false, Ordering::SeqCst) {
        if REPORTS_RELEASES.load(Ordering::SeqCst) {
            let _ = execute!(io::stdout(), PopKeyboardEnhancementFlags, DisableFocusChange);
        }
        let _ = execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
