//! Names that are safe inside a subject, a header or a log line.

use std::{fmt, sync::Arc};

const MAX_LEN: usize = 128;

/// One or more words joined by dots, each of ASCII letters, digits, `-` and `_`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Name(Arc<str>);

impl Name {
    pub(crate) fn new(name: &str) -> Result<Self, InvalidName> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        let flaw = if name.len() > MAX_LEN {
            Flaw::TooLong
        } else if let Some(character) = name.chars().find(|&c| !allowed(c)) {
            Flaw::Character(character)
        } else if name.split('.').any(str::is_empty) {
            Flaw::EmptyWord
        } else {
            return Ok(Self(name.into()));
        };
        Err(InvalidName {
            name: name.chars().take(MAX_LEN).collect(),
            flaw,
        })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A flow name, producer id or prefix that cannot be part of a NATS subject.
///
/// A name has at most 128 bytes: words of ASCII letters, digits, `-` and `_`, joined by dots.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name:?} is not a valid name: {flaw}")]
pub struct InvalidName {
    name: String,
    flaw: Flaw,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Flaw {
    #[error("it is longer than {MAX_LEN} bytes")]
    TooLong,
    #[error("it contains {0:?}; use ASCII letters, digits, '-', '_' and '.'")]
    Character(char),
    #[error("it is empty, or has nothing before or after a dot")]
    EmptyWord,
}

pub(crate) const WORD_RULE: &str =
    "have 1 to 255 bytes, and no space, control character, '.', '*' or '>'";

/// Whether JetStream takes `text` as a name.
pub(crate) fn is_word(text: &str) -> bool {
    let is_special = |c: char| c.is_whitespace() || c.is_control() || ".*>".contains(c);
    (1..=255).contains(&text.len()) && !text.contains(is_special)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_joined_by_dots_are_names() {
        for name in ["a", "orders.eu-west_1", &"x".repeat(MAX_LEN)] {
            assert_eq!(Name::new(name).unwrap().as_str(), name);
        }
    }

    #[test]
    fn what_would_change_a_subject_is_refused() {
        let long = "x".repeat(MAX_LEN + 1);
        for name in [
            "", ".", "a..b", "a.", "*", "a.>", "a b", "a\r\n", "é", &long,
        ] {
            assert!(Name::new(name).is_err(), "{name:?}");
        }
    }

    #[test]
    fn the_error_escapes_control_characters() {
        let text = Name::new("\x1b[2J").unwrap_err().to_string();
        assert!(!text.contains('\x1b'), "{text}");
    }
}
