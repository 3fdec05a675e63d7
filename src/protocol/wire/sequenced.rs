//! The sequenced messages at the end of a frame.

use std::ops::Range;

use bytes::Bytes;

use super::{
    ShapeRef, Train,
    fields::{FrameError, Reader, Result, Writer, flags, in_range},
};
use crate::{
    codec::Shape,
    protocol::{Message, message::Marks},
};

/// The most that a sequenced message takes on the wire besides its bytes and its shape's.
pub(crate) const OVERHEAD: usize = 40;

/// What one sequence number carries: a whole message, or one chunk of a large one.
#[derive(Debug, PartialEq)]
pub(crate) struct SequencedMessage {
    /// Its body is only this chunk.
    pub(crate) message: Message,
    pub(crate) offset: usize,
    pub(crate) total_len: usize,
}

/// All but the bytes. It is left off the wire when it follows from the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Label {
    message_nr: u64,
    attempts: u32,
    marks: Marks,
    offset: usize,
    total_len: usize,
    shape_place: u8,
}

impl Label {
    #[inline]
    fn successor(self, len: usize) -> Self {
        Self {
            message_nr: self.message_nr + 1,
            offset: 0,
            total_len: len,
            ..self
        }
    }
}

/// Appends sequenced messages to a frame.
#[derive(Debug)]
pub(crate) struct Packer {
    out: Vec<u8>,
    previous: Label,
}

impl Packer {
    pub(crate) fn new(out: Vec<u8>) -> Self {
        Self {
            out,
            previous: Label::default(),
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, message: &Message, chunk: Range<usize>, shape: ShapeRef) {
        let label = Label {
            message_nr: message.message_nr,
            attempts: message.attempts,
            marks: message.marks,
            offset: chunk.start,
            total_len: message.body.len(),
            shape_place: shape.place,
        };
        let labelled = shape.defines || label != self.previous.successor(chunk.len());
        self.out
            .number((chunk.len() as u64) << 1 | u64::from(labelled));
        if labelled {
            let definition = message.shape.as_ref().filter(|_| shape.defines);
            self.out.block(|out| {
                out.numbers([
                    label.message_nr,
                    label.attempts.into(),
                    flags([
                        label.marks.is_redelivered(),
                        shape.place > 0,
                        definition.is_some(),
                        label.marks.is_out_of_turn(),
                    ]),
                ]);
                out.numbers([label.offset as u64, label.total_len as u64]);
                if shape.place > 0 {
                    out.numbers([shape.place.into(), label.marks.waited_ms().into()]);
                }
                if let Some(definition) = definition {
                    out.bytes(definition.bytes());
                }
            });
        }
        self.out.extend_from_slice(&message.body[chunk]);
        self.previous = label;
    }

    /// The message before it must be the one that it follows.
    pub(crate) fn push_train(&mut self, train: &Train) {
        self.out.extend_from_slice(&train.bytes);
        self.previous.message_nr += train.count as u64;
    }

    pub(crate) fn finish(self) -> Bytes {
        self.out.into()
    }
}

/// The sequenced messages of a received frame, checked whole and then read one by one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Unpacker {
    bytes: Bytes,
    position: usize,
    previous: Label,
}

impl Unpacker {
    pub(crate) fn new(bytes: Bytes, count: u64) -> Result<Self> {
        let (mut reader, mut label) = (Reader(&bytes), Label::default());
        for _ in 0..count {
            read(&mut reader, &mut label)?;
        }
        if !reader.0.is_empty() {
            return Err(FrameError::Invalid);
        }
        Ok(Self {
            bytes,
            ..Self::default()
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.position == self.bytes.len()
    }

    /// The train that follows the message `message_nr`, if that was the last one read, as far as `accept` takes its lengths.
    #[inline]
    pub(crate) fn next_train(
        &mut self,
        message_nr: u64,
        accept: impl FnMut(usize) -> bool,
    ) -> Train {
        if self.previous.message_nr != message_nr {
            return Train::default();
        }
        let train = Train::read(&self.bytes, self.position, accept);
        self.position += train.bytes.len();
        self.previous.message_nr += train.count as u64;
        train
    }

    /// The next one, without its shape.
    pub(crate) fn next(&mut self) -> Option<SequencedMessage> {
        self.next_with(|_, _| None)
    }

    /// `shape_at` gets the place of the message's shape in the session, and what the message puts there.
    #[inline]
    pub(crate) fn next_with(
        &mut self,
        shape_at: impl FnOnce(u8, Option<&[u8]>) -> Option<Shape>,
    ) -> Option<SequencedMessage> {
        let (mut reader, label) = (Reader(&self.bytes[self.position..]), &mut self.previous);
        let (len, definition) = read(&mut reader, label).ok()?;
        self.position = self.bytes.len() - reader.0.len();
        let message = Message {
            body: self.bytes.slice(self.position - len..self.position),
            shape: shape_at(label.shape_place, definition),
            message_nr: label.message_nr,
            attempts: label.attempts,
            marks: label.marks,
        };
        Some(SequencedMessage {
            message,
            offset: label.offset,
            total_len: label.total_len,
        })
    }
}

/// Turns the last message's label into the next one's. Returns its length, and the shape that it defines.
#[inline(always)]
fn read<'a>(reader: &mut Reader<'a>, label: &mut Label) -> Result<(usize, Option<&'a [u8]>)> {
    let head: usize = reader.number()?;
    let (len, mut definition) = (head >> 1, None);
    match head & 1 {
        0 => *label = label.successor(len),
        _ => definition = read_label(reader.block()?, label)?,
    }
    if label.offset.saturating_add(len) > label.total_len || in_range(label.message_nr)? == 0 {
        return Err(FrameError::Invalid);
    }
    reader.bytes(len)?;
    Ok((len, definition))
}

fn read_label<'a>(mut fields: Reader<'a>, label: &mut Label) -> Result<Option<&'a [u8]>> {
    let (message_nr, attempts) = (fields.number()?, fields.number()?);
    let [redelivered, has_shape, defines, is_out_of_turn] = fields.flags()?;
    *label = Label {
        message_nr,
        attempts,
        offset: fields.number()?,
        total_len: fields.number()?,
        shape_place: if has_shape { fields.number()? } else { 0 },
        marks: Marks::new(redelivered, if has_shape { fields.number()? } else { 0 })
            .out_of_turn(is_out_of_turn),
    };
    defines.then(|| Ok(fields.block()?.0)).transpose()
}
