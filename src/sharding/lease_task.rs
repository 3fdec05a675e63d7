//! The task that runs [`Ownership`] against the store, apart from the region so that no backlog delays a renewal.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use async_nats::Subject;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::mpsc,
    time::{sleep_until, timeout},
};

use super::{
    ownership::{Address, Assignment, Entry, Ownership, Refusal, Request},
    store::{Store, StoreError},
};
use crate::{Node, PermissionDenied, controller::now, id::random};

#[derive(Debug)]
pub(super) enum Command {
    Release { shard: u32, token: u64 },
    Leave,
}

/// What has changed.
pub(super) enum Report {
    Assignment(Assignment),
    /// Why the store's last request failed, if it did.
    Trouble(Option<String>),
    Denied(PermissionDenied),
}

#[derive(Debug)]
pub(super) struct LeaseTask {
    pub(super) node: Node,
    pub(super) store: Arc<Store>,
    /// Where members tell each other that the table has changed.
    pub(super) announcements: Subject,
    pub(super) shards: u32,
    pub(super) lease: Duration,
    /// Holds at most one release for each shard and token.
    pub(super) commands: mpsc::UnboundedReceiver<Command>,
}

impl LeaseTask {
    /// Runs until the node has left, or until the sender of commands is gone, which peers take for a crash.
    pub(super) async fn run(mut self, mut report: impl FnMut(Report)) -> Result<(), Refusal> {
        let mut ownership = Ownership::new(now(), self.shards, self.lease, random());
        let transport = self.node.transport();
        let denials = transport.denials(&[&self.announcements], &[&self.announcements]);
        let mut announcements = transport.subscribe(self.announcements.clone(), None);
        let mut publisher = transport.publisher();
        let mut replies = FuturesUnordered::new();
        let (mut reported, mut was_failing) = (Assignment::default(), false);

        while !ownership.has_left() {
            let polled = now();
            while let Some(request) = ownership.poll_request(polled) {
                // An answer this late still keeps the lease, and on a thin link asking again would be no faster.
                replies.push(execute(&self.store, request, self.lease * 3 / 8));
            }
            let wake = ownership.next_wake(polled).unwrap_or(polled + self.lease);
            let announced = poll_fn(|cx| match announcements.try_next(cx.waker()) {
                Some(frame) => Poll::Ready(frame),
                None => Poll::Pending,
            });
            tokio::select! {
                Some((request, reply)) = replies.next() => {
                    let trouble = match &reply {
                        Err(StoreError::Denied(denied)) => {
                            report(Report::Denied(denied.clone()));
                            None
                        }
                        Ok(_) | Err(StoreError::Conflict) => None,
                        Err(error) => Some(error),
                    };
                    if std::mem::replace(&mut was_failing, trouble.is_some()) || was_failing {
                        report(Report::Trouble(trouble.map(StoreError::to_string)));
                    }
                    ownership.handle_reply(now(), &request, reply.ok())?;
                    let announcement = || Some((self.announcements.clone(), ownership.poll_announcement()?));
                    publisher.publish_all(std::task::Waker::noop(), announcement);
                }
                frame = announced => ownership.handle_announcement(now(), &frame)?,
                denied = denials.next() => report(Report::Denied(denied)),
                command = self.commands.recv() => {
                    let Some(first) = command else { break };
                    // Shards that were released together move in one write.
                    let rest = std::iter::from_fn(|| self.commands.try_recv().ok());
                    for command in [first].into_iter().chain(rest) {
                        match command {
                            Command::Release { shard, token } => ownership.release(shard, token),
                            Command::Leave => ownership.leave(),
                        }
                    }
                }
                () = sleep_until(wake.into()) => continue,
            }
            let assignment = ownership.assignment();
            if assignment != reported {
                reported = assignment.clone();
                report(Report::Assignment(assignment));
            }
        }
        if ownership.has_left() {
            // The process may be about to exit, and only a round trip shows that the last announcement is out.
            let _ = timeout(self.lease / 4, self.store.read(Address::Table)).await;
        }
        Ok(())
    }
}

async fn execute(
    store: &Store,
    request: Request,
    patience: Duration,
) -> (Request, Result<Entry, StoreError>) {
    let reply = async {
        match request.write.clone() {
            Some(entry) => store.write(request.address, entry).await,
            None => store.read(request.address).await,
        }
    };
    let reply = timeout(patience, reply).await;
    (request, reply.unwrap_or(Err(StoreError::Silent)))
}
