//! Prints replies: this run's in the input's order, and an earlier run's apart from them.

use std::{
    io::{self, BufWriter, StdoutLock, Write, stderr},
    pin::pin,
};

use ackline::ask::{AskError, AskErrorKind, Recovered};
use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Fuse, FusedFuture},
};
use tokio::{runtime::Handle, sync::mpsc, task::spawn_blocking};

use super::replies::{Asked, is_stop};
use crate::failure;

const WRITE_SIZE: usize = 64 << 10;

/// Works on threads that may block. It resolves to the number of requests that got no reply.
pub struct Printer(Fuse<BoxFuture<'static, Result<u64>>>);

impl Printer {
    pub fn start(
        asked: mpsc::Receiver<Asked>,
        recovered: Recovered<Bytes, Bytes>,
        whole: bool,
    ) -> Self {
        let current = spawn_blocking(move || Lines::new(whole).print_all(asked));
        let earlier = spawn_blocking(|| print_recovered(recovered));
        let both = async { Ok(current.await?.context(failure::OUTPUT)? + earlier.await?) };
        Self(both.boxed().fuse())
    }

    /// While requests can still come, the printer ends only by failing.
    pub async fn failed(&mut self) -> anyhow::Error {
        let ended = (&mut self.0).await;
        ended.err().unwrap_or_else(|| anyhow!(failure::OUTPUT))
    }

    /// Waits until all is printed, unless it has [`failed`](Self::failed).
    pub async fn finish(self) -> Result<()> {
        if !self.0.is_terminated() {
            let missing = self.0.await?;
            ensure!(missing == 0, "{missing} of the requests got no reply");
        }
        Ok(())
    }
}

struct Lines {
    stdout: BufWriter<StdoutLock<'static>>,
    whole: bool,
    has_escaped: bool,
    missing: u64,
}

impl Lines {
    fn new(whole: bool) -> Self {
        Self {
            stdout: BufWriter::with_capacity(WRITE_SIZE, io::stdout().lock()),
            whole,
            has_escaped: false,
            missing: 0,
        }
    }

    fn print_all(mut self, mut queue: mpsc::Receiver<Asked>) -> io::Result<u64> {
        let (mut line_nr, mut printed) = (0, 0);
        while let Some(asked) = self.wait_for(queue.recv())? {
            line_nr += 1;
            let outcome = self.wait_for(async { asked?.await })?;
            // After giving up there may be thousands of these. They need lines only to keep a later reply in its place.
            if outcome.as_ref().is_err_and(is_stop) {
                continue;
            }
            for skipped in printed + 1..line_nr {
                self.print_gap(skipped, "it was still unanswered at the end")?;
            }
            match outcome {
                Ok(reply) => self.print_reply(line_nr, &reply)?,
                Err(error) => self.print_gap(line_nr, &describe(&error))?,
            }
            printed = line_nr;
        }
        self.stdout.flush()?;
        Ok(self.missing)
    }

    /// Nothing stays in the buffer during a wait.
    fn wait_for<F: Future>(&mut self, future: F) -> io::Result<F::Output> {
        let mut future = pin!(future);
        if let Some(ready) = future.as_mut().now_or_never() {
            return Ok(ready);
        }
        self.stdout.flush()?;
        Ok(Handle::current().block_on(future))
    }

    fn print_reply(&mut self, line_nr: u64, reply: &[u8]) -> io::Result<()> {
        if self.whole {
            return self.stdout.write_all(reply);
        }
        if write_line(&mut self.stdout, reply)? && !std::mem::replace(&mut self.has_escaped, true) {
            tracing::warn!(
                "the reply to line {line_nr} has newlines, which are printed as \\n in it and in later replies"
            );
        }
        Ok(())
    }

    fn print_gap(&mut self, line_nr: u64, cause: &str) -> io::Result<()> {
        self.missing += 1;
        if self.whole {
            let _ = writeln!(stderr(), "ackline: {cause}");
            return Ok(());
        }
        let _ = writeln!(stderr(), "ackline: line {line_nr}: {cause}");
        self.stdout.write_all(b"\n")
    }
}

/// They belong to no line of this input, so they go to standard error. Returns how many got no reply.
fn print_recovered(mut recovered: Recovered<Bytes, Bytes>) -> u64 {
    let mut missing = 0;
    while let Some((id, outcome)) = Handle::current().block_on(recovered.next()) {
        let mut line = format!("ackline: earlier request {id} ").into_bytes();
        let _ = match outcome {
            Ok(reply) => {
                line.extend(b"replied: ");
                write_line(&mut line, &reply).map(drop)
            }
            Err(error) => {
                missing += 1;
                writeln!(line, "failed: {}", describe(&error))
            }
        };
        let _ = stderr().write_all(&line);
    }
    missing
}

/// Returns whether a newline had to be escaped.
fn write_line(out: &mut impl Write, text: &[u8]) -> io::Result<bool> {
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', text) {
        out.write_all(&text[start..end])?;
        out.write_all(b"\\n")?;
        start = end + 1;
    }
    out.write_all(&text[start..])?;
    out.write_all(b"\n")?;
    Ok(start > 0)
}

fn describe(error: &AskError) -> String {
    match error.kind() {
        // `recv` keeps only the start of such an output, so the size would mislead.
        AskErrorKind::ReplyTooLarge { limit, .. } => {
            format!("it was handled, but its reply is over the limit of {limit} bytes")
        }
        AskErrorKind::NoReply => format!("{error}; `ackline recv` replies only with `-- COMMAND`"),
        _ => error.to_string(),
    }
}
