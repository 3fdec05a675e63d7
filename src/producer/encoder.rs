//! Turns messages into bodies with their shapes.

use std::{
    borrow::Cow,
    cell::Cell,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

use super::SendErrorKind;
use crate::{
    Headers,
    codec::{Catalog, Codec, Shape},
    protocol::{
        Encoded,
        message::encode_payload,
        wire::{
            FULL_FRAME, Train,
            envelope::{self, Ask},
        },
    },
};

/// One huge message must not make the next small one allocate as much.
const MAX_SIZE_HINT: usize = 1 << 20;

/// A message keeps its whole block alive, so a full window of them can keep 256 MiB.
const BLOCK_LEN: usize = 4096;
const MAX_SMALL_LEN: usize = BLOCK_LEN / 8;

thread_local! {
    /// Where a small message is encoded before it is moved to a block. No lock is held while the codec runs.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Gives a message's sharding key.
pub(crate) type KeyOf<T> = Box<dyn Fn(&T) -> Cow<'_, [u8]> + Send + Sync>;

pub(super) struct Encoder<T> {
    codec: Arc<dyn Codec<T>>,
    catalog: Catalog,
    key: Option<KeyOf<T>>,
    max_message_size: usize,
    /// Whether a batch becomes [trains](Train).
    makes_trains: bool,
    /// The length of the last body, as a guess at the next.
    size_hint: AtomicUsize,
    /// The free end of the block that small bodies share. An allocation for each is slow in a fragmented heap.
    block: Mutex<BytesMut>,
}

impl<T: 'static> Encoder<T> {
    pub(super) fn new(
        codec: Arc<dyn Codec<T>>,
        key: Option<KeyOf<T>>,
        max_message_size: usize,
        makes_trains: bool,
    ) -> Self {
        Self {
            catalog: Catalog::new(codec.format_name()),
            codec,
            key,
            max_message_size,
            makes_trains,
            size_hint: AtomicUsize::new(0),
            block: Mutex::default(),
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
    pub(super) fn encode(
        &self,
        message: &T,
        headers: &Headers,
        ask: Option<Ask>,
    ) -> Result<Encoded, SendErrorKind> {
        let mut out = match self.size_hint.load(Ordering::Relaxed) {
            ..=MAX_SMALL_LEN => SCRATCH.try_with(Cell::take).unwrap_or_default(),
            _ => self.buffer(1),
        };
        let shape = self.append(message, headers, ask, &mut out)?;
        let body = match out.len() {
            ..=MAX_SMALL_LEN => self.move_to_block(out),
            _ => self.finish(out, 1),
        };
        Ok(Encoded {
            body,
            shape,
            train: None,
        })
    }

    #[inline]
    fn move_to_block(&self, mut out: Vec<u8>) -> Bytes {
        self.size_hint.store(out.len(), Ordering::Relaxed);
        let mut block = self.block.lock();
        if block.capacity() < out.len() {
            *block = BytesMut::with_capacity(BLOCK_LEN);
        }
        block.extend_from_slice(&out);
        out.clear();
        out.shrink_to(BLOCK_LEN);
        let _ = SCRATCH.try_with(|scratch| scratch.set(out));
        block.split().freeze()
    }

    /// An idle producer keeps no block.
    pub(super) fn handle_idle(&self) {
        *self.block.lock() = BytesMut::new();
    }

    /// The bodies share one allocation.
    pub(super) fn encode_all(
        &self,
        messages: &[T],
        headers: &Headers,
    ) -> Result<Vec<Encoded>, SendErrorKind> {
        let mut out = self.buffer(messages.len());
        // Each first message with its shape, and where the train after it ends.
        let mut parts: Vec<(Range<usize>, Option<Shape>, usize, Train)> = Vec::new();
        for message in messages {
            let (body, shape) =
                Train::write(&mut out, |out| self.append(message, headers, None, out));
            let shape = shape?;
            match parts.last_mut() {
                Some((first, its_shape, end, train))
                    if self.makes_trains
                        && *its_shape == shape
                        && body.end - first.start <= FULL_FRAME
                        && !shape.as_ref().is_some_and(Shape::is_inline) =>
                {
                    (*end, train.count, train.body_bytes) =
                        (body.end, train.count + 1, train.body_bytes + body.len());
                }
                _ => parts.push((body.clone(), shape, body.end, Train::default())),
            }
        }
        let all = self.finish(out, messages.len().max(1));
        let encoded = |(first, shape, end, train): (Range<usize>, _, _, Train)| Encoded {
            train: (train.count > 0).then(|| {
                Box::new(Train {
                    bytes: all.slice(first.end..end),
                    ..train
                })
            }),
            body: all.slice(first),
            shape,
        };
        Ok(parts.into_iter().map(encoded).collect())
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

    /// Returns the body's shape.
    #[inline(always)]
    fn append(
        &self,
        message: &T,
        headers: &Headers,
        ask: Option<Ask>,
        out: &mut Vec<u8>,
    ) -> Result<Option<Shape>, SendErrorKind> {
        if headers.len() > Headers::MAX_COUNT {
            return Err(SendErrorKind::TooManyHeaders);
        }
        let start = out.len();
        let key = self.key.as_ref().map(|key_of| key_of(message));
        envelope::write_asking(out, ask, key.as_deref(), headers);
        let shape = encode_payload((&*self.codec, &self.catalog), message, out, start);
        let shape = shape.map_err(SendErrorKind::Encode)?;
        let len = out.len().saturating_sub(start);
        let (size, limit) = (envelope::message_size(len), self.max_message_size);
        if size > limit {
            Err(SendErrorKind::TooLarge { size, limit })
        } else {
            Ok(shape)
        }
    }
}
