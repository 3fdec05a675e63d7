//! What a consumer tells its producer of a message that it does not understand.

use std::sync::Arc;

use crate::{MessageId, codec::CodecError, event::Event, status::Stuck};

/// It must leave room for an ack in a small frame.
const MAX_TEXT_LEN: usize = 200;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mismatch {
    pub(crate) message_nr: u64,
    /// The same for messages that fail for the same reason.
    pub(crate) kind: u32,
    pub(crate) error: Arc<str>,
    /// The consumer works on nothing else of this session, so another can take it over with no duplicate.
    pub(crate) is_at_rest: bool,
}

impl Mismatch {
    pub(crate) fn new(message_nr: u64, error: &CodecError) -> Self {
        let error = format!("{error:#}");
        Self {
            message_nr,
            kind: crc32fast::hash(without_values(&error).as_bytes()),
            error: Self::cut(&error, MAX_TEXT_LEN),
            is_at_rest: false,
        }
    }

    pub(super) fn cut(error: &str, len: usize) -> Arc<str> {
        error[..error.floor_char_boundary(len.min(MAX_TEXT_LEN))].into()
    }

    pub(crate) fn event(&self, epoch: u64, peer: String) -> Event {
        let (id, error) = (
            MessageId::new(epoch, self.message_nr),
            self.error.to_string(),
        );
        Event::Mismatch { id, peer, error }
    }

    pub(crate) fn stuck(&self, epoch: u64, peer: String) -> Stuck {
        let (id, error) = (
            MessageId::new(epoch, self.message_nr),
            self.error.to_string(),
        );
        Stuck::Mismatch { id, peer, error }
    }
}

/// Drops what is in double quotes, and each word that starts with a digit.
fn without_values(error: &str) -> String {
    let error = error.replace("\\\\", "").replace("\\\"", "");
    let words = error
        .split('"')
        .step_by(2)
        .flat_map(|text| text.split(|c: char| !c.is_alphanumeric()));
    words
        .filter(|word| !word.starts_with(|c: char| c.is_ascii_digit()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_goes_by_names_and_not_by_values() {
        let kind = |text: &str| Mismatch::new(1, &CodecError::new(text)).kind;
        assert_eq!(
            kind(r#"string "a\"b", expected u64"#),
            kind(r#"string "c", expected u64"#)
        );
        assert_eq!(
            kind("integer `300`, expected u8"),
            kind("integer `-1`, expected u8")
        );
        assert_ne!(kind("unknown variant `V2`"), kind("unknown variant `V3`"));
    }
}
