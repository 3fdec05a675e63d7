//! The messages. All about one follows from its number, so any process can tell whether it is whole.

use std::collections::BTreeMap;

use ackline::Headers;
use serde::{Deserialize, Serialize};

/// The parcel that encodes and does not decode.
pub const UNREADABLE: u64 = 1_000_000;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Parcel {
    pub number: u64,
    pub key: String,
    shape: Shape,
    marks: BTreeMap<char, Option<i64>>,
    contents: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Flat,
    Tube(f32),
    Crate {
        sides: [u16; 3],
        is_open: bool,
    },
    #[serde(skip_deserializing)]
    Unreadable,
}

impl Parcel {
    pub fn new(number: u64) -> Self {
        let shape = match number % 3 {
            _ if number == UNREADABLE => Shape::Unreadable,
            0 => Shape::Flat,
            1 => Shape::Tube(number as f32 / 4.0),
            _ => Shape::Crate {
                sides: [1, 300, u16::MAX],
                is_open: number.is_multiple_of(2),
            },
        };
        // The largest is over the server's `max_payload`, and takes several chunks, records or pieces.
        let words = match number % 200 {
            150 => 120_000,
            151 => 8_000,
            other => other % 20,
        };
        Self {
            number,
            key: key(number),
            shape,
            marks: [('é', Some(-(number as i64) << 20)), ('x', None)].into(),
            contents: (0..words).map(|n| format!("{number}/{n} ")).collect(),
        }
    }
}

pub fn key(number: u64) -> String {
    format!("clé {}", number % 32)
}

pub fn headers(number: u64) -> Headers {
    let all = [
        ("trace", number.to_string()),
        ("trace", String::new()),
        ("Größe", "a \"b\"\r\n".repeat(40)),
    ];
    all.into_iter().take(number as usize % 4).collect()
}

pub fn is_fragile(number: u64) -> bool {
    number % 50 == 13
}

/// These share a key, so that they hold up no others in a sharded flow.
pub fn is_stuck(number: u64) -> bool {
    number % 32 == 5
}
