//! The memory that messages and replies are encoded into.

use std::{
    cell::Cell,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

/// One huge body must not make the next small one allocate as much.
const MAX_SIZE_HINT: usize = 1 << 20;
/// A body keeps its whole block alive, so a full window of them can keep 256 MiB.
const BLOCK_LEN: usize = 4096;
const MAX_SMALL_LEN: usize = BLOCK_LEN / 8;

thread_local! {
    /// Where a small body is encoded before it is moved to a block, so that no lock is held while the codec runs.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Debug, Default)]
pub(crate) struct Buffers {
    /// The length of the last body, as a guess at the next.
    size_hint: AtomicUsize,
    /// The free end of the block that small bodies share. An allocation for each is slow in a fragmented heap.
    block: Mutex<BytesMut>,
}

impl Buffers {
    /// For so many bodies side by side.
    pub(crate) fn begin(&self, bodies: usize) -> Vec<u8> {
        let hint = self.size_hint.load(Relaxed).saturating_mul(bodies);
        Vec::with_capacity(hint.min(MAX_SIZE_HINT))
    }

    #[inline]
    pub(crate) fn finish(&self, mut out: Vec<u8>, bodies: usize) -> Bytes {
        self.size_hint.store(out.len().div_ceil(bodies), Relaxed);
        // A window counts a body's length, so it should not pin much more.
        if out.capacity() > out.len() * 2 {
            out.shrink_to_fit();
        }
        out.into()
    }

    #[inline]
    pub(crate) fn begin_one(&self) -> Vec<u8> {
        match self.size_hint.load(Relaxed) {
            ..=MAX_SMALL_LEN => SCRATCH.try_with(Cell::take).unwrap_or_default(),
            _ => self.begin(1),
        }
    }

    #[inline]
    pub(crate) fn finish_one(&self, mut out: Vec<u8>) -> Bytes {
        if out.len() > MAX_SMALL_LEN {
            return self.finish(out, 1);
        }
        self.size_hint.store(out.len(), Relaxed);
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

    /// An idle controller keeps no block.
    pub(crate) fn handle_idle(&self) {
        *self.block.lock() = BytesMut::new();
    }
}
