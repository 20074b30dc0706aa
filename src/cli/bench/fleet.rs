//! The users and groups that a work needs.

use std::fmt::Write;
use std::ops::Range;

use radio::Group;

#[derive(Default)]
pub(super) struct Fleet {
    pub users: usize,
    /// The members of each.
    pub groups: Vec<Vec<usize>>,
    /// Calls outlast any silence. Otherwise they end after `HANG_TIME_MS`.
    pub is_lasting: bool,
    /// The groups are encrypted end to end.
    pub is_sealed: bool,
    /// A server of our own has a multicast bearer for them, on loopback.
    pub is_multicast: bool,
    /// Beyond private and emergency calls.
    pub rights: &'static [&'static str],
    /// More keys of the one role, and then more entries.
    pub more: String,
}

pub(super) const HANG_TIME_MS: u64 = 500;

pub(super) fn user(number: usize) -> String {
    format!("radio-{number}")
}

pub(super) fn group(number: usize) -> Group {
    format!("group-{number}").into()
}

/// Consecutive users, `size` to a group.
pub(super) fn members(group: usize, size: usize) -> Range<usize> {
    group * size..(group + 1) * size
}

impl Fleet {
    pub(super) fn to_toml(&self, password: &str) -> String {
        let hang_time = if self.is_lasting { "never".into() } else { format!("{HANG_TIME_MS}ms") };
        let password = toml::Value::from(password);
        let rights = [&["private-call", "emergency-call"], self.rights].concat();
        let mut text = format!("[[role]]\nid = \"bench\"\nallow = {rights:?}\n{}", self.more);
        for id in (0..self.users).map(user) {
            let _ = writeln!(text, "[[user]]\nid = \"{id}\"\nrole = \"bench\"\npassword = {password}");
        }
        for (number, members) in self.groups.iter().enumerate() {
            let (id, members) = (group(number), Vec::from_iter(members.iter().copied().map(user)));
            let _ = writeln!(
                text,
                "[[group]]\nid = \"{id}\"\nmembers = {members:?}\nhang_time = \"{hang_time}\"\ntalk_limit = \"1h\""
            );
            text += if self.is_sealed { "end_to_end = true\n" } else { "" };
        }
        text
    }
}
