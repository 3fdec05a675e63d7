//! `--replies`: sends each message as a request, and queues its reply for printing.

use ackline::{
    ProducerController,
    ask::{AskError, AskErrorKind, Asker, Reply},
    codec::Raw,
};
use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::sync::mpsc;

use super::printer::Printer;
use crate::failure;

/// How far sending may run ahead of printing. The library bounds the bytes.
const MAX_AHEAD: usize = 65_536;

/// A request's reply, or why it was not sent.
pub type Asked = Result<Reply<Bytes, Bytes>, AskError>;

pub struct Requests {
    asker: Asker<Bytes, Bytes>,
    queue: mpsc::Sender<Asked>,
}

impl Requests {
    /// The printer ends once this is dropped and the producer has stopped.
    pub fn start(producer: &ProducerController<Bytes>, whole: bool) -> (Self, Printer) {
        let asker = Asker::with_codec(producer, Raw);
        let (queue, asked) = mpsc::channel(MAX_AHEAD);
        let printer = Printer::start(asked, asker.recovered(), whole);
        (Self { asker, queue }, printer)
    }

    /// If the future is dropped, the message is not sent.
    pub async fn send(&self, message: Bytes) -> Result<()> {
        let place = self.queue.reserve().await.ok().context(failure::OUTPUT)?;
        match self.asker.send(message).await.map_err(AskError::from) {
            Err(error) if is_stop(&error) => return Err(error.into()),
            asked => place.send(asked),
        }
        Ok(())
    }
}

pub fn is_stop(error: &AskError) -> bool {
    matches!(error.kind(), AskErrorKind::Stopped(_))
}

/// Unread, the replies to an earlier run's requests would in the end hold the producer up.
pub fn discard_recovered(producer: &ProducerController<Bytes>) {
    drop(Asker::<_, Bytes>::with_codec(producer, Raw).recovered());
}
