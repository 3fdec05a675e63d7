//! Requests to JetStream about one stream.
//!
//! The client's own `Context` does not suit a caller that retries: it waits without a timeout while the server is
//! away, and keeps a map entry for each request that is never answered.

use std::time::Duration;

use async_nats::{
    Client, HeaderMap, Request, RequestError, RequestErrorKind, Subject,
    connection::State,
    jetstream::{self, ErrorCode, response::Response},
};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::setup::Config;
use crate::durable::StoreError;

#[derive(Debug)]
pub(crate) struct Api {
    pub(crate) client: Client,
    pub(crate) stream: String,
    pub(crate) subject: Subject,
    pub(crate) timeout: Duration,
}

#[derive(Debug, Deserialize)]
pub(super) struct Info {
    pub(super) config: Config,
    pub(super) created: String,
    pub(super) state: Extent,
}

#[derive(Debug, Deserialize)]
pub(super) struct Extent {
    pub(super) first_seq: u64,
    pub(super) last_seq: u64,
}

impl Api {
    pub(super) async fn info(&self) -> Result<Info, Failure> {
        self.call("INFO", &json!({})).await
    }

    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        verb: &str,
        request: &Value,
    ) -> Result<T, Failure> {
        let subject = format!("$JS.API.STREAM.{verb}.{}", self.stream);
        let request = Request::new().payload(request.to_string().into());
        self.request(subject.into(), request).await
    }

    /// Returns the stream sequence that the record got.
    pub(crate) async fn publish(&self, headers: HeaderMap, record: Bytes) -> Result<u64, Failure> {
        #[derive(Deserialize)]
        struct Ack {
            seq: u64,
        }
        let request = Request::new().headers(headers).payload(record);
        let ack: Ack = self.request(self.subject.clone(), request).await?;
        Ok(ack.seq)
    }

    pub(crate) async fn request<T: DeserializeOwned>(
        &self,
        subject: Subject,
        request: Request,
    ) -> Result<T, Failure> {
        // The client would queue the request, and each retry after it.
        if self.client.connection_state() != State::Connected {
            return Err(Failure::Disconnected);
        }
        ask_jetstream(&self.client, subject, request, self.timeout).await
    }
}

/// One request and its answer. The timeout includes any wait for a connection.
pub(crate) async fn ask_jetstream<T: DeserializeOwned>(
    client: &Client,
    subject: Subject,
    request: Request,
    timeout: Duration,
) -> Result<T, Failure> {
    let request = request.inbox(client.new_inbox()).timeout(None);
    let answer = client.send_request(subject.clone(), request);
    let answer = match tokio::time::timeout(timeout, answer).await {
        Ok(Ok(answer)) => answer,
        Ok(Err(error)) if error.kind() == RequestErrorKind::NoResponders => {
            return Err(Failure::NoResponders);
        }
        Ok(Err(error)) => return Err(Failure::Client(error)),
        Err(_) => return Err(Failure::Unanswered(subject)),
    };
    match serde_json::from_slice(&answer.payload).map_err(Failure::Unreadable)? {
        Response::Ok(value) => Ok(value),
        Response::Err { error } => Err(Failure::Refused(error)),
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("there is no connection to the NATS server")]
    Disconnected,
    #[error("JetStream is switched off or still starting, or the stream is gone")]
    NoResponders,
    #[error("no answer on {0}: JetStream has no leader, or this user may not publish there")]
    Unanswered(Subject),
    #[error("JetStream says: {0}")]
    Refused(jetstream::Error),
    #[error(transparent)]
    Client(RequestError),
    #[error("unreadable reply: {0}")]
    Unreadable(serde_json::Error),
}

impl Failure {
    pub(crate) fn is(&self, code: ErrorCode) -> bool {
        matches!(self, Self::Refused(error) if error.error_code() == code)
    }

    /// One code covers every failed delete, so only the text tells this one from a disk error.
    pub(super) fn is_already_deleted(&self) -> bool {
        self.is(ErrorCode::SEQUENCE_NOT_FOUND)
            || self.is(ErrorCode::NO_MESSAGE_FOUND)
            || self.is(ErrorCode::STREAM_MESSAGE_DELETE_FAILED) && self.says("no message found")
    }

    fn says(&self, text: &str) -> bool {
        self.to_string().contains(text)
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        let Failure::Refused(error) = &failure else {
            return Self::unavailable(failure);
        };
        match error.error_code() {
            ErrorCode::STREAM_WRONG_LAST_SEQUENCE => Self::Conflict,
            ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
            | ErrorCode::INSUFFICIENT_RESOURCES
            | ErrorCode::STORAGE_RESOURCES_EXCEEDED => Self::Full(failure.into()),
            ErrorCode::STREAM_STORE_FAILED if failure.says("maximum") => Self::Full(failure.into()),
            ErrorCode::JETSTREAM_NOT_ENABLED
            | ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT
            | ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM
            | ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED
            | ErrorCode::STREAM_SUBJECT_OVERLAP => Self::unusable(failure),
            _ => Self::unavailable(failure),
        }
    }
}
