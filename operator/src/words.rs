//! Lists and paths, as a message or a suggested command spells them.

use std::borrow::Cow;
use std::fmt::Display;
use std::path::Path;

/// ` --NAME PATH`, for a command that the user may paste into a shell.
pub(crate) fn path_option(name: &str, path: &Path) -> String {
    format!(" --{name} {}", shell_word(&path.to_string_lossy()))
}

/// `text` as one word of a command that the user may paste into a shell.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"+,-./:_".contains(&byte);
    if !text.is_empty() && text.bytes().all(is_plain) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''")).into()
}

pub(crate) fn joined(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// The first few of `items`, or a dash for none.
pub fn listed(items: &[impl Display], at_most: usize) -> String {
    let shown: Vec<_> = items.iter().take(at_most).map(ToString::to_string).collect();
    match items.len() - shown.len() {
        _ if items.is_empty() => "-".into(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suggested_command_keeps_a_name_as_one_word() {
        assert_eq!(
            ["br-int", "a b", "it's", ""].map(shell_word),
            ["br-int", "'a b'", r"'it'\''s'", "''"]
        );
    }
}
