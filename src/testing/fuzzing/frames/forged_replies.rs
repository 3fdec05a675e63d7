//! Requests, replies, credits and probes that say anything.

use bytes::Bytes;

use super::forgery::payload;
use crate::{
    Headers, MessageId,
    codec::Shape,
    protocol::wire::{
        CircleProbe, EncodedReply, Hop, MAX_HOPS, ReplyCredit, ReplyKind, ReplyPiece,
        envelope::{self, Ask},
        fields::Writer,
    },
    testing::fuzzing::Script,
};

pub(super) fn request(script: &mut Script) -> Bytes {
    let (deadline_ms, mut body) = (Some(script.number()), Vec::new());
    envelope::write_asking(&mut body, Some(Ask { deadline_ms }), None, &Headers::new());
    body.extend_from_slice(&payload(script));
    body.into()
}

pub(super) fn reply(script: &mut Script) -> EncodedReply {
    use ReplyKind::*;
    let kind = [Value, Expired, Circle, TooLarge, Failed][script.below(5)];
    let body = payload(script);
    EncodedReply {
        shape: script
            .flag()
            .then(|| Shape::new(vec![script.byte(); 3].into())),
        ..EncodedReply::new(kind, body)
    }
}

pub(super) fn credit(script: &mut Script) -> ReplyCredit {
    ReplyCredit {
        released: script.number(),
        received: script.number(),
        up_to: script.number(),
        round: script.number(),
        clock_ms: script.number(),
    }
}

pub(super) fn piece(script: &mut Script) -> ReplyPiece {
    let (offset, round, is_closing) = (script.number(), script.number(), script.flag());
    let mut bytes = Vec::new();
    (0..script.below(4)).for_each(|_| record(script, &mut bytes));
    bytes.truncate(bytes.len().saturating_sub(script.byte().into()));
    ReplyPiece {
        offset,
        round,
        is_closing,
        bytes: bytes.into(),
    }
}

/// Its body need not be as long as it says.
fn record(script: &mut Script, out: &mut Vec<u8>) {
    let (seq_nr, kind, len) = (script.number(), script.number(), script.number());
    let (shape_place, flags) = (script.number(), script.number());
    out.block(|out| {
        out.numbers([seq_nr, kind, len, shape_place, flags]);
        if flags & 2 != 0 {
            out.bytes(&payload(script));
        }
    });
    out.resize(out.len() + len.min(8192) as usize, 0);
}

pub(super) fn probe(script: &mut Script) -> CircleProbe {
    let (nonce, is_circle, count) = (script.number(), script.flag(), script.below(MAX_HOPS + 2));
    let hop = |_| Hop {
        id: MessageId::new(script.number(), script.number()),
        is_queued: script.flag(),
        flow: "forged".into(),
        key: vec![0; script.byte().into()],
    };
    CircleProbe {
        nonce,
        is_circle,
        hops: (0..count).map(hop).collect(),
    }
}
