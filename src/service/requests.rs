//! async-nats' endpoint as an inlet: where requests come from.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use async_nats::service::{Request, endpoint::Endpoint};
use futures_util::StreamExt;

use super::{Open, replier::Replier};
use crate::{
    Operation,
    codec::Codec,
    subscription::{Answer, Arrival, ErrorKind, Inflow, Inlet, SetupError},
};

const ADD_ATTEMPTS: usize = 64;
/// A subject that every service may subscribe to.
const MARKER: &str = "$SRV.PING";

pub(super) struct Requests<R> {
    endpoint: Endpoint,
    replier: Arc<Replier<R>>,
}

impl<R: 'static> Requests<R> {
    /// An endpoint hides its subscription's id, which slow-consumer events go by. Ids are given out in order, so it is
    /// the one between two of ours, unless another thread subscribed just then.
    pub(super) async fn add(
        service: &Open,
        name: &str,
        subject: &str,
        codec: Arc<dyn Codec<R>>,
    ) -> Result<Inflow<Self>, SetupError> {
        let (connection, client) = (&service.connection, service.connection.client());
        let replier = Arc::new(Replier::new(codec, client, &service.inboxes));
        let (own_subject, own_replier) = (subject.to_owned(), replier.clone());
        let denials = connection.denials_if(move |denied| match denied.operation() {
            Operation::Subscribe => denied.subject() == own_subject,
            Operation::Publish => own_replier.has_replied_to(denied.subject()),
        });
        let next_id = || async {
            let marker = connection.subscribe(MARKER.into(), None).await;
            let id = marker.map(|marker| marker.overflows.sid());
            id.map_err(|_| SetupError::NodeClosed)
        };
        for _ in 0..ADD_ATTEMPTS {
            let builder = service.native.endpoint_builder().name(name);
            let before = next_id().await?;
            let endpoint = builder.add(subject).await;
            let endpoint = endpoint.map_err(|_| SetupError::NodeClosed)?;
            if next_id().await? <= before + 2 {
                let (requests, overflows) =
                    (Self { endpoint, replier }, connection.watch(before + 1));
                let (subject, reporter) = (subject.into(), service.reporter.clone());
                return Ok(Inflow::new(
                    requests, overflows, denials, connection, subject, reporter,
                ));
            }
            tokio::task::yield_now().await;
        }
        Err(SetupError::TimedOut)
    }
}

impl<R: 'static> Inlet for Requests<R> {
    type Ticket = (Request, Arc<Replier<R>>);

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<Self>>> {
        let request = ready!(self.endpoint.poll_next_unpin(cx));
        let arrival = |request: Request| (request.message.clone(), (request, self.replier.clone()));
        Poll::Ready(request.map(arrival))
    }

    fn stop(&mut self) -> impl Future {
        self.endpoint.stop()
    }
}

impl<R: Send + 'static> Answer<R> for Requests<R> {
    fn admit((request, replier): &Self::Ticket) -> Result<(), ErrorKind> {
        replier.admit(request)
    }

    async fn answer(
        (request, replier): Self::Ticket,
        result: Result<R, ErrorKind>,
    ) -> Result<(), ErrorKind> {
        replier.reply(request, result).await
    }
}
