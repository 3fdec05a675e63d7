//! Why a producer cannot go on with its store.

use std::time::Duration;

use super::StoreError;

/// Why a producer refused its store, or stopped because of it.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DurableError {
    /// The store failed, and trying again did not help.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A call to the store did not return within the store timeout.
    #[error("the store did not answer within {timeout:?}")]
    #[non_exhaustive]
    TimedOut {
        /// How long it had.
        timeout: Duration,
    },
    /// Another producer has taken the store over, and sends what is unconfirmed in it.
    #[error("another producer has taken over the store")]
    Fenced,
    /// The store belongs to another flow, pattern or producer id. Nothing was written to it.
    #[error("the store belongs to {what} {found:?}, not {expected:?}")]
    #[non_exhaustive]
    Foreign {
        /// What differs, in a word for people.
        what: &'static str,
        /// What the store says.
        found: String,
        /// What this producer has.
        expected: String,
    },
    /// A later release wrote the store. Nothing was written to it.
    #[error(
        "the store has format version {version}, and this release reads only up to version {}",
        super::record::VERSION
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The store's format version.
        version: u8,
    },
    /// A record is gone, or is not what was written. It is left as it is.
    #[error("record {position} of the store is damaged: {flaw}")]
    #[non_exhaustive]
    Damaged {
        /// Where the record lies. In JetStream, this is its stream sequence.
        position: u64,
        /// What is wrong with it.
        flaw: &'static str,
    },
    /// Messages that were stored and never confirmed are gone.
    #[error("unconfirmed messages {first} to {last} are missing from the store")]
    #[non_exhaustive]
    Missing {
        /// The sequence number of the first.
        first: u64,
        /// The sequence number of the last.
        last: u64,
    },
    /// The store was restored or copied, and a consumer would drop its messages as duplicates of the other copy's.
    /// They stay in the store, and each start is refused until one with
    /// [`new_epoch`](crate::producer::ProducerBuilder::new_epoch) sends them.
    #[error(
        "the store was restored or copied: a consumer has had message {seq_nr} from another copy, and would drop this one's \
         as duplicates; they are kept, and one start with a new epoch (`new_epoch` or `--new-epoch`) sends them"
    )]
    #[non_exhaustive]
    Diverged {
        /// The sequence number of the consumer's newest message.
        seq_nr: u64,
    },
}

impl DurableError {
    pub(super) fn damaged(position: u64, flaw: &'static str) -> Self {
        Self::Damaged { position, flaw }
    }

    pub(crate) fn store_error(&self) -> Option<&StoreError> {
        match self {
            Self::Store(error) => Some(error),
            _ => None,
        }
    }
}
