//! Finds the name that a misspelling stands for.

/// The candidate with the fewest edits, ignoring case, if it is close enough to be a slip. One that it begins wins a tie.
pub(crate) fn nearest<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.to_ascii_lowercase();
    let most_edits = (wrong.len() / 3).clamp(1, 4);
    candidates
        .into_iter()
        .filter(|name| name.len().abs_diff(wrong.len()) <= most_edits)
        .map(|name| (strsim::osa_distance(&wrong, &name.to_ascii_lowercase()), !name.starts_with(&wrong), name))
        .filter(|&(edits, ..)| edits <= most_edits)
        .min()
        .map(|(.., name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_close_name_is_suggested() {
        let names = ["alias", "alice", "bob"];
        assert_eq!(nearest("alcie", names), Some("alice"));
        assert_eq!(nearest("BOB", names), Some("bob"));
        assert_eq!(nearest("carol", names), None);
    }
}
