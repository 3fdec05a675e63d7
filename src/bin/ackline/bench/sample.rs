//! The message that every case sends, and the check that every consumer makes.

use std::time::Instant;

use ackline::codec::{Bincode, Codec};
use anyhow::{Result, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const PER_SECOND: &str = "messages/s";

/// From here on, bincode gives every number nine bytes.
const FIRST_INDEX: u64 = 1 << 32;

#[derive(Debug, Serialize, Deserialize)]
pub struct Sample {
    index: u64,
    filler: Bytes,
}

impl Sample {
    /// A sample that encodes to 128 bytes.
    pub fn new(index: u64) -> Self {
        Self {
            index: FIRST_INDEX + index,
            filler: Bytes::from_static(&[b'x'; 118]),
        }
    }

    /// A sample that encodes to 64 KiB.
    pub fn large(index: u64) -> Self {
        Self {
            filler: Bytes::from_static(&[b'x'; 65_524]),
            ..Self::new(index)
        }
    }

    pub fn index(&self) -> u64 {
        self.index.wrapping_sub(FIRST_INDEX)
    }

    /// For the peers, which pay for the same codec.
    pub fn encode(&self) -> Result<Bytes> {
        let mut out = Vec::with_capacity(self.filler.len() + 12);
        Bincode.encode(self, &mut out)?;
        Ok(out.into())
    }

    pub fn decode(payload: &Bytes) -> Result<Self> {
        Ok(Bincode.decode(payload)?)
    }
}

/// Checks that samples 0 to `count` arrive once each and in order.
#[derive(Debug)]
pub struct Tally {
    next: u64,
    count: u64,
}

impl Tally {
    pub fn new(count: u64) -> Self {
        Self { next: 0, count }
    }

    pub fn check(&mut self, sample: &Sample) -> Result<()> {
        ensure!(
            sample.index() == self.next,
            "message {} came in place of {}",
            sample.index(),
            self.next
        );
        self.next += 1;
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.next >= self.count
    }
}

pub fn rate(count: u64, start: Instant) -> f64 {
    count as f64 / start.elapsed().as_secs_f64()
}
