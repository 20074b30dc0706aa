//! Asks for a password on the terminal, without echo.

use std::io::{self, IsTerminal};

use anyhow::{bail, ensure};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal;

pub(in crate::cli) fn ask(user: &str) -> anyhow::Result<String> {
    ensure!(io::stdin().is_terminal(), "no password was given; set TALKBURST_PASSWORD or use --password");
    terminal::enable_raw_mode()?;
    eprint!("Password for {user}: ");
    let password = read();
    terminal::disable_raw_mode()?;
    eprintln!();
    password
}

fn read() -> anyhow::Result<String> {
    let mut password = String::new();
    loop {
        let Event::Key(key) = event::read()? else { continue };
        match (key.code, key.modifiers == KeyModifiers::CONTROL) {
            (KeyCode::Enter, _) | (KeyCode::Char('j'), true) => return Ok(password),
            (KeyCode::Esc, _) | (KeyCode::Char('c' | 'd'), true) => bail!("no password was given"),
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => drop(password.pop()),
            (KeyCode::Char('u'), true) => password.clear(),
            (KeyCode::Char(letter), false) => password.push(letter),
            _ => {}
        }
    }
}
