//! Turns messages into bodies, and bodies that are handed back into messages again.

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use bytes::Bytes;

use super::SendErrorKind;
use crate::{
    Headers,
    codec::{Codec, CodecError},
    protocol::envelope::{self, Envelope},
};

/// One huge message must not make the next small one allocate as much.
const MAX_SIZE_HINT: usize = 1 << 20;

/// Gives a message's sharding key.
pub(crate) type KeyOf<T> = Box<dyn Fn(&T) -> Cow<'_, [u8]> + Send + Sync>;

pub(super) struct Encoder<T> {
    codec: Arc<dyn Codec<T>>,
    key: Option<KeyOf<T>>,
    max_message_size: usize,
    /// The length of the last body, as a guess at the next.
    size_hint: AtomicUsize,
}

impl<T: 'static> Encoder<T> {
    pub(super) fn new(
        codec: Arc<dyn Codec<T>>,
        key: Option<KeyOf<T>>,
        max_message_size: usize,
    ) -> Self {
        Self {
            codec,
            key,
            max_message_size,
            size_hint: AtomicUsize::new(0),
        }
    }

    pub(super) fn codec(&self) -> &Arc<dyn Codec<T>> {
        &self.codec
    }

    /// Empty outside sharding.
    pub(super) fn key<'a>(&self, message: &'a T) -> Cow<'a, [u8]> {
        let key = self.key.as_ref().map(|key_of| key_of(message));
        key.unwrap_or_default()
    }

    #[inline]
    pub(super) fn encode(&self, message: &T, headers: &Headers) -> Result<Bytes, SendErrorKind> {
        let mut out = self.buffer(1);
        self.append(message, headers, &mut out)?;
        Ok(self.finish(out, 1))
    }

    /// The bodies share one allocation.
    pub(super) fn encode_all(
        &self,
        messages: &[T],
        headers: &Headers,
    ) -> Result<Vec<Bytes>, SendErrorKind> {
        let mut out = self.buffer(messages.len());
        let lengths = messages
            .iter()
            .map(|message| self.append(message, headers, &mut out));
        let lengths = lengths.collect::<Result<Vec<_>, _>>()?;
        let mut all = self.finish(out, messages.len().max(1));
        Ok(lengths.into_iter().map(|len| all.split_to(len)).collect())
    }

    fn buffer(&self, messages: usize) -> Vec<u8> {
        let hint = self
            .size_hint
            .load(Ordering::Relaxed)
            .saturating_mul(messages);
        Vec::with_capacity(hint.min(MAX_SIZE_HINT))
    }

    #[inline]
    fn finish(&self, mut out: Vec<u8>, messages: usize) -> Bytes {
        self.size_hint
            .store(out.len().div_ceil(messages), Ordering::Relaxed);
        // The window counts a body's length, so it should not pin much more.
        if out.capacity() > out.len() * 2 {
            out.shrink_to_fit();
        }
        out.into()
    }

    /// Returns the body's length.
    #[inline]
    fn append(
        &self,
        message: &T,
        headers: &Headers,
        out: &mut Vec<u8>,
    ) -> Result<usize, SendErrorKind> {
        if headers.len() > Headers::MAX_COUNT {
            return Err(SendErrorKind::TooManyHeaders);
        }
        let start = out.len();
        let key = self.key.as_ref().map(|key_of| key_of(message));
        envelope::write(out, key.as_deref(), headers);
        self.codec
            .encode(message, out)
            .map_err(SendErrorKind::Encode)?;
        let len = out.len().saturating_sub(start);
        let (size, limit) = (envelope::message_size(len), self.max_message_size);
        if size > limit {
            Err(SendErrorKind::TooLarge { size, limit })
        } else {
            Ok(len)
        }
    }
}

pub(super) fn decode<T: 'static>(codec: &dyn Codec<T>, body: &Bytes) -> Result<T, CodecError> {
    let envelope = Envelope::read(body).map_err(CodecError::new)?;
    codec.decode(&body.slice(envelope.payload_start..))
}
