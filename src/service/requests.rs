//! async-nats' endpoint as an inlet: where requests come from, and how each result becomes a reply.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    task::{Context, Poll, ready},
};

use async_nats::{
    Client,
    service::{Request, endpoint::Endpoint, error::Error as WireError},
};
use bytes::Bytes;
use futures_util::StreamExt;

use super::{Open, ServiceError};
use crate::{
    BoxError,
    codec::Codec,
    subscription::{Answer, Arrival, ErrorKind, Inlet, SubscribeError},
    transport::Overflows,
};

/// Keeps an error's header, and the statistics that repeat it, small.
const MAX_DESCRIPTION_LEN: usize = 512;
const ADD_ATTEMPTS: usize = 64;

pub(super) struct Requests<R> {
    endpoint: Endpoint,
    encoder: Arc<Encoder<R>>,
}

pub(super) struct Encoder<R> {
    codec: Arc<dyn Codec<R>>,
    client: Client,
}

impl<R> Requests<R> {
    /// An endpoint hides its subscription's id, which slow-consumer events go by. Ids are given out in order, so it is
    /// the one between two of ours, unless another thread subscribed just then.
    pub(super) async fn add(
        service: &Open,
        name: &str,
        subject: &str,
        codec: Arc<dyn Codec<R>>,
    ) -> Result<(Self, Overflows), SubscribeError> {
        let (connection, client) = (&service.connection, service.connection.client());
        let next_id = || async {
            let marker = connection.subscribe(client.new_inbox().into(), None).await;
            let id = marker.map(|marker| marker.overflows.sid());
            id.map_err(|_| SubscribeError::NodeClosed)
        };
        for _ in 0..ADD_ATTEMPTS {
            let builder = service.native.endpoint_builder().name(name);
            let before = next_id().await?;
            let endpoint = builder.add(subject).await;
            let endpoint = endpoint.map_err(|_| SubscribeError::NodeClosed)?;
            if next_id().await? <= before + 2 {
                let client = client.clone();
                let encoder = Arc::new(Encoder { codec, client });
                return Ok((Self { endpoint, encoder }, connection.watch(before + 1)));
            }
            tokio::task::yield_now().await;
        }
        Err(SubscribeError::TimedOut)
    }
}

impl<R: 'static> Inlet for Requests<R> {
    type Ticket = (Request, Arc<Encoder<R>>);

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<Self>>> {
        let request = ready!(self.endpoint.poll_next_unpin(cx));
        let arrival = |request: Request| (request.message.clone(), (request, self.encoder.clone()));
        Poll::Ready(request.map(arrival))
    }

    fn stop(&mut self) -> impl Future {
        self.endpoint.stop()
    }
}

impl<R: Send + 'static> Answer<R> for Requests<R> {
    async fn answer(
        (request, encoder): Self::Ticket,
        result: Result<R, ErrorKind>,
    ) -> Result<(), ErrorKind> {
        if request.message.reply.is_none() {
            return result.map(drop);
        }
        match result.and_then(|reply| encoder.encode(&reply).map_err(ErrorKind::Reply)) {
            Ok(payload) => {
                let sent = request.respond(Ok(payload)).await;
                sent.map_err(|error| ErrorKind::Reply(error.into()))
            }
            Err(failure) => {
                // If this cannot be sent either, the first failure is still the one to report.
                let _ = request.respond(Err(wire_error(&failure))).await;
                Err(failure)
            }
        }
    }
}

impl<R: 'static> Encoder<R> {
    fn encode(&self, reply: &R) -> Result<Bytes, BoxError> {
        let mut payload = Vec::new();
        catch_unwind(AssertUnwindSafe(|| self.codec.encode(reply, &mut payload)))
            .map_err(|_| "the codec panicked")??;
        let (size, limit) = (payload.len(), self.client.max_payload());
        if size > limit {
            return Err(format!("it has {size} bytes, and the server takes {limit}").into());
        }
        Ok(payload.into())
    }
}

fn wire_error(failure: &ErrorKind) -> WireError {
    let (code, text) = match failure {
        ErrorKind::Undecodable { .. } => (400, failure.to_string()),
        ErrorKind::Handler(error) => match error.downcast_ref::<ServiceError>() {
            Some(error) => (error.code(), error.description().to_owned()),
            None => (500, error.to_string()),
        },
        // A panic's text was not written for callers.
        ErrorKind::Panic(_) => (500, "the handler panicked".to_owned()),
        _ => (500, failure.to_string()),
    };
    let text = &text[..text.floor_char_boundary(MAX_DESCRIPTION_LEN)];
    let text = text.replace(char::is_control, " ");
    WireError {
        code: code as usize,
        // Other clients take an empty description for success.
        status: Some(text)
            .filter(|text| !text.trim().is_empty())
            .unwrap_or_else(|| "error".to_owned()),
    }
}
