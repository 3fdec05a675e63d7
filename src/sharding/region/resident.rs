//! One entity's actor, from the factory to its end.

use std::{panic::AssertUnwindSafe, sync::Arc};

use futures_util::FutureExt;
use tokio::task::AbortHandle;

use super::{port::Port, shared::SharedRegion};
use crate::{Event, error_text::Chain, sharding::Entity};

/// The region's hold on an entity.
pub(super) struct Resident<T> {
    task: AbortHandle,
    /// Set once the factory has returned.
    pub(super) port: Option<Arc<Port<T>>>,
}

impl<T: Send + 'static> Resident<T> {
    pub(super) fn start(region: &Arc<SharedRegion<T>>, entity: Entity) -> Self {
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

async fn live<T: Send + 'static>(region: Arc<SharedRegion<T>>, entity: Entity) {
    let (id, key) = (entity.id, entity.key.clone());
    let spawned = AssertUnwindSafe(async { region.factory.spawn(entity).await });
    let spawned = spawned.catch_unwind().await;
    match spawned.unwrap_or_else(|_| Err("the factory panicked".into())) {
        Ok((actor, ended)) => {
            let port = Arc::new(Port::new(region.clone(), id, actor));
            region.advance(|state, _| state.handle_started(port.clone()));
            let _ = ended.await;
            if port.has_dropped() {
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

impl<T> SharedRegion<T> {
    pub(super) fn report_failure(&self, key: &[u8], error: String) {
        let key = key.to_vec();
        self.failures
            .reporter()
            .report([Event::EntityFailed { key, error }]);
    }
}
