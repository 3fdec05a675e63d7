//! Well-formed frames that say anything. Changing bytes at random seldom gets past the parser.

use std::time::Duration;

use bytes::Bytes;

use super::forged_replies::{credit, piece, probe, request};
use crate::{
    codec::Shape,
    name::Name,
    protocol::{
        Message, Mismatch,
        message::Marks,
        wire::{
            Ack, Body, Data, Demand, Frame, Heard, Heartbeat, NodeId, Open, Outcome, Request,
            Resend, RunId, SessionId, ShapeRef, Site, Span, Unpacker,
        },
    },
    testing::fuzzing::Script,
};

/// A frame of any kind, for the session of `like` or one near it. If it `asks`, it has the fields for replies.
pub(super) fn forge(script: &mut Script, like: (SessionId, RunId), asks: bool) -> Bytes {
    let (mut session, mut consumer) = like;
    match script.below(16) {
        12 => session.number = script.number() as u32,
        13 => session.lane = script.number() as u32,
        14 => session.producer = RunId(script.number()),
        15 => consumer = RunId(script.number()),
        _ => {}
    }
    let body = body(script, asks);
    let count = match &body {
        Body::Open(Open { count, .. }) | Body::Data(Data { count, .. }) => *count,
        _ => 0,
    };
    let frame = Frame {
        session,
        consumer,
        body,
    };
    let mut packer = frame.pack(0);
    for _ in 0..count {
        let message = Message {
            message_nr: script.number(),
            attempts: script.number() as u32,
            marks: Marks::new(script.flag(), script.number() as u32).out_of_turn(script.flag()),
            body: if asks {
                request(script)
            } else {
                payload(script)
            },
            shape: Some(Shape::new(payload(script))),
        };
        let start = (usize::from(script.byte()) * 32).min(message.body.len());
        let len = (message.body.len() - start).saturating_sub(usize::from(script.byte()) * 32);
        let shape = ShapeRef {
            place: script.byte(),
            defines: script.flag(),
        };
        packer.push(&message, start..start + len, shape);
    }
    packer.finish()
}

/// From one byte to several chunks.
pub(super) fn payload(script: &mut Script) -> Bytes {
    Bytes::from_static(&[0; 8192]).slice(..=usize::from(script.byte()) * 32)
}

pub(super) fn outcome(script: &mut Script) -> Outcome {
    match script.below(7) {
        0 => Outcome::Processed,
        1 => Outcome::DeadLettered,
        2 => Outcome::Lost,
        3 => Outcome::TooLarge,
        4 => Outcome::NotUnderstood {
            kind: script.byte().into(),
        },
        6 => Outcome::Delayed {
            attempts: script.number() as u32,
            delay_ms: script.number(),
        },
        _ => Outcome::Returned {
            attempts: script.number() as u32,
        },
    }
}

fn body(script: &mut Script, asks: bool) -> Body {
    match script.below(7 + usize::from(asks)) {
        0 => Body::Open(Open {
            epoch: script.number(),
            producer_id: Name::new("forger").unwrap(),
            is_durable: script.flag(),
            bundles: true,
            asks_site: true,
            keeps_delays: script.flag(),
            shape: Bytes::new(),
            count: script.below(3) as u64,
            messages: Unpacker::default(),
        }),
        1 => Body::Data(Data {
            heard: heard(script, asks),
            first_seq_nr: script.number(),
            count: script.below(8) as u64,
            messages: Unpacker::default(),
        }),
        2 => Body::Heartbeat(Heartbeat {
            heard: heard(script, asks),
            beat_nr: script.number(),
            last_sent_seq_nr: script.number(),
            next_within: Duration::from_millis(script.number()),
            node: Some(NodeId(1)),
            max_frame: Some(script.number() as usize),
            has_standby: script.flag(),
        }),
        3 => Body::Request(Request {
            replies: asks.then(|| piece(script)),
            request_nr: script.number(),
            beat_nr: script.number(),
            demand: Demand {
                request_up_to_seq_nr: script.number(),
                window_bytes: script.number() as usize,
                max_message_size: script.number() as usize,
                max_dead_letter_size: 0,
                resend_lost: script.flag(),
                reads_shapes: true,
                bundles: true,
                reads_out_of_turn: script.flag(),
            },
            age: Duration::from_millis(script.number()),
            ack: ack(script),
            newest: Default::default(),
            node: Some(NodeId(1)),
            site: script.flag().then(|| Site {
                id: 1,
                max_payload: script.number() as usize,
            }),
            home: None,
            is_unfit: script.flag(),
            mismatch: script.flag().then(|| Mismatch {
                message_nr: script.number(),
                kind: 1,
                error: "forged".into(),
                is_at_rest: script.flag(),
            }),
        }),
        4 => Body::Resend(Resend {
            from: script.number(),
            round: script.number(),
        }),
        5 => Body::Close(ack(script)),
        7 => Body::CircleProbe(probe(script)),
        _ => Body::Closed,
    }
}

fn heard(script: &mut Script, asks: bool) -> Heard {
    Heard {
        credit: asks.then(|| credit(script)),
        round: script.number(),
        request_nr: script.number(),
    }
}

fn ack(script: &mut Script) -> Ack {
    Ack {
        confirmed_seq_nr: script.number(),
        beyond: spans(script),
        exceptions: spans(script),
    }
}

fn spans(script: &mut Script) -> Vec<Span> {
    let (mut spans, mut end) = (Vec::new(), 0);
    for _ in 0..script.below(3) {
        let start = end + script.number();
        end = start + script.number();
        spans.push((start..end, outcome(script)));
    }
    spans
}
