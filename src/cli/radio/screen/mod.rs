//! The full screen on a terminal.

mod keys;
mod terminal;
mod view;

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

pub(super) use keys::Key;
pub(super) use terminal::{is_in_background, is_possible};

use super::inbox::Poster;
use super::order::{GroupNames, Order};
use super::report::Report;
use super::status::Status;
use super::talk::Talk;
use super::text::{Label, Wording};
use terminal::Terminal;
use view::View;

const MAX_RECENT: usize = 100;
const REFRESH: Duration = Duration::from_millis(200);
/// Presses closer than this come from a key that is held, and do not toggle.
const KEY_REPEAT: Duration = Duration::from_millis(150);

pub(super) struct Screen {
    terminal: Terminal,
    title: String,
    opened: Instant,
    /// Newest first, with the time since the screen opened.
    recent: VecDeque<(Duration, Report)>,
    hidden: Vec<Label>,
    refresh_at: Instant,
    talk_key_at: Option<Instant>,
    typed: Option<String>,
}

impl Screen {
    pub(super) fn open(title: String, names: GroupNames, poster: Poster) -> io::Result<Self> {
        let (terminal, opened) = (Terminal::open()?, Instant::now());
        std::thread::spawn(move || keys::read(&names, &poster));
        let (recent, hidden) = Default::default();
        Ok(Self { terminal, title, opened, recent, hidden, refresh_at: opened, talk_key_at: None, typed: None })
    }

    pub(super) fn add(&mut self, now: Instant, report: Report) {
        self.recent.push_front((now - self.opened, report));
        self.recent.truncate(MAX_RECENT);
        self.refresh_at = self.opened;
    }

    pub(super) fn blank(&mut self) -> io::Result<()> {
        let (_, rows) = Terminal::size();
        self.terminal.draw(vec![crossterm::style::style(String::new()); rows])
    }

    pub(super) fn ring(&mut self) {
        self.terminal.ring();
    }

    pub(super) fn on_key(&mut self, now: Instant, key: Key, status: &Status, is_pressed: bool) -> Option<Order> {
        self.refresh_at = self.opened;
        let holds = self.terminal.reports_releases();
        match key {
            Key::TalkDown(urgency) => {
                let is_repeat = self.talk_key_at.replace(now).is_some_and(|at| !holds && now < at + KEY_REPEAT);
                // The emergency key raises a press that is under way, and never ends it.
                let ends = is_pressed && !holds && urgency == floor::Urgency::Normal;
                (!is_repeat).then_some(if ends { Order::Release } else { Order::Press(None, urgency) })
            }
            Key::TalkUp => holds.then_some(Order::Release),
            Key::Step(step) => {
                let Some(at) = status.groups.iter().position(|group| status.selected.as_ref() == Some(&group.id))
                else {
                    return Some(Order::Select(status.groups.first()?.id.clone()));
                };
                let next = (at as isize + step).rem_euclid(status.groups.len() as isize) as usize;
                (next != at).then(|| Order::Select(status.groups[next].id.clone()))
            }
            Key::Toggle(label) => {
                match self.hidden.iter().position(|&hidden| hidden == label) {
                    Some(at) => drop(self.hidden.remove(at)),
                    None => self.hidden.push(label),
                }
                None
            }
            Key::Typing(typed) => {
                self.typed = typed;
                None
            }
            Key::Resize => {
                self.terminal.forget();
                None
            }
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.refresh_at
    }

    pub(super) fn refresh(&mut self, now: Instant, status: &Status, talk: Option<&Talk>) -> io::Result<()> {
        if now < self.refresh_at {
            return Ok(());
        }
        self.refresh_at = now + REFRESH;
        let view = View {
            now,
            title: &self.title,
            wording: Wording { status, hidden: &self.hidden },
            talk,
            recent: &self.recent,
            typed: self.typed.as_deref(),
            holds: self.terminal.reports_releases(),
        };
        self.terminal.draw(view.rows(Terminal::size()))
    }
}
