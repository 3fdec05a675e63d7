//! The identity of a message, and the random numbers that identities are made of.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

/// A number that no other process draws, even one started from the same image at the same time.
pub(crate) fn random() -> u64 {
    getrandom::u64().expect("the operating system gives random numbers")
}

/// Names one message for good: it is the same on every redelivery, and no other message has it.
///
/// As text it is the epoch in hexadecimal, a dash and the sequence number, and parses back. Serde uses that text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId {
    epoch: u64,
    seq_nr: u64,
}

impl MessageId {
    /// Rebuilds an id from its saved parts.
    pub fn new(epoch: u64, seq_nr: u64) -> Self {
        Self { epoch, seq_nr }
    }

    /// A random number drawn when the producer starts or, if it has a store, when that store is first used or is
    /// given a [new epoch](crate::producer::ProducerBuilder::new_epoch).
    pub fn epoch(self) -> u64 {
        self.epoch
    }

    /// The message's place among those of its epoch, counted from 1 without gaps. From a JetStream source it is the
    /// stream sequence, which may have gaps.
    pub fn seq_nr(self) -> u64 {
        self.seq_nr
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.epoch, self.seq_nr)
    }
}

impl FromStr for MessageId {
    type Err = InvalidMessageId;

    fn from_str(text: &str) -> Result<Self, InvalidMessageId> {
        let parse = |(epoch, seq_nr): (&str, &str)| {
            Some(Self::new(
                u64::from_str_radix(epoch, 16).ok()?,
                seq_nr.parse().ok()?,
            ))
        };
        text.split_once('-').and_then(parse).ok_or(InvalidMessageId)
    }
}

impl Serialize for MessageId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for MessageId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(D::Error::custom)
    }
}

/// Some text is not a [`MessageId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message id is a hexadecimal epoch, a dash and a sequence number")]
#[non_exhaustive]
pub struct InvalidMessageId;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_being_text() {
        let id = MessageId::new(0xabc, 42);
        assert_eq!(id.to_string(), "0000000000000abc-42");
        assert_eq!(id.to_string().parse(), Ok(id));
        assert_eq!(serde_json::to_value(id).unwrap(), id.to_string());
        assert_eq!(serde_json::from_value(id.to_string().into()).ok(), Some(id));
        assert!("42".parse::<MessageId>().is_err());
    }
}
