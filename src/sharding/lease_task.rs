//! The task that runs [`Ownership`] against the store, apart from the region so that no backlog delays a renewal.

use std::{sync::Arc, time::Duration};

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
use crate::{
    Node, PermissionDenied, consumer::Fitness, controller::now, id::random, node::Lifeline,
    protocol::LONGEST_DELAY,
};

#[derive(Debug)]
pub(super) enum Command {
    Release { shard: u32, token: u64 },
    Condition { is_ready: bool, fitness: Fitness },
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
    pub(super) version: Option<String>,
    /// Holds at most one release for each shard and token, and one condition for each change.
    pub(super) commands: mpsc::UnboundedReceiver<Command>,
}

impl LeaseTask {
    /// Runs until the node has left, or until the sender of commands is gone, which peers take for a crash.
    pub(super) async fn run(
        mut self,
        mut lifeline: Lifeline,
        mut report: impl FnMut(Report),
    ) -> Result<(), Refusal> {
        let ticks = self.node.heartbeats().ticks(now());
        let mut ownership = Ownership::new(now(), self.shards, self.lease, random())
            .with(ticks, self.version.take());
        // A region that starts as not ready has said so by now.
        self.handle_commands(None, &mut ownership);
        let mut store = self.store.clone();
        let transport = self.node.transport().clone();
        let denials = transport.denials(&[&self.announcements], &[&self.announcements]);
        let mut announcements = transport.subscribe(self.announcements.clone(), None);
        let mut publisher = transport.publisher();
        let mut timer = Box::pin(sleep_until(now().into()));
        let mut replies = FuturesUnordered::new();
        let (mut reported, mut was_failing) = (Assignment::default(), false);

        while !ownership.has_left() {
            let polled = now();
            while let Some(request) = ownership.poll_request(polled) {
                // An answer this late still keeps the lease, and on a thin link asking again would be no faster.
                replies.push(execute(
                    store.clone(),
                    request,
                    self.lease * 3 / 8,
                    lifeline.clone(),
                ));
            }
            let wake = ownership.next_wake(polled).unwrap_or(polled + self.lease);
            if timer.deadline() != wake.into() || timer.is_elapsed() {
                timer.as_mut().reset(wake.into());
            }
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
                frame = announcements.next() => ownership.handle_announcement(now(), &frame)?,
                denied = denials.next() => report(Report::Denied(denied)),
                command = self.commands.recv() => {
                    let Some(first) = command else { break };
                    self.handle_commands(Some(first), &mut ownership);
                }
                spare = lifeline.changed() => {
                    store = spare.map_or_else(|| self.store.clone(), |spare| Arc::new(self.store.over(&spare)));
                    timer.set(sleep_until(wake.into()));
                }
                () = &mut timer => continue,
            }
            let mut assignment = ownership.assignment();
            if let Some(term) = assignment.term.as_mut().filter(|_| !store.can_revoke()) {
                (term.serve_until, term.cut_off) =
                    (ticks.0 + LONGEST_DELAY * 100, ticks.0 + LONGEST_DELAY * 100);
            }
            if assignment != reported {
                reported = assignment.clone();
                report(Report::Assignment(assignment));
            }
        }
        if ownership.has_left() {
            // The process may be about to exit, and only a round trip shows that the last announcement is out.
            let _ = timeout(self.lease / 4, store.read(Address::Table)).await;
        }
        Ok(())
    }

    /// Takes all that wait, so that shards that were released together move in one write.
    fn handle_commands(&mut self, first: Option<Command>, ownership: &mut Ownership) {
        let rest = std::iter::from_fn(|| self.commands.try_recv().ok());
        for command in first.into_iter().chain(rest) {
            match command {
                Command::Release { shard, token } => ownership.release(shard, token),
                Command::Condition { is_ready, fitness } => {
                    ownership.set_condition(is_ready, fitness)
                }
                Command::Leave => ownership.leave(),
            }
        }
    }
}

async fn execute(
    store: Arc<Store>,
    request: Request,
    patience: Duration,
    mut lifeline: Lifeline,
) -> (Request, Result<Entry, StoreError>) {
    let reply = async {
        match request.write.clone() {
            Some(entry) => store.write(request.address, entry).await,
            None => store.read(request.address).await,
        }
    };
    let reply = tokio::select! {
        biased;
        // The request is stuck on the other connection. As after a lost race, only a read tells what the record holds.
        _ = lifeline.changed() => Err(StoreError::Conflict),
        reply = timeout(patience, reply) => reply.unwrap_or(Err(StoreError::Silent)),
    };
    (request, reply)
}
