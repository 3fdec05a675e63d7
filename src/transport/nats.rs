//! A NATS connection whose slow-consumer events and denials go to whoever they are about.

use std::{
    fmt,
    pin::Pin,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use async_nats::{
    Client, ConnectError, ConnectOptions, Message, Request, RequestError, ServerAddr, Subject,
    SubscribeError, Subscriber, connection::State,
};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    time::{Sleep, sleep},
};

use super::{
    Denials, EventCallback, Overflows, denials::DenialRoutes, diagnosis::Diagnosis,
    events::EventRouter, matches, tls,
};
use crate::{Operation, PermissionDenied, Stuck, protocol::wire::Site};

/// The client gives its server's name only with a copy of all else that it knows, so that is asked for this seldom.
pub(super) const SITE_MAX_AGE: Duration = Duration::from_millis(200);

/// All that it takes to open a connection, kept so that a node can open more of the same kind.
#[derive(Clone)]
pub(crate) struct Dialer {
    pub(crate) servers: Vec<ServerAddr>,
    pub(crate) options: ConnectOptions,
    pub(crate) on_event: Option<EventCallback>,
    pub(crate) domain: Option<String>,
}

impl Dialer {
    pub(crate) async fn connect(self) -> Result<Connection, ConnectError> {
        let router = Arc::new(EventRouter::new(self.on_event.clone()));
        let (events, diagnosis) = (router.clone(), Diagnosis::new(self.clone()));
        let options = self.options.clone().event_callback(move |event| {
            let (event, later) = (tls::explain_event(event), events.clone());
            diagnosis.consider(&event, move |diagnosed| later.route(diagnosed));
            events.route(event);
            std::future::ready(())
        });
        let client = options.connect(self.servers.as_slice()).await;
        Ok(Connection(Arc::new(SharedClient {
            client: client.map_err(tls::explain_error)?,
            router,
            domain: self.domain.clone(),
            site: Mutex::default(),
            dialer: Some(self),
            runtime: Some(Handle::current()),
        })))
    }
}

#[derive(Clone)]
pub(crate) struct Connection(Arc<SharedClient>);

struct SharedClient {
    client: Client,
    router: Arc<EventRouter>,
    /// The JetStream domain to use in place of the connected server's.
    domain: Option<String>,
    site: Mutex<Option<(u32, Instant)>>,
    /// `None` for a borrowed client, whose events we cannot hear.
    dialer: Option<Dialer>,
    /// Where the client runs, unless it is borrowed.
    runtime: Option<Handle>,
}

impl Connection {
    pub(crate) fn borrowed(client: Client, domain: Option<String>) -> Self {
        Self(Arc::new(SharedClient {
            client,
            router: Arc::default(),
            domain,
            site: Mutex::default(),
            dialer: None,
            runtime: None,
        }))
    }

    pub(crate) fn client(&self) -> &Client {
        &self.0.client
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn is_connected(&self) -> bool {
        is_connected(self.client())
    }

    /// How often the client has connected.
    pub(crate) fn connects(&self) -> u64 {
        self.client().statistics().connects.load(Ordering::Relaxed)
    }

    pub(crate) fn domain(&self) -> Option<&str> {
        self.0.domain.as_deref()
    }

    pub(crate) fn site(&self) -> Site {
        let mut known = self.0.site.lock();
        known.take_if(|(_, at)| at.elapsed() >= SITE_MAX_AGE);
        let (id, _) = *known.get_or_insert_with(|| {
            let info = self.client().server_info();
            let name = info.cluster.unwrap_or(info.server_id);
            (crc32fast::hash(name.as_bytes()), Instant::now())
        });
        let max_payload = self.client().max_payload();
        Site { id, max_payload }
    }

    /// Why there is no server, if there is none.
    pub(crate) fn outage(&self) -> Option<Stuck> {
        (!self.is_connected()).then(|| match self.0.router.is_unauthorized() {
            true => Stuck::Unauthorized,
            false => Stuck::NoServer,
        })
    }

    /// Whether the server has refused any subscription since then because there were too many.
    pub(crate) fn has_hit_subscription_limit(&self, since: Instant) -> bool {
        self.0.router.last_limit().is_some_and(|at| at >= since)
    }

    /// A dialer for another connection like this one. `None` if this one is borrowed.
    pub(crate) fn dialer(&self) -> Option<Dialer> {
        self.0.dialer.clone()
    }

    /// A dialer for a connection like this one but for its pending limit. `None` if this one is borrowed.
    pub(crate) fn with_pending_limit(&self, messages: usize) -> Option<Dialer> {
        let mut dialer = self.dialer()?;
        dialer.options = dialer.options.subscription_capacity(messages);
        Some(dialer)
    }

    /// Routes the slow-consumer events of a subscription that async-nats made for itself.
    pub(crate) fn watch(&self, sid: u64) -> Overflows {
        self.0.router.overflows.watch(sid)
    }

    /// How many messages the client buffers for a subscription, which async-nats shows only in `Debug` output.
    pub(crate) fn pending_limit(&self) -> usize {
        const DEFAULT: usize = 65_536;
        let text = format!("{:?}", self.client());
        let rest = text.rsplit_once("subscription_capacity: ");
        let limit = rest.and_then(|(_, rest)| rest.split(',').next()?.parse().ok());
        limit.unwrap_or(DEFAULT)
    }

    /// Hears, from now on, of a refused publish to a subject that matches one of the patterns in `publish`, and of a
    /// refused or dropped subscription to exactly one of `subscribe`.
    pub(crate) fn denials(&self, publish: &[&str], subscribe: &[&str]) -> Denials {
        let (publish, subscribe) = (owned(publish), owned(subscribe));
        self.denials_if(move |denied| match denied.operation() {
            Operation::Publish => publish.iter().any(|p| matches(p, denied.subject())),
            Operation::Subscribe => subscribe.iter().any(|s| s == denied.subject()),
        })
    }

    /// Hears, from now on, of the denials that `concerns` picks.
    pub(crate) fn denials_if(
        &self,
        concerns: impl Fn(&PermissionDenied) -> bool + Send + Sync + 'static,
    ) -> Denials {
        self.denial_routes().watch(None, concerns)
    }

    /// A request that ends at once if the server refuses its subject or its inbox. The caller sets the time limit.
    ///
    /// It has an inbox of its own: the client's shared one is refused only once, and keeps an entry for each request
    /// that is never answered.
    pub(crate) async fn request(
        &self,
        subject: Subject,
        request: Request,
    ) -> Result<Result<Message, RequestError>, PermissionDenied> {
        let inbox = self.client().new_inbox();
        let denials = self.denials(&[&subject], &[&inbox]);
        let request = request.inbox(inbox).timeout(None);
        let reply = self.client().send_request(subject, request);
        denials.unless_denied(reply).await
    }

    /// A timer for a thread that may have no runtime. `None` for a borrowed client, which has no denial to wait out.
    pub(super) fn timer(&self, duration: Duration) -> Option<Pin<Box<Sleep>>> {
        let _entered = self.0.runtime.as_ref()?.enter();
        Some(Box::pin(sleep(duration)))
    }

    pub(super) fn denial_routes(&self) -> &DenialRoutes {
        &self.0.router.denials
    }

    pub(crate) async fn subscribe(
        &self,
        subject: Subject,
        group: Option<String>,
    ) -> Result<WatchedSubscriber, SubscribeError> {
        let subscriber = match group {
            Some(group) => self.client().queue_subscribe(subject, group).await?,
            None => self.client().subscribe(subject).await?,
        };
        Ok(WatchedSubscriber {
            // The client never gives out id 0, so a subscriber whose id we cannot read gets no signals.
            overflows: self.watch(sid(&subscriber).unwrap_or(0)),
            subscriber,
        })
    }
}

/// Leaves the dialer out: it holds the credentials.
impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("state", &self.client().connection_state())
            .finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(crate) struct WatchedSubscriber {
    pub(crate) subscriber: Subscriber,
    pub(crate) overflows: Overflows,
}

fn owned(subjects: &[&str]) -> Vec<String> {
    subjects.iter().map(|&subject| subject.into()).collect()
}

pub(super) fn is_connected(client: &Client) -> bool {
    client.connection_state() == State::Connected
}

/// async-nats names a slow subscription by its id, but shows that id only in `Debug` output.
fn sid(subscriber: &Subscriber) -> Option<u64> {
    let text = format!("{subscriber:?}");
    let (_, rest) = text.split_once("sid: ")?;
    rest.split(',').next()?.parse().ok()
}
