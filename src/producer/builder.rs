//! A producer's settings.

use std::{fmt, sync::Arc, time::Duration};

use super::{
    ProducerController,
    encoder::{Encoder, KeyOf},
    shared::Shared,
    state::State,
};
use crate::{
    Node, PointToPoint, SpawnError,
    codec::Codec,
    controller::{Bell, Link, Pattern, Setup, check, check_duration, common_settings, random},
    name::Name,
    protocol::{
        Binding, Failover, Identity, MAX_MESSAGE_SIZE, ReceiveSettings, Route, RunId, Timing,
    },
};

/// Settings for a [`ProducerController`]. `P` is the pattern, which may add settings of its own.
#[must_use]
pub struct ProducerBuilder<T, P = PointToPoint> {
    pub(crate) setup: Setup,
    pub(crate) pattern: P,
    pub(crate) key: Option<KeyOf<T>>,
    codec: Arc<dyn Codec<T>>,
    producer_id: Option<String>,
    timing: Timing,
    max_message_size: usize,
}

impl<T: Send + 'static, P> ProducerBuilder<T, P> {
    pub(crate) fn new(node: &Node, name: &str, codec: impl Codec<T>, pattern: P) -> Self {
        Self {
            setup: Setup::new(node, name),
            pattern,
            key: None,
            codec: Arc::new(codec),
            producer_id: None,
            timing: Timing::default(),
            max_message_size: ReceiveSettings::default().max_message_size,
        }
    }

    /// The name that consumers see on deliveries and in events. It need not be unique. Default: a random one.
    pub fn producer_id(mut self, id: &str) -> Self {
        self.producer_id = Some(id.to_owned());
        self
    }

    /// The longest that the producer is silent while something is unconfirmed. Default: 100 ms.
    ///
    /// A lost last message is repaired within this and a round trip. Keep it under a third of the consumers'
    /// liveness timeout. With nothing unconfirmed, heartbeats back off to one every 5 s.
    pub fn heartbeat_interval(mut self, interval: Duration) -> Self {
        self.timing.heartbeat_interval = interval;
        self
    }

    /// How long a consumer may leave heartbeats unanswered before it counts as lost. Default: 3 s.
    pub fn liveness_timeout(mut self, timeout: Duration) -> Self {
        self.timing.liveness_timeout = timeout;
        self
    }

    /// The size of the largest message, encoded and with its headers. Default: 64 MiB; at most 1 GiB.
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        self.max_message_size = bytes;
        self
    }

    common_settings!();

    /// Spawns the controller on the route that `route` makes.
    pub(crate) async fn launch<R: Route>(
        self,
        pattern: Pattern,
        route: impl FnOnce(Arc<Identity>) -> R,
    ) -> Result<ProducerController<T>, SpawnError> {
        let Timing {
            heartbeat_interval,
            liveness_timeout,
        } = self.timing;
        check_duration(heartbeat_interval, "heartbeat_interval")?;
        check_duration(liveness_timeout, "liveness_timeout")?;
        let outlasts_heartbeats = liveness_timeout >= heartbeat_interval * 3;
        check(
            outlasts_heartbeats,
            "liveness_timeout",
            "be at least three heartbeat intervals",
        )?;
        check(
            self.max_message_size <= MAX_MESSAGE_SIZE,
            "max_message_size",
            "be at most 1 GiB",
        )?;

        let run = RunId(random());
        let identity = Arc::new(Identity {
            run,
            epoch: random(),
            producer_id: Name::new(&self.producer_id.unwrap_or_else(|| run.to_string()))?,
            timing: self.timing,
        });
        let reporter = self.setup.reporter(Some(identity.producer_id.clone()))?;
        let bell = Arc::<Bell>::default();
        let link = Link::new(&self.setup.node, reporter.flow(), pattern, bell.waker());
        let state = State::new(&identity, link, Box::new(route(identity.clone())));
        let encoder = Encoder::new(self.codec, self.key, self.max_message_size);
        let shared = Arc::new(Shared::new(
            state,
            encoder,
            identity.epoch,
            reporter,
            bell.clone(),
        ));
        let actor = self.setup.spawn(bell, shared.clone()).await?;
        Ok(ProducerController { shared, actor })
    }
}

impl<T: Send + 'static> ProducerBuilder<T, PointToPoint> {
    /// Checks the settings and starts the controller. It waits neither for the server nor for a consumer.
    pub async fn spawn(self) -> Result<ProducerController<T>, SpawnError> {
        let route = |identity| Binding::new(identity, 0, Failover::Cautious);
        self.launch(Pattern::PointToPoint, route).await
    }
}

impl<T, P> fmt::Debug for ProducerBuilder<T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProducerBuilder")
            .field("flow", &self.setup.flow)
            .finish_non_exhaustive()
    }
}
