//! Sends a parcel as a message or as a request, and records how that ends.

use ackline::{
    ProducerController, Receipt,
    ask::{AskErrorKind, Asker, Reply},
    producer::{NotStored, ReceiptError, SendError},
};
use futures_util::future::Either;

use super::{
    answer::{Answer, inspect},
    parcel::Parcel,
};
use crate::journal::{Entry, Journal, Source, Tag};

pub enum Pending {
    Message(Tag, Receipt<Parcel>),
    Request(Tag, Reply<Parcel, Answer>),
}

impl Pending {
    /// Asks half of the time, so that requests and other messages share each session and key.
    pub async fn send(
        journal: &Journal,
        producer: &ProducerController<Parcel>,
        parcel: Parcel,
    ) -> Result<Self, SendError<Parcel>> {
        let tag = parcel.tag;
        if fastrand::bool() {
            return Ok(Self::Message(tag, producer.send(parcel).await?));
        }
        journal.write(Entry::Asked(tag));
        Ok(Self::Request(tag, Asker::new(producer).send(parcel).await?))
    }

    pub fn stored(&self) -> impl Future<Output = Result<(), NotStored>> + Send + use<> {
        match self {
            Self::Message(_, receipt) => Either::Left(receipt.stored()),
            Self::Request(_, reply) => Either::Right(reply.stored()),
        }
    }

    /// What to record of its end. `None` if the producer has stopped first.
    pub async fn end(self) -> Option<Entry> {
        Some(match self {
            Self::Message(tag, receipt) => match receipt.await {
                Ok(()) => Entry::Confirmed(tag),
                Err(ReceiptError::Stopped(_)) => return None,
                Err(ReceiptError::DeadLettered) => Entry::GivenUp(tag),
                Err(error) => Entry::Failed(format!("{tag}: {error}")),
            },
            Self::Request(tag, reply) => {
                let result = reply.await;
                match result.as_ref().map_err(|error| error.kind()) {
                    Err(AskErrorKind::Stopped(_)) => return None,
                    Err(AskErrorKind::DeadLettered) => Entry::GivenUp(tag),
                    _ => Entry::Replied(tag, inspect(result)),
                }
            }
        })
    }
}

/// Records how the requests end that earlier runs have left in the store.
pub async fn recover(journal: &Journal, producer: &ProducerController<Parcel>, source: Source) {
    let mut recovered = Asker::new(producer).recovered();
    while let Some((id, result)) = recovered.next().await {
        journal.write(Entry::Recovered(source, id.seq_nr(), inspect(result)));
    }
}
