//! The keyboard.

use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use floor::Urgency;

use crate::cli::radio::inbox::{Input, Poster};
use crate::cli::radio::order::{self, GroupNames, Order};
use crate::cli::radio::text::Label;

const MAX_TYPED: usize = 1024;
/// In the order of their keys, from 1.
pub(super) const LABELS: [(Label, &str); 5] = [
    (Label::TalkerId, "talker ID"),
    (Label::TalkerAlias, "alias"),
    (Label::GroupId, "group ID"),
    (Label::GroupAlias, "alias"),
    (Label::Organization, "organization"),
];

/// A key whose meaning depends on the screen's state.
pub(in crate::cli::radio) enum Key {
    TalkDown(Urgency),
    TalkUp,
    Step(isize),
    Toggle(Label),
    Resize,
    /// The command that is being typed, or `None` when that is over.
    Typing(Option<String>),
}

pub(super) fn read(names: &GroupNames, poster: &Poster) {
    let mut typed = None;
    while let Ok(event) = event::read() {
        let input = match event {
            Event::Key(key)
                if key.kind != KeyEventKind::Release && (typed.is_some() || key.code == KeyCode::Char(':')) =>
            {
                let command = edit(&mut typed, key);
                poster.post(Input::Key(Key::Typing(typed.clone())));
                command.and_then(|command| order::interpret(&command, names))
            }
            Event::Key(key) => meaning(key),
            // The release would go to another window.
            Event::FocusLost => Some(Input::Key(Key::TalkUp)),
            Event::Resize(..) => Some(Input::Key(Key::Resize)),
            _ => None,
        };
        input.into_iter().for_each(|input| poster.post(input));
    }
    poster.post(Input::Order(Order::Quit));
}

/// Returns the command when it is entered.
fn edit(typed: &mut Option<String>, key: KeyEvent) -> Option<String> {
    match (typed.as_mut(), key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
        (None, ..) => *typed = Some(String::new()),
        (_, KeyCode::Enter, _) => return typed.take(),
        (_, KeyCode::Esc, _) | (_, KeyCode::Char('c'), true) => *typed = None,
        (Some(text), KeyCode::Backspace, _) => text.truncate(text.floor_char_boundary(text.len().saturating_sub(1))),
        (Some(text), KeyCode::Char(letter), false) if text.len() < MAX_TYPED => text.push(letter),
        _ => {}
    }
    None
}

fn meaning(KeyEvent { code, modifiers, kind, .. }: KeyEvent) -> Option<Input> {
    let (key, order) = (|key| Some(Input::Key(key)), |order| Some(Input::Order(order)));
    let code = if let KeyCode::Char(letter) = code { KeyCode::Char(letter.to_ascii_lowercase()) } else { code };
    match code {
        KeyCode::Char(' ' | 'e') if kind == KeyEventKind::Release => key(Key::TalkUp),
        _ if kind != KeyEventKind::Press => None,
        KeyCode::Char('c') if modifiers.contains(KeyModifiers::CONTROL) => order(Order::Quit),
        KeyCode::Char('l') if modifiers.contains(KeyModifiers::CONTROL) => key(Key::Resize),
        _ if modifiers.intersects(KeyModifiers::CONTROL | KeyModifiers::ALT) => None,
        KeyCode::Char(' ') => key(Key::TalkDown(Urgency::Normal)),
        KeyCode::Char('e') => key(Key::TalkDown(Urgency::Emergency)),
        KeyCode::Tab | KeyCode::Down | KeyCode::Right => key(Key::Step(1)),
        KeyCode::BackTab | KeyCode::Up | KeyCode::Left => key(Key::Step(-1)),
        KeyCode::Char(digit @ '1'..='5') => key(Key::Toggle(LABELS[digit as usize - '1' as usize].0)),
        KeyCode::Esc => order(Order::Release),
        KeyCode::Char('j') => order(Order::Join(None)),
        KeyCode::Char('l') => order(Order::Leave(None)),
        KeyCode::Char('p') => order(Order::Position),
        KeyCode::Char('a') => order(Order::Answer),
        KeyCode::Char('d') => order(Order::Decline),
        KeyCode::Char('r') => order(Order::Revoke),
        KeyCode::Char('c') => order(Order::CancelUrgency(None)),
        KeyCode::Char('!') => order(Order::Alert(None)),
        KeyCode::Char('x') => order(Order::CancelAlert(None)),
        KeyCode::Char('q') => order(Order::Quit),
        _ => None,
    }
}
