//! The bytes of a reply, and of the requester's answers.
//!
//! This file uses nothing else in the crate, so that a property test or a fuzzer can include it by path.

use bytes::{Buf, Bytes};

const RESPONSE: u8 = 0;
const CLOSE: u8 = 1;
const MAP: u8 = 2;
const ARRAY: u8 = 3;
const OBJECT: u8 = 4;
const ELEMENT: u8 = 5;
const CONTROL_INBOX: u8 = 6;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Packet {
    Response {
        content_type: String,
        status: u16,
        data: Bytes,
    },
    /// An empty text means success.
    Close(String),
    Section(Heading, Entry),
    Element(Entry),
    ControlInbox(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub(crate) enum Kind {
    Map = MAP,
    Array = ARRAY,
    Object = OBJECT,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Heading {
    pub(crate) kind: Kind,
    pub(crate) path: Vec<String>,
    pub(crate) section_type: String,
}

/// An element, with its name if it is in a map section.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) name: Option<String>,
    pub(crate) value: Bytes,
}

impl Packet {
    /// `open` is the kind of the latest section, on which the layout of a further element depends.
    pub(crate) fn parse(bytes: Bytes, open: Option<Kind>) -> Result<Self, MalformedPacket> {
        let mut input = Input(bytes);
        Ok(match input.byte("first byte")? {
            RESPONSE => Self::Response {
                content_type: input.string("content type")?,
                status: u16::from_le_bytes([input.byte("status")?, input.byte("status")?]),
                data: input.0,
            },
            CLOSE => Self::Close(String::from_utf8_lossy(&input.0).into_owned()),
            MAP => input.section(Kind::Map)?,
            ARRAY => input.section(Kind::Array)?,
            OBJECT => input.section(Kind::Object)?,
            ELEMENT => match open {
                Some(kind @ (Kind::Map | Kind::Array)) => Self::Element(input.entry(kind)?),
                _ => return Err(Flaw::Misplaced("an element outside a map or array").into()),
            },
            CONTROL_INBOX => Self::ControlInbox(text(&input.0, "control inbox")?),
            other => return Err(Flaw::UnknownKind(other).into()),
        })
    }

    pub(crate) fn encode(&self, max_payload: usize) -> Result<Bytes, OverLimit> {
        let mut head = Vec::new();
        let tail: &[u8] = match self {
            Self::Response {
                content_type,
                status,
                data,
            } => {
                head.push(RESPONSE);
                put_string(&mut head, content_type, "bytes in a content type")?;
                head.extend(status.to_le_bytes());
                data
            }
            Self::Close(error) => {
                head.push(CLOSE);
                error.as_bytes()
            }
            Self::Section(heading, entry) => {
                heading.put(&mut head)?;
                entry.put_name(&mut head)?;
                &entry.value
            }
            Self::Element(entry) => {
                head.push(ELEMENT);
                entry.put_name(&mut head)?;
                &entry.value
            }
            Self::ControlInbox(subject) => {
                head.push(CONTROL_INBOX);
                subject.as_bytes()
            }
        };
        OverLimit::check_payload(head.len() + tail.len(), max_payload)?;
        Ok([&head, tail].concat().into())
    }
}

impl Heading {
    pub(crate) fn new(kind: Kind, section_type: &str, path: &[&str]) -> Result<Self, OverLimit> {
        let heading = Self {
            kind,
            path: path.iter().map(|&part| part.to_owned()).collect(),
            section_type: section_type.to_owned(),
        };
        heading.put(&mut Vec::new())?;
        Ok(heading)
    }

    fn put(&self, out: &mut Vec<u8>) -> Result<(), OverLimit> {
        out.push(self.kind as u8);
        out.push(length_byte(self.path.len(), "elements in a path")?);
        for part in &self.path {
            put_string(out, part, "bytes in a path element")?;
        }
        put_string(out, &self.section_type, "bytes in a section type")
    }
}

impl Entry {
    fn put_name(&self, out: &mut Vec<u8>) -> Result<(), OverLimit> {
        match &self.name {
            Some(name) => put_string(out, name, "bytes in an element name"),
            None => Ok(()),
        }
    }
}

fn put_string(out: &mut Vec<u8>, string: &str, what: &'static str) -> Result<(), OverLimit> {
    out.push(length_byte(string.len(), what)?);
    out.extend_from_slice(string.as_bytes());
    Ok(())
}

fn length_byte(size: usize, what: &'static str) -> Result<u8, OverLimit> {
    let limit = u8::MAX.into();
    u8::try_from(size).map_err(|_| OverLimit { what, size, limit })
}

struct Input(Bytes);

impl Input {
    fn byte(&mut self, field: &'static str) -> Result<u8, Flaw> {
        self.0.try_get_u8().map_err(|_| Flaw::CutShort(field))
    }

    fn string(&mut self, field: &'static str) -> Result<String, Flaw> {
        let length = self.byte(field)?.into();
        let string = text(self.0.get(..length).ok_or(Flaw::CutShort(field))?, field)?;
        self.0.advance(length);
        Ok(string)
    }

    fn section(mut self, kind: Kind) -> Result<Packet, Flaw> {
        let parts = 0..self.byte("path count")?;
        let path = parts.map(|_| self.string("path"));
        let heading = Heading {
            kind,
            path: path.collect::<Result<_, _>>()?,
            section_type: self.string("section type")?,
        };
        Ok(Packet::Section(heading, self.entry(kind)?))
    }

    fn entry(mut self, kind: Kind) -> Result<Entry, Flaw> {
        let name = (kind == Kind::Map).then(|| self.string("element name"));
        Ok(Entry {
            name: name.transpose()?,
            value: self.0,
        })
    }
}

fn text(bytes: &[u8], field: &'static str) -> Result<String, Flaw> {
    let text = str::from_utf8(bytes).map_err(|_| Flaw::NotUtf8(field))?;
    Ok(text.to_owned())
}

/// What the requester says to a section or element packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Answer {
    GoOn,
    NoConsumer,
    SlowConsumer,
}

impl Answer {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, MalformedPacket> {
        let mut answers = [Self::GoOn, Self::NoConsumer, Self::SlowConsumer].into_iter();
        let answer = answers.find(|answer| answer.encode() == bytes);
        Ok(answer.ok_or(Flaw::UnknownAnswer)?)
    }

    pub(crate) fn encode(self) -> Bytes {
        Bytes::from_static(match self {
            Self::GoOn => &[0],
            Self::NoConsumer => &[1],
            Self::SlowConsumer => &[2],
        })
    }
}

/// Something too large for the wire format or for the server. Nothing of it was sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{size} {what}, where at most {limit} are allowed")]
pub struct OverLimit {
    what: &'static str,
    size: usize,
    limit: usize,
}

impl OverLimit {
    pub(crate) fn check_payload(size: usize, limit: usize) -> Result<(), Self> {
        let what = "bytes against the server's max_payload";
        if size > limit {
            return Err(Self { what, size, limit });
        }
        Ok(())
    }
}

/// A packet from the other side that breaks the protocol.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed packet: {0}")]
pub struct MalformedPacket(Flaw);

impl From<Flaw> for MalformedPacket {
    fn from(flaw: Flaw) -> Self {
        Self(flaw)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("it ends before its {0} does")]
    CutShort(&'static str),
    #[error("its {0} is not UTF-8")]
    NotUtf8(&'static str),
    #[error("no packet starts with the byte {0}")]
    UnknownKind(u8),
    #[error("an answer is one byte: 0, 1 or 2")]
    UnknownAnswer,
    #[error("{0}")]
    Misplaced(&'static str),
    #[error("its control inbox is no inbox subject; see `peer_inbox_prefix`")]
    NotAnInbox,
}
