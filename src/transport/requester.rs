//! Requests that share one inbox, for a caller that makes many.
//!
//! The client's own shared inbox will not do: it is refused only once, and keeps an entry for each request that is never
//! answered. This one is replaced whenever a request goes unanswered, as the server may have dropped it.

use std::{collections::HashMap, sync::Arc};

use async_nats::{HeaderMap, Message, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Connection, Denials};
use crate::{BoxError, PermissionDenied};

#[derive(Debug)]
pub(crate) enum RequestFailure {
    Denied(PermissionDenied),
    /// It is too large.
    Unsent(BoxError),
    Closed,
}

type Answer = Result<Message, PermissionDenied>;

/// Clones share the inbox, which ends with the last of them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Requester(Arc<tokio::sync::Mutex<Option<Arc<Inbox>>>>);

#[derive(Debug)]
struct Inbox {
    prefix: String,
    waiting: Arc<Mutex<Waiting>>,
    _reader: DropGuard,
}

/// It has an entry for each request under way.
#[derive(Debug, Default)]
struct Waiting {
    requests: HashMap<u64, oneshot::Sender<Answer>>,
    last_number: u64,
    is_doubtful: bool,
    has_ended: bool,
    denied: Option<PermissionDenied>,
}

/// Takes a request's entry out, however the request ends.
struct Pending<'a>(&'a Inbox, u64);

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        waiting.is_doubtful |= waiting.requests.remove(&self.1).is_some();
    }
}

impl Requester {
    /// Ends at once if the server refuses the subject or the inbox. The caller sets the time limit.
    pub(crate) async fn request(
        &self,
        connection: &Connection,
        subject: Subject,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Message, RequestFailure> {
        let denials = connection.denials(&[&subject], &[]);
        let (inbox, (answer, answered)) = (self.inbox(connection).await?, oneshot::channel());
        let pending = {
            let mut waiting = inbox.waiting.lock();
            if waiting.has_ended {
                return Err(waiting
                    .denied
                    .clone()
                    .map_or(RequestFailure::Closed, RequestFailure::Denied));
            }
            waiting.last_number += 1;
            let number = waiting.last_number;
            waiting.requests.insert(number, answer);
            Pending(&inbox, number)
        };
        let (client, reply) = (
            connection.client(),
            format!("{}.{}", inbox.prefix, pending.1),
        );
        let sent = client
            .publish_with_reply_and_headers(subject, reply, headers, payload)
            .await;
        sent.map_err(|error| RequestFailure::Unsent(error.into()))?;
        match denials.unless_denied(answered).await {
            Ok(Ok(Ok(message))) => Ok(message),
            Ok(Ok(Err(denied))) | Err(denied) => Err(RequestFailure::Denied(denied)),
            Ok(Err(_)) => Err(RequestFailure::Closed),
        }
    }

    async fn inbox(&self, connection: &Connection) -> Result<Arc<Inbox>, RequestFailure> {
        let mut current = self.0.lock().await;
        current.take_if(|inbox| inbox.waiting.lock().is_doubtful);
        if let Some(inbox) = &*current {
            return Ok(inbox.clone());
        }
        let prefix = connection.client().new_inbox();
        let subject = format!("{prefix}.*");
        let denials = connection.denials(&[], &[&subject]);
        let subscriber = connection.client().subscribe(subject).await;
        let (waiting, dropped) = (Arc::<Mutex<Waiting>>::default(), CancellationToken::new());
        let reader = read(
            subscriber.map_err(|_| RequestFailure::Closed)?,
            denials,
            Reading(waiting.clone()),
        );
        tokio::spawn(dropped.clone().run_until_cancelled_owned(reader));
        let inbox = Inbox {
            prefix,
            waiting,
            _reader: dropped.drop_guard(),
        };
        Ok(current.insert(Arc::new(inbox)).clone())
    }
}

/// Ends all requests when the reader ends, also if its runtime does.
struct Reading(Arc<Mutex<Waiting>>);

impl Drop for Reading {
    fn drop(&mut self) {
        let waiting = &mut *self.0.lock();
        (waiting.is_doubtful, waiting.has_ended) = (true, true);
        for (_, request) in waiting.requests.drain() {
            if let Some(denied) = &waiting.denied {
                let _ = request.send(Err(denied.clone()));
            }
        }
    }
}

async fn read(mut subscriber: Subscriber, denials: Denials, reading: Reading) {
    loop {
        match denials.unless_denied(subscriber.next()).await {
            Ok(Some(message)) => {
                let number = message
                    .subject
                    .rsplit('.')
                    .next()
                    .and_then(|it| it.parse().ok());
                let request = number.and_then(|number| reading.0.lock().requests.remove(&number));
                if let Some(request) = request {
                    let _ = request.send(Ok(message));
                }
            }
            ended => return reading.0.lock().denied = ended.err(),
        }
    }
}
