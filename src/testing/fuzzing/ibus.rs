//! Any bytes as a reply's packet, an answer or a request. What can be read is written again without loss.

use super::Check;
use crate::ibus::{
    Method, Request,
    packet::{Answer, Kind, Packet},
};

const OPEN: [Option<Kind>; 4] = [None, Some(Kind::Map), Some(Kind::Array), Some(Kind::Object)];

pub(super) const REPLY: Check = Check {
    run: |mut script| {
        let (open, bytes) = (OPEN[script.below(OPEN.len())], script.rest());
        if let Ok(answer) = Answer::parse(&bytes) {
            assert_eq!(answer.encode(), bytes);
        }
        match Packet::parse(bytes.clone(), open) {
            // Text that is not UTF-8 is mended, but a failure must not turn into a success.
            Ok(Packet::Close(text)) => assert_eq!(text.is_empty(), bytes.len() == 1),
            Ok(packet) => assert_eq!(packet.encode(bytes.len()).unwrap(), bytes),
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
    },
    seeds: || {
        let packets: [&[u8]; 7] = [
            b"\x00\x08text/csv\x94\x01a,b",
            b"\x01no shelf",
            b"\x02\x02\x05depot\x04s\xc3\xbcd\x05stock\x05bolts40",
            b"\x03\x00\x05notes\"a\\u003cb\"",
            b"\x04\x01\x00\x03sum{\"kg\":2}",
            b"\x05\x04nuts\xde\xad",
            b"\x06_INBOX.a",
        ];
        Vec::from(packets.map(|packet| [&[1], packet].concat()))
    },
};

pub(super) const REQUEST: Check = Check {
    run: |script| match Request::parse(&script.rest()) {
        Ok(request) => assert_eq!(Request::parse(&request.encode()).unwrap(), request),
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    },
    seeds: || {
        let full = Request::new(Method::Patch, "parts", 12, "bolts/<m8>&ø")
            .with_wsid(-9_007_199_254_740_993)
            .with_header("Accept", "a")
            .with_query("Z", "1")
            .with_body(vec![0xfb, 0xff])
            .with_attachment("drawing", "d-4");
        let lax = r#"{"query":{"a":[null]},"Other":[1.5,{}],"WSID":null,"Body":"aG\r\nk="}"#;
        vec![full.encode().into(), lax.into()]
    },
};
