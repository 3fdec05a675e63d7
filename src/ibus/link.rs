//! What both sides need of the connection: publishing that cannot hang, and noticing a reconnect.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_nats::{Client, Statistics, Subject};
use bytes::Bytes;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::allowance::Allowance;
use crate::{
    Node,
    inbox::Inboxes,
    subscription::{SetupError, check, peer_inboxes},
    transport::Connection,
};

/// How often a stream looks at its connection. A borrowed client has no events that we could wait for.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const RECONNECT_POLL: Duration = Duration::from_millis(20);

/// The settings that requester and service have in common.
#[derive(Debug)]
pub(super) struct LinkBuilder {
    pub(super) node: Node,
    pub(super) allowance: Allowance,
    pub(super) peer_inbox_prefixes: Vec<String>,
}

impl LinkBuilder {
    pub(super) fn new(node: &Node) -> Self {
        Self {
            node: node.clone(),
            allowance: Allowance::default(),
            peer_inbox_prefixes: Vec::new(),
        }
    }

    pub(super) fn build(&self) -> Result<Arc<Link>, SetupError> {
        let allowance = self.allowance;
        check(
            allowance.kbits_per_sec > 0,
            "allowed_kbits_per_sec",
            "be above zero",
        )?;
        check(!allowance.base.is_zero(), "base_allowance", "be above zero")?;
        let connection = self.node.connection().ok_or(SetupError::InProcess)?.clone();
        Ok(Arc::new(Link {
            statistics: connection.client().statistics(),
            inboxes: peer_inboxes(&self.node, &self.peer_inbox_prefixes)?,
            connection,
            closed: self.node.closed().clone(),
            allowance,
        }))
    }
}

/// The methods of a builder that has a [`LinkBuilder`] in its field `link`.
macro_rules! link_settings {
    () => {
        /// The slowest pace at which the requesting application may take elements. Default: 1,000.
        ///
        /// Its allowance for each is `length / (allowed_kbits_per_sec × 1000 / 8)` seconds plus the
        /// [`base_allowance`](Self::base_allowance). After that a requester ends its stream with
        /// [`SlowConsumer`](crate::ibus::StreamError::SlowConsumer). Half a second later, a service that has had no
        /// answer fails the send with [`TimedOut`](crate::ibus::SendError::TimedOut).
        pub fn allowed_kbits_per_sec(mut self, kbits_per_sec: u32) -> Self {
            self.link.allowance.kbits_per_sec = kbits_per_sec;
            self
        }

        /// The allowance for an element of any length, and how long a packet waits for a lost server. Default: 10 s.
        pub fn base_allowance(mut self, base: Duration) -> Self {
            self.link.allowance.base = base;
            self
        }

        /// Also talks to peers whose client has this custom inbox prefix. May be called more than once.
        ///
        /// Each side publishes to a subject that the other names, so it accepts only inboxes: subjects that start with
        /// such a prefix, `_INBOX.`, `_INBOX_`, `_R_.` or this node's own inbox prefix. A service logs and ignores any
        /// other request, and a requester ends the stream with an error.
        pub fn peer_inbox_prefix(mut self, prefix: &str) -> Self {
            self.link.peer_inbox_prefixes.push(prefix.to_owned());
            self
        }
    };
}
pub(super) use link_settings;

#[derive(Debug)]
pub(super) struct Link {
    pub(super) connection: Connection,
    pub(super) closed: CancellationToken,
    pub(super) allowance: Allowance,
    statistics: Arc<Statistics>,
    pub(super) inboxes: Inboxes,
}

/// One unbroken stretch of the connection. Within it, NATS keeps order and the socket loses nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Epoch(u64);

/// The client had no server, or no room, for as long as we would wait.
#[derive(Debug)]
pub(super) struct Unpublished;

impl Link {
    pub(super) fn client(&self) -> &Client {
        self.connection.client()
    }

    pub(super) fn epoch(&self) -> Epoch {
        Epoch(self.statistics.connects.load(Ordering::Relaxed))
    }

    pub(super) fn is_unbroken(&self, since: Epoch) -> bool {
        self.connection.is_connected() && self.epoch() == since
    }

    pub(super) async fn broken(&self, since: Epoch) {
        while self.is_unbroken(since) {
            sleep(CHECK_INTERVAL).await;
        }
    }

    pub(super) async fn connected(&self) -> Epoch {
        while !self.connection.is_connected() {
            sleep(RECONNECT_POLL).await;
        }
        self.epoch()
    }

    /// Waits up to the base allowance for a server. The client alone would queue the packet and call that success.
    pub(super) async fn publish(&self, to: &Subject, packet: Bytes) -> Result<(), Unpublished> {
        self.within_base_allowance(async {
            self.connected().await;
            self.client().publish(to.clone(), packet).await
        })
        .await
    }

    pub(super) async fn within_base_allowance<T, E>(
        &self,
        command: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Unpublished> {
        let outcome = timeout(self.allowance.base, command).await;
        outcome.ok().and_then(Result::ok).ok_or(Unpublished)
    }
}
