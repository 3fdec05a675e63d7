//! The messages, each of which can show that it is intact.

use std::sync::LazyLock;

use bytes::Bytes;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::journal::{LARGE, Tag};

/// Above a server's default `max_payload`.
const LARGEST: usize = 1200 << 10;
const OFFSETS: usize = 4096;
const BUSY_KEYS: u32 = 24;

/// The same in every process. Each message and reply carries a stretch of it.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; OFFSETS + LARGEST];
    Rng::with_seed(0).fill(&mut noise);
    noise.into()
});

#[derive(Serialize, Deserialize)]
pub struct Parcel {
    pub tag: Tag,
    pub key: u32,
    pub len: usize,
    pub is_fatal: bool,
    contents: Bytes,
}

impl Parcel {
    pub fn new(tag: Tag, rng: &mut Rng) -> Self {
        // Keys that never come again would pile up in whatever forgets to forget them.
        let key = match rng.u32(..20) {
            0 => rng.u32(BUSY_KEYS..),
            _ => rng.u32(..BUSY_KEYS),
        };
        let len = draw_len(rng);
        Self {
            tag,
            key,
            len,
            is_fatal: false,
            contents: noise(tag.1, len),
        }
    }

    pub fn is_intact(&self) -> bool {
        self.contents == noise(self.tag.1, self.len)
    }
}

pub fn draw_len(rng: &mut Rng) -> usize {
    match rng.u32(..1000) {
        0 => rng.usize(LARGE..=LARGEST),
        _ => rng.usize(..400),
    }
}

pub fn noise(seed: u32, len: usize) -> Bytes {
    let offset = seed as usize % OFFSETS;
    NOISE.slice(offset..offset + len)
}
