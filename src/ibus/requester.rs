//! The asking side, up to the first packet of the reply.

mod error;
mod reader;
mod sections;
mod watch;

use std::{sync::Arc, time::Duration};

use async_nats::{Message, StatusCode, Subject};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{
    runtime::Handle,
    time::{timeout, timeout_at},
};

pub use error::{RequestError, StreamError};
pub use sections::{ArraySection, Element, MapSection, ObjectSection, Section, Sections};

use super::{
    Request, Response,
    allowance::deadline_in,
    link::{Epoch, Link, LinkBuilder, link_settings},
    packet::{Answer, OverLimit, Packet},
    request::subject,
};
use crate::{
    Node,
    subscription::{SetupError, check},
    transport::WatchedSubscriber,
};
use reader::Reader;

/// Sends requests. Clones are cheap, and any number of requests may run at once.
#[derive(Clone, Debug)]
pub struct Requester {
    link: Arc<Link>,
    timeout: Duration,
}

/// What a handler answered. The wire format has these two forms and no other.
#[derive(Debug)]
#[must_use]
pub enum Reply {
    /// One response. A malformed request, a failed handler and a stopped service give the statuses 400, 500 and 503.
    Response(Response),
    /// A stream of sections, which may be empty.
    Sections(Sections),
}

impl Requester {
    /// Starts a requester on `node`, which must be connected to NATS.
    pub fn builder(node: &Node) -> RequesterBuilder {
        RequesterBuilder {
            link: LinkBuilder::new(node),
            timeout: Duration::from_secs(10),
        }
    }

    /// Sends `request` once, and waits for the start of the reply.
    ///
    /// If this times out or is dropped, a handler that starts to stream within one more
    /// [`timeout`](RequesterBuilder::timeout) is told that it has no consumer.
    pub async fn request(&self, request: &Request) -> Result<Reply, RequestError> {
        let subject = subject(request.queue(), request.partition())?;
        let json = request.encode();
        OverLimit::check_payload(json.len(), self.link.client().max_payload())?;
        let asking = self
            .link
            .closed
            .run_until_cancelled(self.ask(subject, json));
        asking.await.unwrap_or(Err(RequestError::NodeClosed))
    }

    async fn ask(&self, subject: Subject, json: Bytes) -> Result<Reply, RequestError> {
        let deadline = deadline_in(self.timeout);
        let reply_to = Subject::from(self.link.client().new_inbox());
        let denials = self.link.connection.denials(&[&subject], &[&reply_to]);
        let sent = timeout_at(deadline, self.send(subject.clone(), reply_to, json)).await;
        let (inbox, epoch) = sent.ok().flatten().ok_or(RequestError::Disconnected)?;
        let awaited = AwaitedReply {
            inbox: Some(inbox),
            requester: self,
            runtime: Handle::current(),
        };
        let first = timeout_at(deadline, denials.unless_denied(awaited.first_message())).await;
        let first = first
            .map_err(|_| RequestError::TimedOut)?
            .map_err(RequestError::Denied)?;
        let (first, inbox) = first.ok_or(RequestError::NodeClosed)?;
        if first.status == Some(StatusCode::NO_RESPONDERS) {
            let subject = subject.into_string();
            return Err(RequestError::NoResponders { subject });
        }
        Ok(match Packet::parse(first.payload, None)? {
            Packet::Response {
                content_type,
                status,
                data,
            } => Reply::Response(Response::new(status, content_type, data)),
            first => {
                let reader = Reader::new(self.clone(), inbox, epoch, first);
                Reply::Sections(Sections::new(watch::spawn(reader, self.link.clone())))
            }
        })
    }

    async fn send(
        &self,
        subject: Subject,
        reply_to: Subject,
        json: Bytes,
    ) -> Option<(WatchedSubscriber, Epoch)> {
        let (link, client) = (&self.link, self.link.client());
        let epoch = link.connected().await;
        let inbox = link.connection.subscribe(reply_to.clone(), None);
        let inbox = inbox.await.ok()?;
        let published = client.publish_with_reply(subject, reply_to, json).await;
        published.ok().map(|()| (inbox, epoch))
    }

    /// Spares a handler that nobody listens to any more the wait for its first answer.
    async fn turn_away(self, mut inbox: WatchedSubscriber) {
        let first = timeout(self.timeout, inbox.subscriber.next());
        if let Some(Ok(Some(first))) = self.link.closed.run_until_cancelled(first).await
            && let Ok(Packet::ControlInbox(control)) = Packet::parse(first.payload, None)
            && self.link.inboxes.contains(&control)
        {
            let answer = Answer::NoConsumer.encode();
            let _ = self.link.publish(&control.into(), answer).await;
        }
    }
}

/// A request that is out. Dropping it before the reply starts turns the handler away.
struct AwaitedReply<'a> {
    inbox: Option<WatchedSubscriber>,
    requester: &'a Requester,
    runtime: Handle,
}

impl AwaitedReply<'_> {
    async fn first_message(mut self) -> Option<(Message, WatchedSubscriber)> {
        let message = self.inbox.as_mut()?.subscriber.next().await;
        message.zip(self.inbox.take())
    }
}

impl Drop for AwaitedReply<'_> {
    fn drop(&mut self) {
        if let Some(inbox) = self.inbox.take() {
            self.runtime.spawn(self.requester.clone().turn_away(inbox));
        }
    }
}

/// Settings for a [`Requester`].
#[derive(Debug)]
#[must_use]
pub struct RequesterBuilder {
    link: LinkBuilder,
    timeout: Duration,
}

impl RequesterBuilder {
    /// How long to wait for each packet of a reply. The reply as a whole may take any time. Default: 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    link_settings!();

    /// Checks the settings.
    pub fn build(self) -> Result<Requester, SetupError> {
        check(!self.timeout.is_zero(), "timeout", "be above zero")?;
        Ok(Requester {
            link: self.link.build()?,
            timeout: self.timeout,
        })
    }
}
