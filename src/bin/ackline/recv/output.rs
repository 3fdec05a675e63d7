//! Writes messages to standard output.

use std::io::{self, IsTerminal, Write};

use ackline::Status;
use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::{failure, progress::Progress};

/// About this much is written at a time, which bounds what a stop has to wait for.
const WRITE_SIZE: usize = 64 << 10;

pub struct Output {
    raw: bool,
    /// How many more messages are wanted.
    remaining: u64,
    buffer: Vec<u8>,
    stop: CancellationToken,
}

impl Output {
    pub fn new(raw: bool, count: Option<u64>) -> Self {
        Self {
            raw,
            remaining: count.unwrap_or(u64::MAX),
            buffer: Vec::new(),
            stop: CancellationToken::new(),
        }
    }

    /// Runs `write_out` on a thread that may block, until it returns or `stop` resolves. A write that is under way
    /// then is left to finish.
    pub async fn run(
        self,
        write_out: impl FnOnce(Self) -> Result<()> + Send + 'static,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let _stop = self.stop.clone().drop_guard();
        tokio::select! {
            written = tokio::task::spawn_blocking(|| write_out(self)) => written?,
            () = stop => Ok(()),
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining == 0 || self.stop.is_cancelled()
    }

    /// Blocks until there are `more` messages, unless none are wanted.
    pub fn wait_for<F: Future>(&self, more: F) -> Option<F::Output> {
        let more = self.stop.run_until_cancelled(more);
        (!self.is_done()).then(|| Handle::current().block_on(more))?
    }

    /// Writes out some of the first messages, and returns how many. It blocks for as long as the reader does.
    pub fn write(&mut self, messages: &[Bytes]) -> Result<usize> {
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
        written.context(failure::OUTPUT)?;
        self.remaining -= count as u64;
        Ok(count)
    }
}

/// On a terminal, the messages themselves show the progress.
pub fn progress(status: impl Fn() -> Status + Send + 'static) -> Option<Progress> {
    (!io::stdout().is_terminal()).then(|| Progress::show("producer", status))
}

pub fn warn_blocked(held: impl std::fmt::Display) {
    tracing::warn!("standard output is blocked, so {held} messages stay unconfirmed");
}
