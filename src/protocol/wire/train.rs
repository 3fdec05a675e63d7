//! Trains: the messages of a batch, kept together as a frame has them.
//!
//! A small message costs less to encode than to keep track of. So while nothing goes wrong, a batch is numbered, sent,
//! taken and confirmed as a first message and the train that follows it. Whatever needs more splits the train into messages.

use std::ops::Range;

use bytes::Bytes;

use super::fields::{Reader, Writer};
use crate::protocol::Message;

/// Sequenced messages that need no label: each is whole, has the next number, and is otherwise like the one before.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Train {
    pub(crate) bytes: Bytes,
    pub(crate) count: usize,
    /// What the bodies add up to.
    pub(crate) body_bytes: usize,
}

impl Train {
    /// Appends the body that `write` appends, as a train has it. Returns where that body lies.
    #[inline(always)]
    pub(crate) fn write<R>(
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>) -> R,
    ) -> (Range<usize>, R) {
        // The length of most bodies takes two bytes.
        let start = out.len();
        out.extend([0, 0]);
        let result = write(out);
        let len = out.len().saturating_sub(start + 2);
        match len << 1 {
            head @ 0x80..0x4000 => {
                out[start..start + 2].copy_from_slice(&[head as u8 | 0x80, (head >> 7) as u8])
            }
            head => {
                let mut number = Vec::new();
                number.number(head as u64);
                out.splice(start..start + 2, number);
            }
        }
        (out.len() - len..out.len(), result)
    }

    /// Takes messages off the start of `bytes` for as long as they have no label and `accept` takes their lengths.
    #[inline]
    pub(super) fn read(bytes: &Bytes, start: usize, mut accept: impl FnMut(usize) -> bool) -> Self {
        let (mut end, mut count, mut body_bytes) = (start, 0, 0);
        while let Some(body) = body_at(bytes, end).filter(|body| accept(body.len())) {
            (end, count, body_bytes) = (body.end, count + 1, body_bytes + body.len());
        }
        let bytes = bytes.slice(start..end);
        Self {
            bytes,
            count,
            body_bytes,
        }
    }

    /// Where each body lies in `bytes`.
    #[inline]
    pub(crate) fn bodies(&self) -> impl Iterator<Item = Range<usize>> {
        std::iter::successors(body_at(&self.bytes, 0), |body| {
            body_at(&self.bytes, body.end)
        })
    }

    /// Its messages, given the one that it follows.
    pub(crate) fn messages(&self, first: &Message) -> impl Iterator<Item = Message> {
        (1..)
            .zip(self.bodies())
            .map(|(place, body)| first.successor(place, self.bytes.slice(body)))
    }

    /// Drops `count` messages, and makes the next the first. `None` if there is no next.
    pub(crate) fn skip(&self, count: usize, first: &Message) -> Option<(Message, Self)> {
        let body = self.bodies().nth(count)?;
        let rest = Self::read(&self.bytes, body.end, |_| true);
        Some((
            first.successor(count as u64 + 1, self.bytes.slice(body)),
            rest,
        ))
    }
}

#[inline]
fn body_at(bytes: &[u8], position: usize) -> Option<Range<usize>> {
    let mut reader = Reader(bytes.get(position..)?);
    let head: usize = reader.number().ok().filter(|head| head & 1 == 0)?;
    let start = bytes.len() - reader.0.len();
    reader.bytes(head >> 1).ok()?;
    Some(start..start + (head >> 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_of_any_length_read_back() {
        let (lens, mut out) = ([1, 63, 64, 8191, 8192, 1 << 20], Vec::new());
        let written = lens.map(|len| Train::write(&mut out, |out| out.extend(vec![7; len])).0);
        let train = Train::read(&out.into(), 0, |_| true);
        assert_eq!(Vec::from_iter(train.bodies()), written);
        assert_eq!((train.count, train.body_bytes), (6, lens.iter().sum()));

        let (first, rest) = train.skip(2, &Message::new(10, Bytes::new())).unwrap();
        assert_eq!(first, Message::new(13, vec![7; 64].into()));
        let numbers = rest
            .messages(&first)
            .map(|it| (it.message_nr, it.body.len()));
        assert_eq!(
            Vec::from_iter(numbers),
            [(14, 8191), (15, 8192), (16, 1 << 20)]
        );
    }
}
