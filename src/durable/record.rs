//! The layout of one stored record. `design/durability.md` describes it.

use bytes::{Buf, BufMut, Bytes, TryGetError};

use super::DurableError;

/// The newest format. Each record has the lowest version that can say what it says.
pub(super) const VERSION: u8 = 2;
const MAGIC: &[u8; 4] = b"ACKL";

/// The header and the checksum.
pub(super) const OVERHEAD: usize = 62 + 4;

/// No real counter comes near this, so sums of those that were read cannot overflow.
pub(crate) const MAX_COUNTER: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Messages = 1,
    Checkpoint = 2,
}

/// The state of the log if it ends at a given record. Each record carries it, so opening reads no backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tip {
    /// The store's first epoch, which marks its records for good.
    pub(super) epoch: u64,
    /// Random for each start of a producer, so that no two producers write the same record.
    pub(super) run: u64,
    /// Where the newest whole checkpoint begins.
    pub(super) checkpoint: u64,
    /// The number after that of the last whole message.
    pub(crate) next_nr: u64,
    /// The payload bytes of all whole entries of messages ever written.
    pub(crate) written_bytes: u64,
}

/// One part of an entry. An entry's parts lie at consecutive positions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(super) version: u8,
    pub(crate) kind: Kind,
    pub(super) part: u32,
    pub(super) parts: u32,
    pub(super) position: u64,
    pub(crate) tip: Tip,
    pub(super) payload: Bytes,
}

impl Record {
    pub(super) fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(OVERHEAD + self.payload.len());
        out.put_slice(MAGIC);
        out.put_u8(self.version);
        out.put_u8(self.kind as u8);
        out.put_u32_le(self.part);
        out.put_u32_le(self.parts);
        out.put_u64_le(self.position);
        out.put_u64_le(self.tip.epoch);
        out.put_u64_le(self.tip.run);
        out.put_u64_le(self.tip.checkpoint);
        out.put_u64_le(self.tip.next_nr);
        out.put_u64_le(self.tip.written_bytes);
        out.put_slice(&self.payload);
        out.put_u32_le(crc32fast::hash(&out));
        out.into()
    }

    /// The magic, the version and the checksum keep their places in every version, so that damage is never taken
    /// for a newer format, nor the reverse.
    pub(crate) fn decode(position: u64, bytes: &Bytes) -> Result<Self, DurableError> {
        let damaged = |flaw| Err(DurableError::damaged(position, flaw));
        let Some((checked, checksum)) = bytes.split_last_chunk() else {
            return damaged("it is cut short");
        };
        let Some([version, fields @ ..]) = checked.strip_prefix(MAGIC) else {
            return damaged("it is not an ackline record");
        };
        if crc32fast::hash(checked) != u32::from_le_bytes(*checksum) {
            return damaged("its checksum does not match");
        }
        if *version > VERSION {
            return Err(DurableError::NewerFormat { version: *version });
        }
        match Self::parse(*version, bytes.slice_ref(fields)) {
            Ok(Some(record)) if record.position != position => damaged("it belongs elsewhere"),
            Ok(Some(record)) if *version > 0 && record.is_plausible() => Ok(record),
            _ => damaged("its header is malformed"),
        }
    }

    fn parse(version: u8, mut bytes: Bytes) -> Result<Option<Self>, TryGetError> {
        let kind = match bytes.try_get_u8()? {
            1 => Kind::Messages,
            2 => Kind::Checkpoint,
            _ => return Ok(None),
        };
        Ok(Some(Self {
            version,
            kind,
            part: bytes.try_get_u32_le()?,
            parts: bytes.try_get_u32_le()?,
            position: bytes.try_get_u64_le()?,
            tip: Tip {
                epoch: bytes.try_get_u64_le()?,
                run: bytes.try_get_u64_le()?,
                checkpoint: bytes.try_get_u64_le()?,
                next_nr: bytes.try_get_u64_le()?,
                written_bytes: bytes.try_get_u64_le()?,
            },
            payload: bytes,
        }))
    }

    fn is_plausible(&self) -> bool {
        self.part < self.parts
            && self.position < MAX_COUNTER
            && (1..=self.position).contains(&self.tip.checkpoint)
            && (1..MAX_COUNTER).contains(&self.tip.next_nr)
            && self.tip.written_bytes < MAX_COUNTER
    }
}
