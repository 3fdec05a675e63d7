//! Reads a fuzzer's input as choices, numbers and stretches of bytes.

use bytes::{Buf, Bytes};

/// Where a limit or an integer type ends.
const EDGES: [u64; 8] = [
    1 << 12,
    1 << 16,
    (1 << 31) - 1,
    (1 << 32) - 1,
    1 << 32,
    1 << 61,
    (1 << 62) - 2,
    (1 << 62) - 1,
];

/// Any bytes are a script: past its end, it gives zeros.
#[derive(Debug)]
pub(crate) struct Script(Bytes);

impl Script {
    pub(crate) fn new(input: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(input))
    }

    /// What [`chunk`](Self::chunk) reads as `bytes`.
    pub(crate) fn chunk_of(bytes: &[u8]) -> Vec<u8> {
        let len = u16::try_from(bytes.len()).expect("a short seed");
        [&len.to_le_bytes(), bytes].concat()
    }

    pub(crate) fn has_more(&self) -> bool {
        !self.0.is_empty()
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.0.try_get_u8().unwrap_or(0)
    }

    pub(crate) fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    pub(crate) fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    /// Mostly a small number, and otherwise one of the [`EDGES`].
    pub(crate) fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..0xe0 => small.into(),
            edge => EDGES[usize::from(edge) % EDGES.len()],
        }
    }

    pub(crate) fn chunk(&mut self) -> Bytes {
        let len = u16::from_le_bytes([self.byte(), self.byte()]);
        self.0.split_to(self.0.len().min(len.into()))
    }

    pub(crate) fn rest(self) -> Bytes {
        self.0
    }
}
