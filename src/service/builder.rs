//! Settings for a service.

use async_nats::service::{Config, ServiceExt};

use super::{Open, Service};
use crate::{
    Node,
    name::Name,
    subscription::{
        PendingLimit, Reporter, SubscribeError, SubscriptionError, check_group, opening, round_trip,
    },
};

/// Settings for a [`Service`].
#[derive(Debug)]
#[must_use]
pub struct ServiceBuilder {
    node: Node,
    config: Config,
    limit: PendingLimit,
}

impl ServiceBuilder {
    pub(super) fn new(node: &Node, name: &str, version: &str) -> Self {
        Self {
            node: node.clone(),
            config: Config {
                name: name.to_owned(),
                version: version.to_owned(),
                description: None,
                stats_handler: None,
                metadata: None,
                queue_group: None,
            },
            limit: PendingLimit::default(),
        }
    }

    /// A line for people, shown by `$SRV.INFO`.
    pub fn description(mut self, description: &str) -> Self {
        self.config.description = Some(description.to_owned());
        self
    }

    /// Adds an entry to what `$SRV.PING` and `$SRV.INFO` show.
    pub fn metadata(mut self, key: &str, value: &str) -> Self {
        let metadata = self.config.metadata.get_or_insert_default();
        metadata.insert(key.to_owned(), value.to_owned());
        self
    }

    /// The queue group in which instances of the service share requests. Default: `q`, as in other NATS clients.
    pub fn queue_group(mut self, group: &str) -> Self {
        self.config.queue_group = Some(group.to_owned());
        self
    }

    /// How many requests may wait at each endpoint. The callers of those beyond it time out.
    ///
    /// As [on a subscription](crate::subscription::SubscriptionBuilder::max_pending), it takes effect only together
    /// with [`on_error`](Self::on_error), and opens a connection, which the service's endpoints share.
    pub fn max_pending(mut self, requests: usize) -> Self {
        self.limit.max_pending = Some(requests);
        self
    }

    /// Hears the endpoints' errors, which are otherwise logged. Their subjects tell them apart. It must not block.
    pub fn on_error(mut self, hear: impl Fn(SubscriptionError) + Send + Sync + 'static) -> Self {
        self.limit.reporter = Reporter::new(hear);
        self
    }

    /// Starts the service, with no endpoints yet.
    pub async fn spawn(self) -> Result<Service, SubscribeError> {
        check_name("service name", &self.config.name)?;
        check_group(self.config.queue_group.as_deref())?;
        let node = self.node.clone();
        opening(&self.node, |shared| async move {
            let connection = self.limit.apply(&shared).await?;
            let client = connection.client().clone();
            let open = Open {
                native: client.add_service(self.config).await.map_err(refusal)?,
                connection,
                reporter: self.limit.reporter,
            };
            let service = Service::spawn(node, open).await;
            // If the caller gives up here, nobody could stop the service.
            let abandoned = service.state.ending.clone().drop_guard();
            round_trip(client).await;
            abandoned.disarm();
            Ok(service)
        })
        .await
    }
}

pub(super) fn check_name(setting: &'static str, name: &str) -> Result<(), SubscribeError> {
    if Name::new(name).is_ok() && !name.contains('.') {
        return Ok(());
    }
    let reason = "it must have 1 to 128 ASCII letters, digits, '-' and '_'";
    Err(SubscribeError::invalid(setting, reason))
}

/// All but the version has been checked by now.
fn refusal(error: async_nats::Error) -> SubscribeError {
    match error.is::<std::io::Error>() {
        true => SubscribeError::invalid("version", "it must be a semantic version, such as 1.0.0"),
        false => SubscribeError::NodeClosed,
    }
}
