//! The subscriptions of a service, as one stream of requests.

use std::{
    collections::HashSet,
    pin::Pin,
    task::{Context, Poll},
};

use async_nats::{Message, Subject};
use futures_util::{Stream, StreamExt, stream::SelectAll};

use crate::{
    Operation,
    subscription::{SetupError, confirm, leave, round_trip},
    transport::{Connection, Denials, WatchedSubscriber},
};

pub(super) struct Partitions {
    connection: Connection,
    all: SelectAll<Partition>,
    denials: Denials,
}

impl Partitions {
    pub(super) async fn subscribe(
        connection: Connection,
        subjects: Vec<Subject>,
    ) -> Result<Self, SetupError> {
        let own: HashSet<_> = subjects.iter().map(Subject::to_string).collect();
        let denials = connection.denials_if(move |denied| {
            denied.operation() == Operation::Subscribe && own.contains(denied.subject())
        });
        let mut all = SelectAll::new();
        for subject in subjects {
            let requests = connection.subscribe(subject.clone(), Some(subject.to_string()));
            let requests = requests.await.map_err(|_| SetupError::NodeClosed)?;
            all.push(Partition { subject, requests });
        }
        confirm(&connection, &denials).await?;
        Ok(Self {
            connection,
            all,
            denials,
        })
    }

    pub(super) fn denials(&self) -> Denials {
        self.denials.clone()
    }

    pub(super) async fn next(&mut self) -> Option<Message> {
        self.all.next().await
    }

    /// Afterwards [`next`](Self::next) gives all that the server has sent, and then the end.
    pub(super) async fn close(&mut self) {
        for partition in self.all.iter_mut() {
            let _ = leave(&mut partition.requests.subscriber).await;
        }
        round_trip(self.connection.clone()).await;
        for partition in self.all.iter_mut() {
            let _ = partition.requests.subscriber.unsubscribe().await;
        }
    }
}

struct Partition {
    subject: Subject,
    requests: WatchedSubscriber,
}

impl Stream for Partition {
    type Item = Message;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        let dropped = self.requests.overflows.take(cx.waker());
        if dropped > 0 {
            tracing::warn!(subject = %self.subject, dropped, "too many waiting requests; some will time out");
        }
        self.requests.subscriber.poll_next_unpin(cx)
    }
}
