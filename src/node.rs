//! An application's link to NATS, shared by all of its flows.

use std::{
    any::{Any, TypeId},
    collections::HashMap,
    fmt,
    sync::Arc,
    time::Duration,
};

use async_nats::{Client, ConnectOptions, ServerAddr};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::{
    name::{InvalidName, Name},
    transport::{Budget, Bus, Connection, Dialer, EventCallback, Transport},
};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// A link to NATS, or to a bus in this process. Clones share it.
#[derive(Clone, Debug)]
pub struct Node(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    transport: Transport,
    prefix: Name,
    budget: Budget,
    closed: CancellationToken,
    extensions: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

impl Node {
    /// Connects to `servers`: one URL, or several joined by commas.
    pub async fn connect(servers: &str) -> Result<Self, ConnectError> {
        Self::builder().connect(servers).await
    }

    /// Shares a client that the application already has.
    ///
    /// Delivery is as safe as on a connection of the node's own, but the client's events go to its owner, so flows
    /// report no slow consumer and see an overflow only as a gap.
    pub fn from_client(client: Client) -> Self {
        Self::builder().from_client(client)
    }

    /// A node that needs no server. Its flows reach only the controllers on this node and its clones.
    pub fn in_process() -> Self {
        Self::builder().build(Transport::InProcess(Bus::default()))
    }

    /// Starts a node with settings: TLS, credentials, a prefix.
    pub fn builder() -> NodeBuilder {
        NodeBuilder {
            options: Self::default_options(),
            on_event: None,
            ping_interval: Duration::from_secs(2),
            prefix: Name::new("ackline").expect("the default prefix is valid"),
            receive_budget: 24 << 20,
        }
    }

    /// What a node connects with unless given [other options](NodeBuilder::options), and the best start for those: the
    /// client's defaults, but reconnecting at least twice a second.
    pub fn default_options() -> ConnectOptions {
        ConnectOptions::new().reconnect_delay_callback(reconnect_delay)
    }

    /// The NATS client, unless the node is in-process.
    pub fn client(&self) -> Option<&Client> {
        self.connection().map(Connection::client)
    }

    /// Stops everything that runs on this node, and writes out what it has published, for at most a second.
    ///
    /// Shut controllers down first to let them finish. The socket closes once the node's last user is dropped.
    pub async fn close(&self) {
        self.0.closed.cancel();
        if let Some(client) = self.client() {
            let _ = tokio::time::timeout(FLUSH_TIMEOUT, client.flush()).await;
        }
    }

    pub(crate) fn transport(&self) -> &Transport {
        &self.0.transport
    }

    pub(crate) fn connection(&self) -> Option<&Connection> {
        match &self.0.transport {
            Transport::Nats(connection) => Some(connection),
            Transport::InProcess(_) => None,
        }
    }

    pub(crate) fn prefix(&self) -> &Name {
        &self.0.prefix
    }

    pub(crate) fn budget(&self) -> &Budget {
        &self.0.budget
    }

    /// Cancelled by [`Node::close`].
    pub(crate) fn closed(&self) -> &CancellationToken {
        &self.0.closed
    }

    /// The node's one value of type `T`, so that a pattern can keep state here without the node knowing the pattern.
    pub(crate) fn extension<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        let mut extensions = self.0.extensions.lock();
        let entry = extensions.entry(TypeId::of::<T>());
        let value = entry.or_insert_with(|| Arc::new(T::default())).clone();
        value.downcast().expect("entries are keyed by their type")
    }
}

/// Tops out well below the liveness timeout, so that a consumer is back before a standby may take its place.
fn reconnect_delay(attempts: usize) -> Duration {
    let millis = attempts.saturating_sub(1).min(10) as u64 * 25;
    Duration::from_millis(millis + fastrand::u64(0..=millis))
}

/// Settings for a [`Node`].
#[must_use]
pub struct NodeBuilder {
    options: ConnectOptions,
    on_event: Option<EventCallback>,
    ping_interval: Duration,
    prefix: Name,
    receive_budget: usize,
}

impl NodeBuilder {
    /// Connects with these options: TLS, credentials, the pending limit (`subscription_capacity`) and so on.
    ///
    /// The node replaces two of them, which async-nats gives no way to read. Set those with
    /// [`on_connection_event`](Self::on_connection_event) and [`ping_interval`](Self::ping_interval).
    pub fn options(mut self, options: ConnectOptions) -> Self {
        self.options = options;
        self
    }

    /// Hears the connection's events, except slow-consumer events that belong to a flow or subscription of this crate.
    pub fn on_connection_event(
        mut self,
        callback: impl Fn(async_nats::Event) + Send + Sync + 'static,
    ) -> Self {
        self.on_event = Some(Arc::new(callback));
        self
    }

    /// How often a quiet connection is checked. A dead one is replaced after three intervals. Default: 2 s.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.ping_interval = interval;
        self
    }

    /// The start of every subject that the node's flows use. Only nodes with the same prefix meet. Default: `ackline`.
    pub fn prefix(mut self, prefix: &str) -> Result<Self, InvalidName> {
        self.prefix = Name::new(prefix)?;
        Ok(self)
    }

    /// How many bytes all consumers on this node may ask for together. Default: 24 MiB.
    ///
    /// Keep it under half of the server's `max_pending`, as a resend can put a window on the wire twice. Each
    /// connected producer may send 4 KiB beyond it, so none is ever starved.
    pub fn receive_budget(mut self, bytes: usize) -> Self {
        self.receive_budget = bytes;
        self
    }

    /// Connects to `servers`: one URL, or several joined by commas.
    pub async fn connect(self, servers: &str) -> Result<Node, ConnectError> {
        if self.ping_interval.is_zero() {
            return Err(ConnectError::ZeroPingInterval);
        }
        let servers = servers.split(',').map(|url| url.trim().parse());
        let servers: Vec<ServerAddr> = servers
            .collect::<Result<_, _>>()
            .map_err(ConnectError::InvalidUrl)?;
        let hosts = servers.iter().map(|s| format!("{}:{}", s.host(), s.port()));
        let hosts = hosts.collect::<Vec<_>>().join(", ");
        let dialer = Dialer {
            options: with_url_credentials(self.options.clone(), &servers)
                .ping_interval(self.ping_interval),
            on_event: self.on_event.clone(),
            servers,
        };
        match dialer.connect().await {
            Ok(connection) => Ok(self.build(Transport::Nats(connection))),
            Err(source) => Err(ConnectError::Nats { hosts, source }),
        }
    }

    /// Like [`Node::from_client`], with this builder's prefix and receive budget.
    #[allow(clippy::wrong_self_convention)]
    pub fn from_client(self, client: Client) -> Node {
        self.build(Transport::Nats(Connection::borrowed(client)))
    }

    fn build(self, transport: Transport) -> Node {
        Node(Arc::new(Inner {
            transport,
            prefix: self.prefix,
            budget: Budget::new(self.receive_budget),
            closed: CancellationToken::new(),
            extensions: Mutex::default(),
        }))
    }
}

impl fmt::Debug for NodeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeBuilder")
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}

/// Honours `nats://user:password@host` and `nats://token@host`, as other NATS clients do.
fn with_url_credentials(options: ConnectOptions, servers: &[ServerAddr]) -> ConnectOptions {
    let decode = |text| {
        let decoded = percent_encoding::percent_decode_str(text);
        decoded.decode_utf8_lossy().into_owned()
    };
    let credentials = servers
        .iter()
        .find_map(|server| Some((server.username()?, server.password())));
    match credentials {
        Some((user, Some(password))) => options.user_and_password(decode(user), decode(password)),
        Some((token, None)) => options.token(decode(token)),
        None => options,
    }
}

/// Why a [`Node`] could not connect. It never shows a credential.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// A server's URL does not parse.
    #[error(transparent)]
    InvalidUrl(std::io::Error),
    /// [`NodeBuilder::ping_interval`] is zero.
    #[error("ping_interval must not be zero")]
    ZeroPingInterval,
    /// No server could be reached, or none accepted us.
    #[error("cannot connect to NATS at {hosts}")]
    #[non_exhaustive]
    Nats {
        /// The hosts and ports that were tried.
        hosts: String,
        /// What the client reported.
        source: async_nats::ConnectError,
    },
}
