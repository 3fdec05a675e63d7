//! Feeds the input to a producer, and accounts for every message of it.

use std::time::Duration;

use ackline::{ProducerController, producer::NotStored};
use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::{input::Input, replies::Requests};
use crate::failure::describe;

/// How long the rest of the input is counted after giving up. It may have no end.
const COUNTING_TIME: Duration = Duration::from_millis(300);

pub struct Transfer {
    producer: ProducerController<Bytes>,
    input: Input,
    /// With `--replies`, all is sent through this.
    requests: Option<Requests>,
    /// Read, and waiting for demand.
    unsent: std::vec::IntoIter<Bytes>,
    /// Read only to be counted. Giving up can be cut short and done again.
    skipped: u64,
    /// For the newest message. Its receipt would take a refusal that has to stop the producer instead.
    stored: BoxFuture<'static, Result<(), NotStored>>,
}

impl Transfer {
    pub fn new(
        producer: ProducerController<Bytes>,
        input: Input,
        requests: Option<Requests>,
    ) -> Self {
        Self {
            producer,
            input,
            requests,
            unsent: Vec::new().into_iter(),
            skipped: 0,
            stored: Box::pin(async { Ok(()) }),
        }
    }

    pub async fn run(&mut self, no_wait: bool) -> Result<()> {
        // What came before a bad line is still delivered.
        let sent = self.send_input().await;
        let is_done = if no_wait {
            self.store_all().await
        } else {
            self.producer.shutdown(Duration::MAX).await.is_ok()
        };
        let cause = self.producer.stopped().await.err();
        if !is_done || cause.is_some() {
            let cause = cause.map_or(anyhow!("the producer stopped"), Into::into);
            return Err(self.give_up(cause).await);
        }
        sent?;
        let status = self.producer.status();
        if status.lost + status.dead_letters > 0 {
            bail!(
                "not all messages were processed: {} lost, {} dead letters",
                status.lost,
                status.dead_letters
            );
        }
        Ok(())
    }

    async fn send_input(&mut self) -> Result<()> {
        while let Some(messages) = self.input.recv().await {
            self.unsent = messages?.into_iter();
            if let Some(requests) = &self.requests {
                while let Some(message) = self.unsent.as_slice().first() {
                    requests.send(message.clone()).await?;
                    self.unsent.next();
                }
            }
            while self.unsent.len() > 0 {
                let permit = self.producer.request_batch(self.unsent.len()).await?;
                let batch = self.unsent.by_ref().take(permit.capacity()).collect();
                match permit.send(batch) {
                    Ok(receipt) => self.stored = Box::pin(receipt.stored()),
                    Err(refused) => self.send_singly(refused.into_message()).await?,
                }
            }
        }
        Ok(())
    }

    /// One by one, a message waits for its key, and only the one that cannot be sent is refused.
    async fn send_singly(&mut self, mut refused: Vec<Bytes>) -> Result<()> {
        refused.extend(self.unsent.by_ref());
        self.unsent = refused.into_iter();
        while let Some(message) = self.unsent.as_slice().first() {
            self.stored = Box::pin(self.producer.send(message.clone()).await?.stored());
            self.unsent.next();
        }
        Ok(())
    }

    /// Stops the producer once all that it has accepted is stored, and returns whether that worked.
    async fn store_all(&mut self) -> bool {
        let stored = self.stored.as_mut().await;
        let _ = self.producer.shutdown(Duration::ZERO).await;
        stored.is_ok()
    }

    /// Adds to `cause` how much of the input is unconfirmed, sent or not.
    pub async fn give_up(&mut self, cause: anyhow::Error) -> anyhow::Error {
        let left = self.producer.shutdown(Duration::ZERO).await.err();
        let stored = match left.map_or(0, |left| left.stored()) {
            0 => String::new(),
            stored => format!(" ({stored} of them stored)"),
        };
        let status = self.producer.status();
        let count_rest = async {
            while let Some(Ok(messages)) = self.input.recv().await {
                self.skipped += messages.len() as u64;
            }
        };
        let rest = timeout(COUNTING_TIME, count_rest)
            .await
            .map_or(", and there is more input", |()| "");
        let unconfirmed = status.unconfirmed + self.unsent.len() as u64 + self.skipped;
        anyhow!(
            "{}: {unconfirmed} unconfirmed{stored}, {} confirmed{rest}",
            describe(&cause),
            status.confirmed
        )
    }
}
