//! The entry that says whose store this is and which messages are confirmed.

use bytes::{Buf, BufMut, Bytes};

use super::{DurableError, entry::Entry, ranges::Ranges, record::Kind};
use crate::name::Name;

/// Whose messages a store holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) flow: Name,
    pub(crate) pattern: Name,
    pub(crate) producer: Name,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Checkpoint {
    pub(super) owner: Owner,
    /// The payload bytes of all entries whose messages are all confirmed.
    pub(super) released_bytes: u64,
    /// It has a gap only for messages that were sent and are unconfirmed, so the windows bound its size.
    pub(super) confirmed: Ranges,
}

impl Checkpoint {
    /// Even if a store understated `written_bytes`, this writes nothing that [`decode`](Self::decode) refuses.
    pub(super) fn encode(&self, written_bytes: u64) -> Bytes {
        let mut out = Vec::new();
        for name in [&self.owner.flow, &self.owner.pattern, &self.owner.producer] {
            out.put_u8(u8::try_from(name.as_str().len()).expect("a name has at most 128 bytes"));
            out.put_slice(name.as_str().as_bytes());
        }
        out.put_u64_le(self.released_bytes.min(written_bytes));
        for run in self.confirmed.iter() {
            out.put_u64_le(run.start);
            out.put_u64_le(run.end);
        }
        out.into()
    }

    pub(super) fn decode(entry: &Entry) -> Result<Self, DurableError> {
        Self::parse(&entry.payload, entry.tip.next_nr)
            .filter(|checkpoint| checkpoint.released_bytes <= entry.tip.written_bytes)
            .filter(|_| entry.kind == Kind::Checkpoint)
            .ok_or_else(|| entry.damaged("its checkpoint is malformed"))
    }

    fn parse(mut bytes: &[u8], next_nr: u64) -> Option<Self> {
        let mut name = || {
            let len = bytes.try_get_u8().ok()?;
            Name::new(str::from_utf8(bytes.split_off(..usize::from(len))?).ok()?).ok()
        };
        let owner = Owner {
            flow: name()?,
            pattern: name()?,
            producer: name()?,
        };
        let released_bytes = bytes.try_get_u64_le().ok()?;
        let mut confirmed = Ranges::default();
        while !bytes.is_empty() {
            let run = bytes.try_get_u64_le().ok()?..bytes.try_get_u64_le().ok()?;
            if run.start == 0 || run.is_empty() || run.end > next_nr {
                return None;
            }
            confirmed.insert(run);
        }
        Some(Self {
            owner,
            released_bytes,
            confirmed,
        })
    }
}
