//! One entity's actor, from the factory to its end.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use futures_util::FutureExt;
use ractor::{ActorCell, ActorStatus};
use tokio::task::AbortHandle;

use super::shared::Shared;
use crate::{
    Event,
    chain::Chain,
    consumer::{Ruling, Settle, Verdict},
    controller::deadline,
    protocol::{Incoming, RetryPolicy},
    sharding::{Entity, key::key_of, scheduler::Id},
};

/// The region's hold on an entity.
pub(super) struct Resident<T> {
    task: AbortHandle,
    /// Set once the factory has returned.
    pub(super) port: Option<Arc<Port<T>>>,
}

impl<T: Send + 'static> Resident<T> {
    pub(super) fn start(region: &Arc<Shared<T>>, entity: Entity) -> Self {
        Self {
            task: region
                .runtime
                .spawn(live(region.clone(), entity))
                .abort_handle(),
            port: None,
        }
    }

    /// Lets the actor empty its mailbox and run `post_stop`.
    pub(super) fn stop(&self) {
        if let Some(port) = &self.port {
            let _ = port.actor.drain();
        }
    }

    pub(super) fn kill(&self) {
        match &self.port {
            Some(port) => port.actor.kill(),
            None => self.task.abort(),
        }
    }
}

async fn live<T: Send + 'static>(region: Arc<Shared<T>>, entity: Entity) {
    let (id, key) = (entity.id, entity.key.clone());
    let spawned = AssertUnwindSafe(async { region.factory.spawn(entity).await });
    let spawned = spawned.catch_unwind().await;
    match spawned.unwrap_or_else(|_| Err("the factory panicked".into())) {
        Ok((actor, ended)) => {
            let port = Arc::new(Port {
                region: region.clone(),
                id,
                actor,
                has_settled: AtomicBool::new(false),
                has_dropped: AtomicBool::new(false),
            });
            region.advance(|state, _| state.handle_started(port.clone()));
            let _ = ended.await;
            if port.has_dropped.load(Ordering::Relaxed) {
                region.report_failure(&key, "its entity ended without settling a message".into());
            }
        }
        Err(error) => region.report_failure(
            &key,
            format!("its entity did not start: {}", Chain(&*error)),
        ),
    }
    region.advance(|state, now| state.handle_exit(now, id, |n| region.failures.backoff(n)));
}

/// Where an entity's deliveries go, and where they report back.
pub(super) struct Port<T> {
    region: Arc<Shared<T>>,
    pub(super) id: Id,
    pub(super) actor: ActorCell,
    has_settled: AtomicBool,
    /// The last delivery that it saw came back without a word.
    has_dropped: AtomicBool,
}

impl<T: Send + 'static> Settle for Port<T> {
    fn settle(self: Arc<Self>, incoming: Incoming, verdict: Verdict) {
        let (region, id) = (&self.region, self.id);
        let is_first = !self.has_settled.swap(true, Ordering::Relaxed);
        let verdict = match verdict {
            // It was dropped with the mailbox of an actor that stopped itself. An actor's first delivery always
            // counts, or one that fails while keeping it in its state would never use up its attempts.
            Verdict::Retry(None)
                if !is_first && self.actor.get_status() >= ActorStatus::Draining =>
            {
                Verdict::Unseen
            }
            verdict => verdict,
        };
        if !matches!(verdict, Verdict::Unseen | Verdict::DeadLettered) {
            let is_dropped = matches!(verdict, Verdict::Retry(None));
            self.has_dropped.store(is_dropped, Ordering::Relaxed);
        }
        let (incoming, retry_at) = match region.failures.rule(incoming, verdict, &self) {
            None => return,
            Some((_, Ruling::Settle(outcome))) => {
                return region.advance(|state, now| state.handle_settled(now, id, outcome));
            }
            Some((incoming, Ruling::RetryAt(due))) => (incoming, Some(due)),
            Some((incoming, Ruling::PutBack)) => (incoming, None),
            // To stop the region would only pass the message on, to stop the next owner too.
            Some((incoming, Ruling::Stop(error))) => {
                region.report_failure(key_of(&incoming.message.body), error.to_string());
                (incoming, Some(deadline(RetryPolicy::LONGEST)))
            }
        };
        region.update(|state| state.handle_unsettled(id, incoming, retry_at));
    }
}

impl<T> Shared<T> {
    fn report_failure(&self, key: &[u8], error: String) {
        let key = key.to_vec();
        self.failures
            .reporter()
            .report([Event::EntityFailed { key, error }]);
    }
}
