//! What the screen shows, as rows of text.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossterm::style::Stylize;
use floor::Urgency;
use sip::body::AlertStyle;
use unicode_width::UnicodeWidthStr;

use super::keys::LABELS;
use super::terminal::Row;
use crate::cli::radio::report::Report;
use crate::cli::radio::status::{GroupStatus, SignIn};
use crate::cli::radio::talk::{Stage, Talk};
use crate::cli::radio::text::{self, Wording};

/// The rows that are neither groups nor events.
const FIXED_ROWS: usize = 10;
const ROWS_PER_GROUP: usize = 2;
const MAX_ALERTS: usize = 3;

pub(super) struct View<'a> {
    pub now: Instant,
    pub title: &'a str,
    pub wording: Wording<'a>,
    pub talk: Option<&'a Talk>,
    pub recent: &'a VecDeque<(Duration, Report)>,
    pub typed: Option<&'a str>,
    /// Whether the talk key is held, and not toggled.
    pub holds: bool,
}

impl View<'_> {
    pub(super) fn rows(&self, (width, height): (usize, usize)) -> Vec<Row> {
        let blank = || String::new().stylize();
        let mut rows = vec![format!(" Talkburst  {}", self.title).bold(), self.sign_in(), blank()];
        let status = self.wording.status;
        let room = (height.saturating_sub(FIXED_ROWS) * 2 / 3 / ROWS_PER_GROUP).max(1);
        let selected = status.groups.iter().position(|group| status.selected.as_ref() == Some(&group.id));
        for (at, group) in status.groups.iter().enumerate().skip(selected.unwrap_or(0) / room * room).take(room) {
            rows.extend(self.group(group, Some(at) == selected));
        }
        rows.extend([blank(), self.floor()]);
        rows.extend(self.standing_news());
        rows.push(blank());
        let help = self.help();
        let events = self.recent.iter().flat_map(|(at, report)| {
            let (minutes, seconds) = (at.as_secs() / 60, at.as_secs() % 60);
            let lines = self.wording.lines(report).into_iter();
            lines.flat_map(move |line| wrap(&format!(" {minutes:02}:{seconds:02} "), &line, width)).map(Stylize::dim)
        });
        let room = height.saturating_sub(rows.len() + help.len() + 1);
        rows.extend(events.chain(std::iter::repeat_with(blank)).take(room));
        rows.push(self.typed.map_or_else(blank, |typed| format!(" :{typed}_").bold()));
        rows.extend(help);
        rows.truncate(height);
        rows
    }

    /// What must not scroll away.
    fn standing_news(&self) -> Vec<Row> {
        let (wording, status) = (&self.wording, self.wording.status);
        let own = status
            .emergency_state
            .filter(|&style| style != AlertStyle::Silent)
            .map(|_| " You are in the EMERGENCY state".to_owned());
        let alerts = status
            .alerts
            .iter()
            .rev()
            .take(MAX_ALERTS)
            .map(|(group, user)| format!(" ALERT from {} in {}", wording.talker(user), wording.group(group)));
        let ringing = status
            .ringing
            .last()
            .map(|call| format!(" {} is calling: a answers, d declines", wording.group(call)).yellow());
        own.into_iter().chain(alerts).map(|row| row.red().bold()).chain(ringing).collect()
    }

    fn sign_in(&self) -> Row {
        match &self.wording.status.sign_in {
            SignIn::Pending => " Signing in".to_owned().yellow(),
            SignIn::Done => " Signed in".to_owned().green(),
            SignIn::Lost => " No server".to_owned().yellow(),
            SignIn::Failed(failure) => format!(" Not signed in, trying again: {}", failure.cause).red(),
        }
    }

    fn group(&self, group: &GroupStatus, is_selected: bool) -> [Row; ROWS_PER_GROUP] {
        let state = match &group.call {
            Some(details) => text::call(details),
            None if group.affiliated => "no call".into(),
            None => "not affiliated".into(),
        };
        let way = if self.wording.status.off_network.contains(&group.id) { ", OFF THE NETWORK" } else { "" };
        let name = format!(" {} {}{way}: {state}", if is_selected { '>' } else { ' ' }, self.wording.group(&group.id));
        let name = if is_selected { name.bold() } else { name.stylize() };
        let is_urgent = group.call.as_ref().is_some_and(|call| call.urgency > Urgency::Normal);
        let talker = group.talker.as_ref().map(|talker| format!("     {}", self.wording.talker(talker)));
        [if is_urgent { name.red() } else { name }, talker.unwrap_or_default().cyan()]
    }

    fn floor(&self) -> Row {
        let Some(talk) = self.talk else { return " Listening".to_owned().stylize() };
        let group = self.wording.group(&talk.group);
        match talk.stage {
            Stage::Asking { position: None, .. } => format!(" Asking for the floor of {group}").yellow(),
            Stage::Asking { position: Some(at), .. } => format!(" Queued at position {at} for {group}").yellow(),
            Stage::Granted { since, limit, waited, warned } => {
                let left = limit.map(|limit| limit.saturating_sub(self.now - since).as_secs_f32().ceil());
                let left = left.map(|left| format!(", {left:.0} s left")).unwrap_or_default();
                let waited = waited.map(|waited| format!(", granted in {} ms", waited.as_millis())).unwrap_or_default();
                let row = format!(" TALKING to {group}{left}{waited} ").bold().reverse();
                if warned { row.red() } else { row.green() }
            }
        }
    }

    fn help(&self) -> [Row; 4] {
        let talk = if self.holds { "hold to talk" } else { "talk or stop" };
        let labels = LABELS.iter().zip(1..).map(|((label, name), key)| {
            format!(" {key} [{}] {name}", if self.wording.hidden.contains(label) { ' ' } else { 'x' })
        });
        [
            format!(" Space {talk}   e emergency   Esc withdraw   p position   r revoke").stylize(),
            " Tab next group   j join   l leave   a answer   d decline   q quit".to_owned().stylize(),
            " ! alert   x cancel alert   c cancel emergency   : command".to_owned().stylize(),
            labels.collect::<String>().dim(),
        ]
    }
}

/// Breaks between words, and indents what follows as far as `start` reaches.
fn wrap(start: &str, text: &str, width: usize) -> Vec<String> {
    let (mut rows, mut row) = (Vec::new(), start.to_owned());
    for word in text.split(' ') {
        if row.len() > start.len() && row.width() + 1 + word.width() > width {
            rows.push(std::mem::replace(&mut row, " ".repeat(start.len())));
        }
        row.extend([" ", word]);
    }
    rows.push(row);
    rows
}
