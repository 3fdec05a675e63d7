use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::{
    Headers, MessageId,
    codec::Shape,
    protocol::{
        Message,
        message::Marks,
        wire::{
            EncodedReply, Hop, Outcome, RecordHeader, ReplyKind, ShapeRef,
            envelope::{self, Ask, Envelope},
        },
    },
};

const SESSION: SessionId = SessionId {
    producer: RunId(0x0102),
    lane: 3,
    number: 4,
};

fn frame(body: Body) -> Frame {
    Frame {
        session: SESSION,
        consumer: RunId(0x0506),
        body,
    }
}

fn pack(body: Body, messages: &[Message]) -> Bytes {
    let mut packer = frame(body).pack(0);
    messages
        .iter()
        .for_each(|message| packer.push(message, 0..message.body.len(), Default::default()));
    packer.finish()
}

fn data(messages: &[Message]) -> Bytes {
    let (heard, count) = (
        Heard {
            credit: None,
            round: 1,
            request_nr: 2,
        },
        messages.len() as u64,
    );
    pack(
        Body::Data(Data {
            heard,
            first_seq_nr: 300,
            count,
            ..Data::default()
        }),
        messages,
    )
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![0..300u64, 0..1u64 << 62]
}

fn messages() -> impl Strategy<Value = Vec<Message>> {
    let message = (
        1..5u64,
        0..2u32,
        any::<[bool; 2]>(),
        vec(any::<u8>(), 0..200),
    );
    let message =
        message.prop_map(
            |(message_nr, attempts, [redelivered, out_of_turn], body)| Message {
                message_nr,
                attempts,
                marks: Marks::new(redelivered, 0).out_of_turn(out_of_turn),
                body: body.into(),
                ..Message::default()
            },
        );
    vec(message, 0..8)
}

fn ack() -> impl Strategy<Value = Ack> {
    use Outcome::*;
    let outcome = prop::sample::select(vec![
        Processed,
        DeadLettered,
        Lost,
        TooLarge,
        Returned { attempts: u32::MAX },
        Delayed {
            attempts: 1,
            delay_ms: 0,
        },
        Delayed {
            attempts: u32::MAX,
            delay_ms: (1 << 62) - 1,
        },
    ]);
    let spans = vec((0..1000u64, 1..1000u64, outcome), 0..5).prop_map(|steps| {
        let span = |end: &mut u64, (skip, len, outcome)| {
            *end += skip + len;
            Some((*end - len..*end, outcome))
        };
        steps.into_iter().scan(0, span).collect::<Vec<_>>()
    });
    (number(), spans.clone(), spans).prop_map(|(confirmed_seq_nr, beyond, exceptions)| Ack {
        confirmed_seq_nr,
        beyond,
        exceptions,
    })
}

fn control() -> impl Strategy<Value = Frame> {
    (0..5, vec(number(), 4), any::<u32>(), ack()).prop_map(|(kind, n, small, ack)| {
        let (heard, time) = (
            Heard {
                credit: (small % 41 < 20).then_some(ReplyCredit {
                    released: n[3],
                    received: n[2],
                    up_to: n[1],
                    round: n[0],
                    clock_ms: small.into(),
                }),
                round: n[0],
                request_nr: n[1],
            },
            Duration::from_millis(small.into()),
        );
        let demand = Demand {
            request_up_to_seq_nr: n[2],
            window_bytes: small as usize,
            max_message_size: small as usize / 2,
            max_dead_letter_size: small as usize % 3,
            resend_lost: small % 2 == 0,
            reads_shapes: small % 5 == 0,
            bundles: small % 11 < 5,
            reads_out_of_turn: small % 29 < 14,
        };
        let node = (small % 13 < 6).then_some(NodeId(n[1]));
        frame(match kind {
            0 => Body::Heartbeat(Heartbeat {
                heard,
                beat_nr: n[2],
                last_sent_seq_nr: n[3],
                node,
                max_frame: (small % 17 < 8).then_some(small as usize),
                has_standby: small % 31 < 15,
                next_within: time,
            }),
            1 => Body::Request(Request {
                replies: (small % 41 < 20).then(|| ReplyPiece {
                    offset: n[2],
                    round: n[3],
                    is_closing: small % 2 == 0,
                    bytes: vec![7; small as usize % 200].into(),
                }),
                request_nr: n[0],
                beat_nr: n[1],
                node,
                site: (small % 19 < 9).then_some(Site {
                    id: small,
                    max_payload: small as usize / 3,
                }),
                home: (small % 23 < 11).then_some(n[3]),
                is_unfit: small % 37 < 18,
                demand,
                age: time,
                ack,
                newest: Newest {
                    message_nr: n[3],
                    sender: (n[2] > 0).then_some(RunId(n[2])),
                },
                mismatch: (small % 7 == 0).then(|| Mismatch {
                    message_nr: n[0],
                    kind: small,
                    error: "é".into(),
                    is_at_rest: small % 2 == 0,
                }),
            }),
            2 => Body::Resend(Resend {
                from: n[0],
                round: n[1],
            }),
            3 => Body::Close(ack),
            _ => Body::Closed,
        })
    })
}

fn encoded() -> impl Strategy<Value = Bytes> {
    prop_oneof![
        control().prop_map(|frame| frame.encode()),
        messages().prop_map(|messages| data(&messages))
    ]
}

fn unpack(bytes: &Bytes) -> Vec<Message> {
    match Frame::decode(bytes).map(|frame| frame.body) {
        Ok(Body::Data(Data { mut messages, .. }) | Body::Open(Open { mut messages, .. })) => {
            std::iter::from_fn(|| Some(messages.next()?.message)).collect()
        }
        _ => Vec::new(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn control_frames_round_trip(frame in control()) {
        prop_assert_eq!(Frame::decode(&frame.encode()), Ok(frame));
    }

    #[test]
    fn messages_round_trip(messages in messages()) {
        prop_assert_eq!(unpack(&data(&messages)), messages);
    }

    #[test]
    fn a_truncated_frame_is_refused(bytes in encoded(), cut: prop::sample::Index) {
        prop_assert!(Frame::decode(&bytes.slice(..cut.index(bytes.len()))).is_err());
    }

    #[test]
    fn a_damaged_frame_yields_no_more_than_it_holds(bytes in encoded(), damage in vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let mut bytes = bytes.to_vec();
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        let held = bytes.len();
        prop_assert!(unpack(&bytes.into()).iter().map(|message| message.body.len()).sum::<usize>() < held);
    }

    #[test]
    fn fields_from_a_later_release_are_skipped(frame in control(), more in vec(any::<u8>(), 1..200)) {
        let mut bytes = frame.encode()[..28].to_vec();
        bytes.block(|out| {
            frame.body.write(out);
            if let Body::Heartbeat(Heartbeat { heard: Heard { credit: None, .. }, node: None, max_frame: None, has_standby: false, .. }) = frame.body {
                // Its flags, with one that we do not know.
                out.number(16);
            }
            out.extend(more);
        });
        if let Body::Request(Request { replies: Some(piece), .. }) = &frame.body {
            bytes.extend(&piece.bytes);
        }
        prop_assert_eq!(Frame::decode(&bytes.into()), Ok(frame));
    }

    #[test]
    fn envelopes_round_trip(key in vec(any::<u8>(), 0..9), headers in vec((".*", ".*"), 0..4), payload in vec(any::<u8>(), 0..9)) {
        let (headers, mut body) = (Headers::from_iter(headers), Vec::new());
        envelope::write(&mut body, Some(&key), &headers);
        body.extend(&payload);
        let read = Envelope::read(&body).unwrap();
        prop_assert_eq!((read.key(), read.headers(), &body[read.payload_start..]), (Ok(&key[..]), Ok(headers), &payload[..]));
    }
}

#[test]
fn what_is_not_ours_or_is_newer_is_named() {
    let with = |at: usize, byte| {
        let mut bytes = frame(Body::Closed).encode().to_vec();
        bytes[at] = byte;
        Frame::decode(&bytes.into()).unwrap_err()
    };
    assert_eq!(
        [with(0, b'{'), with(2, 2), with(3, 99)],
        [
            FrameError::Foreign,
            FrameError::Version(2),
            FrameError::Kind(99)
        ]
    );
}

/// Worked out from `design/wire-format.md`. A change here breaks every released peer.
#[test]
fn golden_frames() {
    let golden = |kind: u8, rest: &[u8]| {
        let session = [2, 1, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 4, 0, 0, 0];
        Bytes::from(
            [
                b"AK\x01",
                &[kind][..],
                &session,
                &[6, 5, 0, 0, 0, 0, 0, 0],
                rest,
            ]
            .concat(),
        )
    };
    let message = |message_nr, body: &'static [u8]| Message::new(message_nr, body.into());

    let producer_id = Name::new("p").unwrap();
    let open = Body::Open(Open {
        epoch: 9,
        producer_id,
        is_durable: false,
        bundles: false,
        asks_site: false,
        keeps_delays: false,
        shape: Bytes::new(),
        count: 1,
        messages: Unpacker::default(),
    });
    let bytes = golden(1, b"\x0b\x09\0\0\0\0\0\0\0\x01p\x01\x06\0hi");
    assert_eq!(
        (pack(open, &[message(1, b"\0hi")]), unpack(&bytes)),
        (bytes, vec![message(1, b"\0hi")])
    );

    let messages = [message(7, b"\0a"), message(8, b"\0")];
    let bytes = golden(
        2,
        b"\x05\x01\x02\xac\x02\x02\x05\x05\x07\0\0\0\x02\0a\x02\0",
    );
    assert_eq!(
        (data(&messages), unpack(&bytes)),
        (bytes, messages.to_vec())
    );

    let ack = Ack {
        confirmed_seq_nr: 5,
        beyond: vec![(7..9, Outcome::Processed)],
        exceptions: vec![
            (2..3, Outcome::DeadLettered),
            (8..9, Outcome::Returned { attempts: 3 }),
        ],
    };
    let ack_bytes = [5, 4, 7, 2, 0, 0, 8, 2, 1, 1, 0, 5, 1, 4, 3];
    let demand = Demand {
        request_up_to_seq_nr: 20,
        window_bytes: 4096,
        max_message_size: 100,
        max_dead_letter_size: 0,
        resend_lost: true,
        reads_shapes: false,
        bundles: false,
        reads_out_of_turn: false,
    };
    let (heard, time) = (
        Heard {
            credit: None,
            round: 1,
            request_nr: 2,
        },
        Duration::from_millis(100),
    );
    let credit = Some(ReplyCredit {
        released: 5,
        received: 6,
        up_to: 300,
        round: 7,
        clock_ms: 8,
    });
    let cases = [
        (
            Body::Data(Data {
                heard: Heard { credit, ..heard },
                first_seq_nr: 3,
                ..Data::default()
            }),
            2,
            vec![11, 1, 2, 3, 0, 1, 5, 6, 0xac, 2, 7, 8],
        ),
        (
            Body::Heartbeat(Heartbeat {
                heard: Heard { credit, ..heard },
                max_frame: Some(9),
                ..Heartbeat::default()
            }),
            3,
            vec![13, 1, 2, 0, 0, 0, 10, 9, 5, 6, 0xac, 2, 7, 8],
        ),
        (
            Body::Request(Request {
                home: Some(9),
                replies: Some(ReplyPiece {
                    offset: 5,
                    round: 6,
                    is_closing: true,
                    bytes: "hi".into(),
                }),
                ..Request::default()
            }),
            4,
            vec![
                16, 0, 0, 0, 0, 0, 0x80, 9, 0, 0, 0, 0, 9, 5, 6, 2, 1, b'h', b'i',
            ],
        ),
        (
            Body::CircleProbe(CircleProbe {
                nonce: 7,
                is_circle: true,
                hops: vec![Hop {
                    id: MessageId::new(9, 5),
                    is_queued: true,
                    flow: "f".into(),
                    key: b"ky".into(),
                }],
            }),
            9,
            b"\x19\x07\0\0\0\0\0\0\0\x01\x0f\x09\0\0\0\0\0\0\0\x05\x01\x01f\x02ky".to_vec(),
        ),
        (
            Body::Heartbeat(Heartbeat {
                heard,
                beat_nr: 3,
                last_sent_seq_nr: 4,
                node: None,
                max_frame: None,
                has_standby: false,
                next_within: time,
            }),
            3,
            vec![5, 1, 2, 3, 4, 100],
        ),
        (
            Body::Request(Request {
                request_nr: 2,
                beat_nr: 3,
                demand,
                age: time,
                ack: ack.clone(),
                ..Request::default()
            }),
            4,
            [&[23, 2, 3, 20, 0x80, 0x20, 100, 1, 100][..], &ack_bytes].concat(),
        ),
        (
            Body::Request(Request {
                demand: Demand {
                    max_dead_letter_size: 101,
                    ..Demand::default()
                },
                newest: Newest {
                    message_nr: 7,
                    sender: Some(RunId(8)),
                },
                ..Request::default()
            }),
            4,
            [
                &[20][..],
                &[0, 0, 0, 0, 0, 4, 0, 0, 0, 0],
                &[101, 7, 8],
                &[0; 7],
            ]
            .concat(),
        ),
        (
            Body::Open(Open {
                epoch: 9,
                producer_id: Name::new("p").unwrap(),
                is_durable: true,
                bundles: false,
                asks_site: false,
                keeps_delays: false,
                shape: Bytes::new(),
                count: 0,
                messages: Unpacker::default(),
            }),
            1,
            b"\x0c\x09\0\0\0\0\0\0\0\x01p\0\x01".to_vec(),
        ),
        (
            Body::Heartbeat(Heartbeat {
                node: Some(NodeId(7)),
                ..Heartbeat::default()
            }),
            3,
            [&[14, 0, 0, 0, 0, 0, 1, 7][..], &[0; 7]].concat(),
        ),
        (
            Body::Request(Request {
                demand: Demand {
                    bundles: true,
                    ..Demand::default()
                },
                node: Some(NodeId(7)),
                ..Request::default()
            }),
            4,
            [&[18, 0, 0, 0, 0, 0, 48, 0, 0, 0, 0, 7][..], &[0; 7]].concat(),
        ),
        (
            Body::Heartbeat(Heartbeat {
                max_frame: Some(9),
                ..Heartbeat::default()
            }),
            3,
            vec![7, 0, 0, 0, 0, 0, 2, 9],
        ),
        (
            Body::Request(Request {
                site: Some(Site {
                    id: 7,
                    max_payload: 8,
                }),
                home: Some(9),
                ..Request::default()
            }),
            4,
            vec![14, 0, 0, 0, 0, 0, 0xc0, 1, 0, 0, 0, 0, 7, 8, 9],
        ),
        (
            Body::Open(Open {
                epoch: 9,
                producer_id: Name::new("p").unwrap(),
                is_durable: false,
                bundles: false,
                asks_site: false,
                keeps_delays: true,
                shape: Bytes::new(),
                count: 0,
                messages: Unpacker::default(),
            }),
            1,
            b"\x0c\x09\0\0\0\0\0\0\0\x01p\0\x10".to_vec(),
        ),
        (
            Body::Heartbeat(Heartbeat {
                has_standby: true,
                ..Heartbeat::default()
            }),
            3,
            vec![6, 0, 0, 0, 0, 0, 4],
        ),
        (
            Body::Request(Request {
                is_unfit: true,
                ..Request::default()
            }),
            4,
            vec![11, 0, 0, 0, 0, 0, 0x80, 2, 0, 0, 0, 0],
        ),
        (
            Body::Request(Request {
                demand: Demand {
                    reads_out_of_turn: true,
                    ..Demand::default()
                },
                ..Request::default()
            }),
            4,
            vec![11, 0, 0, 0, 0, 0, 0x80, 4, 0, 0, 0, 0],
        ),
        (
            Body::Close(Ack {
                exceptions: vec![(
                    2..3,
                    Outcome::Delayed {
                        attempts: 3,
                        delay_ms: 100,
                    },
                )],
                ..Ack::default()
            }),
            6,
            vec![8, 0, 0, 5, 2, 1, 6, 3, 100],
        ),
        (Body::Resend(Resend { from: 6, round: 1 }), 5, vec![2, 6, 1]),
        (Body::Close(ack), 6, [&[15][..], &ack_bytes].concat()),
        (Body::Closed, 7, vec![0]),
    ];
    for (body, kind, rest) in cases {
        let (frame, bytes) = (frame(body), golden(kind, &rest));
        assert_eq!((frame.encode(), Frame::decode(&bytes)), (bytes, Ok(frame)));
    }

    let mut body = Vec::new();
    envelope::write(&mut body, Some(b"k"), &Headers::from_iter([("a", "bc")]));
    assert_eq!(body, b"\x0a\x01\x01k\x02\x05\x01a\x02bc");
}

/// Worked out from `design/wire-format.md`, like the frames.
#[test]
fn golden_requests_and_records() {
    for (deadline_ms, bytes) in [
        (None, &b"\x06\x04\x01\0\x01\x01k"[..]),
        (Some(300), b"\x07\x04\x02\xac\x02\x01\x01k"),
    ] {
        let (ask, mut body) = (Some(Ask { deadline_ms }), Vec::new());
        envelope::write_asking(&mut body, ask, Some(b"k"), &Headers::new());
        assert_eq!((&*body, envelope::ask_of(bytes)), (bytes, ask));
    }

    let shaped = EncodedReply {
        shape: Some(Shape::new("sh".into())),
        ..EncodedReply::new(ReplyKind::Value, "\0hi")
    };
    let skip = |kind, body: &'static str| EncodedReply {
        may_have_run: false,
        ..EncodedReply::new(kind, body)
    };
    let cases: [(_, _, &[u8]); 6] = [
        (
            shaped.clone(),
            (2, true),
            b"\x08\x07\0\x03\x02\x03\x02sh\0hi",
        ),
        (shaped, (2, false), b"\x05\x07\0\x03\x02\x01\0hi"),
        (
            skip(ReplyKind::Expired, ""),
            (0, false),
            &[5, 7, 1, 0, 0, 0],
        ),
        (
            skip(ReplyKind::Circle, "\0"),
            (0, false),
            &[5, 7, 2, 1, 0, 0, 0],
        ),
        (
            EncodedReply::too_large(300, 9),
            (0, false),
            &[5, 7, 3, 3, 0, 1, 0xac, 2, 9],
        ),
        (
            EncodedReply::new(ReplyKind::Failed, "no"),
            (0, false),
            b"\x05\x07\x04\x02\0\x01no",
        ),
    ];
    for (reply, (place, defines), bytes) in cases {
        let mut record = Vec::new();
        reply.write_header(&mut record, 7, ShapeRef { place, defines });
        assert_eq!([&record, &*reply.body].concat(), bytes);
        let mut stream = Reader(bytes);
        let read = RecordHeader::read(&mut stream).unwrap().unwrap();
        assert_eq!(
            (read.seq_nr, read.kind, read.may_have_run),
            (7, reply.kind, reply.may_have_run)
        );
        assert_eq!(
            (read.shape_place, read.definition),
            (place, defines.then_some(&b"sh"[..]))
        );
        assert_eq!((read.len, stream.0), (reply.body.len(), &*reply.body));
    }
    let unknown = RecordHeader::read(&mut Reader(&[5, 7, 99, 0, 0, 0]));
    assert_eq!(unknown.unwrap().unwrap().kind, ReplyKind::Failed);
}
