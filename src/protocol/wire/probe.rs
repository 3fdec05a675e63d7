//! The frame that follows waiting entities from one to the next, to find a circle.

use super::{
    EncodedReply, ReplyKind,
    fields::{FrameError, Reader, Result, Writer, flags},
};
use crate::id::MessageId;

/// No longer circle is found.
pub(crate) const MAX_HOPS: usize = 64;

/// A request that an entity awaits, and the key that it is for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Hop {
    pub(crate) id: MessageId,
    /// It waits behind the message that the key's entity holds.
    pub(crate) is_queued: bool,
    pub(crate) flow: String,
    pub(crate) key: Vec<u8>,
}

impl Hop {
    /// Whether the request still waits for demand. Its id is then a random epoch and 0.
    pub(crate) fn is_unsent(&self) -> bool {
        self.id.seq_nr() == 0
    }

    fn write_all(hops: &[Self], out: &mut Vec<u8>) {
        out.block(|out| {
            for hop in hops {
                out.extend(hop.id.epoch().to_le_bytes());
                out.numbers([hop.id.seq_nr(), flags([hop.is_queued])]);
                out.text(&hop.flow);
                out.bytes(&hop.key);
            }
        });
    }

    pub(crate) fn read_all(fields: &mut Reader<'_>) -> Result<Vec<Self>> {
        let (mut block, mut hops) = (fields.block()?, Vec::new());
        while !block.0.is_empty() {
            if hops.len() == MAX_HOPS {
                return Err(FrameError::Invalid);
            }
            hops.push(Self {
                id: MessageId::new(u64::from_le_bytes(block.array()?), block.number()?),
                is_queued: block.flags()? == [true],
                flow: block.text()?.to_owned(),
                key: block.block()?.0.to_vec(),
            });
        }
        Ok(hops)
    }
}

/// It goes to the region of its last hop.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct CircleProbe {
    /// The same in all that stem from one start.
    pub(crate) nonce: u64,
    /// The hops are a circle, and it goes round to the one that must fail.
    pub(crate) is_circle: bool,
    /// Each is awaited by the entity of the one before it.
    pub(crate) hops: Vec<Hop>,
}

impl CircleProbe {
    /// Whether the last hop is the request of a circle that is to fail. One that is unsent or queued can still be kept from running.
    pub(crate) fn ends_at_victim(&self) -> bool {
        let rank = |hop: &Hop| (hop.is_unsent(), hop.is_queued, hop.id);
        self.is_circle && self.hops.iter().map(rank).max() == self.hops.last().map(rank)
    }

    /// What the victim's asker gets.
    pub(crate) fn reply(&self, may_have_run: bool) -> EncodedReply {
        let mut body = Vec::new();
        Hop::write_all(&self.hops, &mut body);
        EncodedReply {
            may_have_run,
            ..EncodedReply::new(ReplyKind::Circle, body)
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.nonce.to_le_bytes());
        out.number(flags([self.is_circle]));
        Hop::write_all(&self.hops, out);
    }

    pub(super) fn read(fields: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            nonce: u64::from_le_bytes(fields.array()?),
            is_circle: fields.flags()? == [true],
            hops: Hop::read_all(fields)?,
        })
    }
}
