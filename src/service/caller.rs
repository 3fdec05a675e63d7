//! The calling side of request and reply.

use std::{fmt, sync::Arc, time::Duration};

use async_nats::{Client, HeaderMap, Request, RequestErrorKind, Subject};
use serde::{Serialize, de::DeserializeOwned};
use tokio_util::sync::CancellationToken;

use super::{CallError, ServiceError};
use crate::{
    Node,
    codec::{Codec, Json},
    subscription::{SubjectUse, SubscribeError, request_within},
};

/// Sends a `Q` to a NATS service, written with any client, and gets an `R` back. Calls may overlap.
pub struct Caller<Q, R> {
    client: Client,
    closed: CancellationToken,
    subject: Subject,
    encoder: Arc<dyn Codec<Q>>,
    decoder: Arc<dyn Codec<R>>,
    timeout: Duration,
}

impl<Q: 'static, R: 'static> Caller<Q, R> {
    /// A caller of the endpoint on `subject`, whose requests and replies are [`Json`].
    ///
    /// It fails if that is no subject to publish to, or the node is in-process.
    pub fn new(node: &Node, subject: &str) -> Result<Self, SubscribeError>
    where
        Q: Serialize + DeserializeOwned,
        R: Serialize + DeserializeOwned,
    {
        Self::with_codec(node, subject, Json)
    }

    /// Like [`new`](Self::new), for requests and replies in another format.
    pub fn with_codec(
        node: &Node,
        subject: &str,
        codec: impl Codec<Q> + Codec<R>,
    ) -> Result<Self, SubscribeError> {
        SubjectUse::Publish.check(subject)?;
        let codec = Arc::new(codec);
        Ok(Self {
            client: node.client().ok_or(SubscribeError::InProcess)?.clone(),
            closed: node.closed().clone(),
            subject: subject.into(),
            encoder: codec.clone(),
            decoder: codec,
            timeout: Duration::from_secs(10),
        })
    }

    /// How long a whole call may take, with or without a server. Default: 10 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sends the request once, and waits for the reply.
    pub async fn call(&self, request: &Q) -> Result<R, CallError> {
        self.call_with_headers(request, HeaderMap::new()).await
    }

    /// Like [`call`](Self::call), with headers.
    pub async fn call_with_headers(&self, request: &Q, headers: HeaderMap) -> Result<R, CallError> {
        let mut payload = Vec::new();
        let encoded = self.encoder.encode(request, &mut payload);
        encoded.map_err(CallError::Encode)?;
        let request = Request {
            payload: Some(payload.into()),
            headers: Some(headers).filter(|headers| !headers.is_empty()),
            ..Request::default()
        };
        let reply = request_within(self.timeout, &self.client, self.subject.clone(), request);
        let reply = self.closed.run_until_cancelled(reply).await;
        let reply = reply.ok_or(CallError::NodeClosed)?;
        let reply = reply.map_err(|error| match error.kind() {
            RequestErrorKind::TimedOut => CallError::TimedOut,
            RequestErrorKind::NoResponders => CallError::NoResponders,
            RequestErrorKind::MaxPayloadExceeded => CallError::TooLarge,
            _ => CallError::NodeClosed,
        })?;
        if let Some(error) = reply.headers.as_ref().and_then(ServiceError::from_headers) {
            return Err(CallError::Service(error));
        }
        let decoded = self.decoder.decode(&reply.payload);
        decoded.map_err(CallError::Undecodable)
    }
}

impl<Q, R> Clone for Caller<Q, R> {
    fn clone(&self) -> Self {
        Self {
            client: self.client.clone(),
            closed: self.closed.clone(),
            subject: self.subject.clone(),
            encoder: self.encoder.clone(),
            decoder: self.decoder.clone(),
            timeout: self.timeout,
        }
    }
}

impl<Q, R> fmt::Debug for Caller<Q, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller")
            .field("subject", &self.subject)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
