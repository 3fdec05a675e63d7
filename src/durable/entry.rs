//! Entries: a run of messages or a checkpoint, in one record or spread over several.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::{
    DurableError,
    record::{Kind, Record, Tip},
};

/// What a message takes in an entry besides its body.
pub(super) const LENGTH_PREFIX: usize = 4;

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) version: u8,
    pub(super) kind: Kind,
    pub(super) positions: Range<u64>,
    /// As of the last part.
    pub(super) tip: Tip,
    pub(super) payload: Bytes,
}

impl Entry {
    pub(super) fn damaged(&self, flaw: &'static str) -> DurableError {
        DurableError::damaged(self.positions.start, flaw)
    }

    /// The messages' numbers and bodies. A checkpoint has none.
    pub(super) fn messages(&self) -> Result<(Range<u64>, Vec<&[u8]>), DurableError> {
        let malformed = || self.damaged("its messages are malformed");
        let (mut rest, mut bodies) = (&self.payload[..], Vec::new());
        while self.kind == Kind::Messages && !rest.is_empty() {
            let len = rest.try_get_u32_le().map_err(|_| malformed())?;
            bodies.push(rest.split_off(..len as usize).ok_or_else(malformed)?);
        }
        let first = self.tip.next_nr.checked_sub(bodies.len() as u64);
        Ok((first.ok_or_else(malformed)?..self.tip.next_nr, bodies))
    }
}

pub(super) fn encode_messages(bodies: &[Bytes]) -> Bytes {
    let len = bodies.iter().map(|body| LENGTH_PREFIX + body.len()).sum();
    let mut out = Vec::with_capacity(len);
    for body in bodies {
        out.put_u32_le(u32::try_from(body.len()).expect("a message is shorter than 4 GiB"));
        out.put_slice(body);
    }
    out.into()
}

/// Joins records, given in order, into entries.
#[derive(Debug, Default)]
pub(super) struct Assembler {
    parts: Vec<Record>,
    /// The positions of parts whose entry is not whole: a crash cut its writing or its removal short.
    pub(super) debris: Vec<Range<u64>>,
}

impl Assembler {
    pub(super) fn push(&mut self, record: Record) -> Option<Entry> {
        let follows = |last: &Record| {
            (last.position + 1, last.part + 1, last.tip.run)
                == (record.position, record.part, record.tip.run)
        };
        if !self.parts.last().is_some_and(follows) {
            let abandoned = self.parts.drain(..).map(|part| part.position);
            self.debris.extend(abandoned.map(|at| at..at + 1));
            if record.part != 0 {
                self.debris.push(record.position..record.position + 1);
                return None;
            }
        }
        if record.part + 1 < record.parts {
            self.parts.push(record);
            return None;
        }
        let earlier = std::mem::take(&mut self.parts);
        let payload = if earlier.is_empty() {
            record.payload
        } else {
            let parts = earlier.iter().chain([&record]);
            let payloads: Vec<_> = parts.map(|part| &part.payload[..]).collect();
            payloads.concat().into()
        };
        Some(Entry {
            version: record.version,
            kind: record.kind,
            positions: record.position - earlier.len() as u64..record.position + 1,
            tip: record.tip,
            payload,
        })
    }
}
