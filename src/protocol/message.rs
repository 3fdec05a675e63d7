//! A message as the protocol sees it, on either side.

use std::{borrow::Cow, hint::black_box, ops::Range, time::Duration};

use bytes::Bytes;

use super::wire::{
    Train,
    envelope::{self, Envelope},
    fields::FrameError,
};
use crate::{
    codec::{self, Catalog, Codec, CodecError, DecodeError, Payload, Shape, Written},
    headers::Headers,
};

/// No setting allows a larger message.
pub(crate) const MAX_MESSAGE_SIZE: usize = 1 << 30;

/// A message that has no number yet.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Encoded {
    pub(crate) body: Bytes,
    pub(crate) shape: Option<Shape>,
    /// More messages of its batch. Only a point-to-point producer without a store has any.
    pub(crate) train: Option<Box<Train>>,
}

impl Encoded {
    /// With its train.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        1 + self.train.as_ref().map_or(0, |train| train.count)
    }
}

impl From<Bytes> for Encoded {
    fn from(body: Bytes) -> Self {
        Self {
            body,
            ..Self::default()
        }
    }
}

/// Whether a message is redelivered or out of turn, and for how long it has waited for a consumer that understands it.
///
/// They share a word for speed. A `bool` would give [`Message`] padding, which the compiler copies in unaligned pieces.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Marks(u32);

impl Marks {
    /// Over 12 days. Any longer wait counts as this.
    const MAX_WAITED_MS: u32 = u32::MAX >> 2;

    #[inline]
    pub(crate) fn new(is_redelivered: bool, waited_ms: u32) -> Self {
        Self(waited_ms.min(Self::MAX_WAITED_MS) << 2 | u32::from(is_redelivered))
    }

    /// It was sent in an earlier session, so it may have been processed.
    #[inline]
    pub(crate) fn is_redelivered(self) -> bool {
        self.0 & 1 == 1
    }

    #[inline]
    pub(crate) fn waited_ms(self) -> u32 {
        self.0 >> 2
    }

    /// Its sequence may yet bring lower numbers, of other keys, that are no duplicates.
    #[inline]
    pub(crate) fn is_out_of_turn(self) -> bool {
        self.0 & 2 == 2
    }

    #[inline]
    pub(crate) fn out_of_turn(self, is_out_of_turn: bool) -> Self {
        Self(self.0 & !2 | u32::from(is_out_of_turn) << 1)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(crate) message_nr: u64,
    /// The attempts to process it that have failed so far.
    pub(crate) attempts: u32,
    pub(crate) marks: Marks,
    /// An [envelope](super::envelope) and the payload.
    pub(crate) body: Bytes,
    pub(crate) shape: Option<Shape>,
}

impl Message {
    pub(crate) fn new(message_nr: u64, body: Bytes) -> Self {
        Self::numbered(message_nr, body.into())
    }

    #[inline]
    pub(crate) fn numbered(message_nr: u64, Encoded { body, shape, .. }: Encoded) -> Self {
        Self {
            message_nr,
            body,
            shape,
            ..Self::default()
        }
    }

    /// Starts to load the body into the cache. Called for many messages in a row, the loads overlap.
    #[inline]
    pub(crate) fn prefetch(&self) {
        black_box((
            self.body.first().copied(),
            self.body.get(64).copied(),
            self.body.last().copied(),
        ));
    }

    /// The message that comes so many places after it in a [`Train`].
    #[inline]
    pub(crate) fn successor(&self, places: u64, body: Bytes) -> Self {
        Self {
            message_nr: self.message_nr + places,
            body,
            shape: self.shape.clone(),
            ..*self
        }
    }

    #[inline]
    pub(crate) fn redelivered(mut self, is_redelivered: bool) -> Self {
        self.marks = Marks(self.marks.0 & !1 | u32::from(is_redelivered));
        self
    }

    pub(crate) fn set_waited(&mut self, time: Duration) {
        let waited_ms = time.as_millis().try_into().unwrap_or(u32::MAX);
        self.marks = Marks(self.marks.0 & 3 | Marks::new(false, waited_ms).0);
    }

    pub(crate) fn has_waited(&self, time: Duration) -> bool {
        u128::from(self.marks.waited_ms()) >= time.as_millis().min(Marks::MAX_WAITED_MS.into())
    }

    /// Moves the shape into the envelope, where it is cut into chunks with the rest.
    pub(super) fn inline_shape(&mut self) {
        if let Some(shape) = self.shape.replace(Shape::inline()) {
            self.body = envelope::with_shape(&self.body, shape.bytes()).into();
        }
    }

    /// The payload's shape, whichever way it came.
    #[inline]
    pub(crate) fn payload_shape(&self) -> Result<Option<Cow<'_, Shape>>, FrameError> {
        payload_shape(&self.body, self.shape.as_ref())
    }

    #[inline]
    pub(crate) fn decode<T: 'static>(
        &self,
        codec: &dyn Codec<T>,
    ) -> Result<(T, Headers), DecodeError> {
        decode_whole(codec, &self.body, self.shape.as_ref())
    }
}

#[inline]
fn payload_shape<'a>(
    body: &Bytes,
    shape: Option<&'a Shape>,
) -> Result<Option<Cow<'a, Shape>>, FrameError> {
    match shape {
        Some(shape) if shape.is_inline() => {
            let bytes = body.slice_ref(Envelope::read(body)?.shape()?);
            Ok(Some(Cow::Owned(Shape::new(bytes))))
        }
        shape => Ok(shape.map(Cow::Borrowed)),
    }
}

/// Decodes a body that may hold its own shape.
#[inline]
pub(crate) fn decode_whole<T: 'static>(
    codec: &dyn Codec<T>,
    body: &Bytes,
    shape: Option<&Shape>,
) -> Result<(T, Headers), DecodeError> {
    let shape = payload_shape(body, shape).map_err(damaged)?;
    decode_body(codec, body, 0..body.len(), shape.as_deref())
}

/// Appends the payload to the envelope that begins at `start`, and returns the body's shape.
#[inline(always)]
pub(crate) fn encode_payload<T: 'static>(
    (codec, catalog): (&dyn Codec<T>, &Catalog),
    message: &T,
    out: &mut Vec<u8>,
    start: usize,
) -> Result<Option<Shape>, CodecError> {
    Ok(match codec.encode_shaped(message, out, catalog)? {
        Written::Unknown => None,
        Written::Shared(shape) => Some(shape),
        Written::Unique(shape) => {
            let body = envelope::with_shape(&out[start..], &shape);
            out.splice(start.., body);
            Some(Shape::inline())
        }
    })
}

/// Decodes the body that lies at `body` in `bytes`.
#[inline]
pub(crate) fn decode_body<T: 'static>(
    codec: &dyn Codec<T>,
    bytes: &Bytes,
    body: Range<usize>,
    shape: Option<&Shape>,
) -> Result<(T, Headers), DecodeError> {
    let envelope = Envelope::read(&bytes[body.clone()]).map_err(damaged)?;
    let headers = envelope.headers().map_err(damaged)?;
    let payload = Payload::new(bytes, body.start + envelope.payload_start..body.end);
    Ok((codec::decode(codec, payload, shape)?, headers))
}

#[cold]
fn damaged(error: FrameError) -> DecodeError {
    DecodeError::Damaged(CodecError::new(format!("its headers are damaged: {error}")))
}
