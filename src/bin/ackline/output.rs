//! Writes messages to standard output.

use std::io::{self, Write};

use bytes::Bytes;

/// About this much is written at a time, which bounds what a stop has to wait for.
const WRITE_SIZE: usize = 64 << 10;

pub struct Output {
    raw: bool,
    /// How many more messages are wanted.
    remaining: u64,
    buffer: Vec<u8>,
}

impl Output {
    pub fn new(raw: bool, count: Option<u64>) -> Self {
        Self {
            raw,
            remaining: count.unwrap_or(u64::MAX),
            buffer: Vec::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining == 0
    }

    /// Writes out some of the first messages, and returns how many. It blocks for as long as the reader does.
    pub fn write(&mut self, messages: &[Bytes]) -> io::Result<usize> {
        let mut count = 0;
        for message in messages
            .iter()
            .take(self.remaining.try_into().unwrap_or(usize::MAX))
        {
            self.buffer.extend_from_slice(message);
            if !self.raw {
                self.buffer.push(b'\n');
            }
            count += 1;
            if self.buffer.len() >= WRITE_SIZE {
                break;
            }
        }
        let mut stdout = io::stdout().lock();
        let written = stdout.write_all(&self.buffer).and_then(|()| stdout.flush());
        self.buffer.clear();
        self.buffer.shrink_to(WRITE_SIZE * 4);
        written?;
        self.remaining -= count as u64;
        Ok(count)
    }
}
