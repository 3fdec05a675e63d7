//! The task that accompanies one entity, from the factory to its end.

use std::{panic::AssertUnwindSafe, sync::Arc};

use futures_util::{
    FutureExt,
    future::{AbortRegistration, Abortable},
};
use ractor::{ActorCell, concurrency::JoinHandle};
use tokio::task;

use super::{Entities, Resident, SharedRegion, culprit};
use crate::{
    consumer::Occasion,
    controller::now,
    error_text::Chain,
    sharding::{Entity, entity::Factory, scheduler::Id},
};

pub(super) async fn live<T: Send + 'static>(
    region: Arc<SharedRegion<T>>,
    entity: Entity,
    abort: AbortRegistration,
) {
    let (id, key) = (entity.id, entity.key.clone());
    let spawned = spawn(&*region.courier.factory, entity, abort).await;
    let (_actor, error) = match spawned {
        Ok((actor, ended)) => {
            let mut unclaimed = Some(actor.clone());
            region.advance(Occasion::Room, |order| {
                order.handle_started(id, ended.id(), &mut unclaimed)
            });
            unclaimed.iter().for_each(ActorCell::kill);
            let _ = ended.await;
            // It outlives the lock below. A cast that raced with the end leaves its delivery for the last hold to drop.
            (Some(actor), None)
        }
        Err(error) => (None, Some(error)),
    };
    if error.is_some() {
        region.handle_failure(culprit(&key));
    }
    region.touch(|order| {
        let Some(has_dropped) = order.resident(id).map(Resident::handle_exit) else {
            return;
        };
        let dropped = || "its entity ended without settling a message".into();
        if let Some(error) = error.or(has_dropped.then(dropped)) {
            order.report_failure(&key, error);
        }
        (order.host.scheduler).handle_exit(now(), id, |failures| region.failures.backoff(failures));
    });
}

impl<T: Send + 'static> Entities<T> {
    /// Takes the actor, unless its key was cut off meanwhile.
    fn handle_started(&mut self, id: Id, task: task::Id, actor: &mut Option<ActorCell>) {
        if let Some(key) = self.host.scheduler.data_mut(id) {
            (key.entity.actor, key.entity.task) = (actor.take(), Some(task));
            self.host.scheduler.handle_started(now(), id);
        }
    }
}

/// Calls the application's factory. An error is worded for an event.
async fn spawn<T>(
    factory: &dyn Factory<T>,
    entity: Entity,
    abort: AbortRegistration,
) -> Result<(ActorCell, JoinHandle<()>), String> {
    let spawned = AssertUnwindSafe(async { factory.spawn(entity).await });
    let spawned = Abortable::new(spawned.catch_unwind(), abort).await;
    let spawned = spawned.unwrap_or_else(|_| Ok(Err("it took too long".into())));
    let spawned = spawned.unwrap_or_else(|_| Err("the factory panicked".into()));
    spawned.map_err(|error| format!("its entity did not start: {}", Chain(&*error)))
}
