//! Any bytes as a frame or an envelope, and any frames in a session.

mod forged_replies;
mod forgery;
mod pair;

use bytes::Bytes;

use self::pair::Pair;
use super::{Check, Script};
use crate::{
    Headers,
    protocol::wire::{
        Body, Data, Frame, Open, RunId, SessionId,
        envelope::{self, Ask, Envelope, ask_of},
        unbundle,
    },
};

pub(super) const FRAME: Check = Check {
    run: |script| unbundle(script.rest()).for_each(|frame| check_frame(&frame)),
    seeds: || {
        let scripts = pair::seeds().into_iter();
        let frames = scripts.flat_map(|script| Pair::run(Script::new(&script)));
        let mut frames: Vec<_> = frames.map(Vec::from).collect();
        let probe = Frame {
            session: SessionId {
                producer: RunId(1),
                lane: 0,
                number: 1,
            },
            consumer: RunId(2),
            body: Body::CircleProbe(forged_replies::probe(&mut Script::new(&[
                7, 1, 2, 1, 1, 1, 3,
            ]))),
        };
        frames.push(probe.encode().into());
        // One of each kind and length.
        frames.sort_by_key(|frame| (frame[3], frame.len()));
        frames.dedup_by_key(|frame| (frame[3], frame.len()));
        frames
    },
};

pub(super) const ENVELOPE: Check = Check {
    run: |script| check_envelope(&script.rest()),
    seeds: || {
        let mut body = Vec::new();
        let headers = Headers::from_iter([("a", "bc"), ("a", "é")]);
        envelope::write(&mut body, Some(b"k"), &headers);
        let (mut request, deadline_ms) = (Vec::new(), Some(300));
        envelope::write_asking(
            &mut request,
            Some(Ask { deadline_ms }),
            Some(b"k"),
            &headers,
        );
        vec![[&body[..], b"payload"].concat(), b"\0hi".into(), request]
    },
};

pub(super) const SESSIONS: Check = Check {
    run: |script| drop(Pair::run(script)),
    seeds: pair::seeds,
};

/// A frame yields the messages that it claims and no more bytes than it holds. Any other kind reads back as written.
fn check_frame(bytes: &Bytes) {
    let Ok(mut frame) = Frame::decode(bytes) else {
        return;
    };
    let (Body::Open(Open {
        count, messages, ..
    })
    | Body::Data(Data {
        count, messages, ..
    })) = &mut frame.body
    else {
        return assert_eq!(Frame::decode(&frame.encode()), Ok(frame));
    };
    let mut messages = std::mem::take(messages);
    let (mut found, mut len) = (0, 0);
    while let Some(chunk) = messages.next() {
        assert!(chunk.offset + chunk.message.body.len() <= chunk.total_len);
        check_envelope(&chunk.message.body);
        (found, len) = (found + 1, len + chunk.message.body.len());
    }
    assert!(messages.is_empty() && len < bytes.len());
    assert_eq!(found, std::mem::take(count));
    assert_eq!(Frame::decode(&frame.encode()), Ok(frame));
}

fn check_envelope(body: &[u8]) {
    fn read(body: &[u8]) -> Option<(&[u8], Headers, &[u8])> {
        let envelope = Envelope::read(body).ok()?;
        let (key, headers) = (envelope.key(), envelope.headers());
        Some((key.ok()?, headers.ok()?, &body[envelope.payload_start..]))
    }
    let Some((key, headers, payload)) = read(body) else {
        return;
    };
    assert!(headers.iter().len() <= Headers::MAX_COUNT);
    let mut again = Vec::new();
    envelope::write_asking(&mut again, ask_of(body), Some(key), &headers);
    again.extend(payload);
    assert_eq!(ask_of(&again), ask_of(body));
    assert_eq!(read(&again), Some((key, headers, payload)));
}
