//! A message or a request that has been sent, and how it ends.

use ackline::{
    MessageId, Receipt,
    ask::{AskErrorKind, Reply},
    producer::ReceiptError,
};

use crate::patterns::Answer;

pub enum Pending {
    Message(Receipt<u64>),
    Request(Reply<u64, Answer>),
}

#[derive(Debug, PartialEq)]
pub enum End {
    Confirmed,
    Replied(Answer),
    DeadLettered,
    Failed(String),
}

impl Pending {
    pub fn id(&self) -> MessageId {
        match self {
            Self::Message(receipt) => receipt.id(),
            Self::Request(reply) => reply.id(),
        }
    }

    pub async fn end(self) -> End {
        match self {
            Self::Message(receipt) => match receipt.await {
                Ok(()) => End::Confirmed,
                Err(ReceiptError::DeadLettered) => End::DeadLettered,
                Err(error) => End::Failed(error.to_string()),
            },
            Self::Request(reply) => match reply.await {
                Ok(answer) => End::Replied(answer),
                Err(error) => match (error.kind(), error.may_have_run()) {
                    (AskErrorKind::DeadLettered, true) => End::DeadLettered,
                    _ => End::Failed(error.to_string()),
                },
            },
        }
    }
}
