//! Properties of the packet parser, which is private to the crate and so is included by path.

#[allow(dead_code)]
#[path = "../../src/ibus/packet.rs"]
mod packet;

use bytes::Bytes;
use packet::{Answer, Entry, Heading, Kind, Packet};
use proptest::{collection::vec, option, prelude::*, sample::select};

const KINDS: &[Kind] = &[Kind::Map, Kind::Array, Kind::Object];

fn string() -> impl Strategy<Value = String> {
    prop_oneof![8 => "(?s).{0,6}", 1 => Just("x".repeat(255))]
}

fn data() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..20).prop_map(Bytes::from)
}

fn entry(kind: Kind) -> impl Strategy<Value = Entry> {
    (string(), data()).prop_map(move |(name, value)| Entry {
        name: (kind == Kind::Map).then_some(name),
        value,
    })
}

/// A packet, and the kind of section that is open when it comes.
fn packets() -> impl Strategy<Value = (Packet, Option<Kind>)> {
    let response = (string(), any::<u16>(), data());
    let response = response.prop_map(|(content_type, status, data)| Packet::Response {
        content_type,
        status,
        data,
    });
    let section = select(KINDS).prop_flat_map(|kind| {
        let path = prop_oneof![8 => vec(string(), 0..4), 1 => Just(vec![String::new(); 255])];
        (path, string(), entry(kind)).prop_map(move |(path, section_type, entry)| {
            let heading = Heading {
                kind,
                path,
                section_type,
            };
            Packet::Section(heading, entry)
        })
    });
    let anywhere = prop_oneof![
        response,
        section,
        string().prop_map(Packet::Close),
        string().prop_map(Packet::ControlInbox),
    ];
    let element = select(&KINDS[..2])
        .prop_flat_map(|kind| (entry(kind).prop_map(Packet::Element), Just(Some(kind))));
    prop_oneof![4 => (anywhere, option::of(select(KINDS))), 1 => element]
}

/// Mostly small bytes, so that lengths and first bytes are often plausible.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![6 => 0..8u8, 1 => any::<u8>()], 0..40)
}

/// How much of the packet runs to its end, without a length.
fn tail_length(packet: &Packet) -> usize {
    match packet {
        Packet::Response { data, .. } => data.len(),
        Packet::Close(text) | Packet::ControlInbox(text) => text.len(),
        Packet::Section(_, entry) | Packet::Element(entry) => entry.value.len(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1024))]

    #[test]
    fn a_packet_reads_back_as_written((packet, open) in packets()) {
        let bytes = packet.encode(usize::MAX).unwrap();
        prop_assert_eq!(Packet::parse(bytes, open), Ok(packet));
    }

    #[test]
    fn a_packet_cut_before_its_tail_is_refused((packet, open) in packets(), cut: prop::sample::Index) {
        let bytes = packet.encode(usize::MAX).unwrap();
        let cut = cut.index(bytes.len() - tail_length(&packet));
        prop_assert!(Packet::parse(bytes.slice(..cut), open).is_err());
    }

    #[test]
    fn a_packet_fits_a_limit_of_exactly_its_length((packet, _) in packets()) {
        let length = packet.encode(usize::MAX).unwrap().len();
        prop_assert!(packet.encode(length).is_ok());
        prop_assert!(packet.encode(length - 1).is_err());
    }

    #[test]
    fn any_bytes_are_refused_or_read_without_loss(bytes in noise(), open in option::of(select(KINDS))) {
        match Packet::parse(bytes.clone().into(), open) {
            Ok(Packet::Close(text)) => prop_assert_eq!(text.is_empty(), bytes == [1]),
            Ok(packet) => prop_assert_eq!(packet.encode(usize::MAX).unwrap(), bytes),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn only_three_bytes_are_answers(bytes in vec(0..5u8, 0..3)) {
        prop_assert_eq!(Answer::parse(&bytes).is_ok(), matches!(bytes[..], [0..=2]));
    }
}
