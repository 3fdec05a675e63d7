//! A controller's subjects, and its means to publish and subscribe.

mod subjects;

use std::{sync::Arc, task::Waker, time::Duration};

use bytes::Bytes;

use crate::{
    Node, PermissionDenied, Role,
    name::Name,
    node::Watchdog,
    protocol::{Destination, MAX_WINDOW, Output, Transmit, wire::unbundle},
    transport::{Denials, Publisher, Subscription, Transport},
};
use subjects::{SubjectKind, Subjects};

/// After this many messages from a control subscription, other tasks get a turn.
const MESSAGES_PER_TURN: usize = 256;

/// Flows of different patterns do not meet, even under one name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pattern {
    PointToPoint,
    WorkPulling,
    Sharding,
}

impl Pattern {
    pub(crate) fn of(role: Role) -> Option<Self> {
        match role {
            Role::Producer | Role::Consumer => Some(Self::PointToPoint),
            Role::WorkProducer | Role::Worker => Some(Self::WorkPulling),
            Role::ShardedProducer | Role::Region => Some(Self::Sharding),
            Role::Source => None,
        }
    }
}

/// What a link uses while its controller is [kept alive](crate::node::Enrolled::keep_alive).
struct Diversion {
    transport: Transport,
    control: Subscription,
    publisher: Publisher,
}

pub(crate) struct Link {
    node: Node,
    subjects: Arc<Subjects>,
    publisher: Publisher,
    diversion: Option<Box<Diversion>>,
    watchdog: Arc<Watchdog>,
    denials: Denials,
    waker: Waker,
}

impl Link {
    pub(crate) fn new(node: &Node, flow: &Name, pattern: Pattern, waker: Waker) -> Self {
        let subjects = Arc::new(Subjects::new(node.prefix(), flow, pattern));
        let (transport, used) = (node.transport(), subjects.clone());
        Self {
            node: node.clone(),
            subjects,
            publisher: transport.publisher(),
            diversion: None,
            watchdog: node.watchdog(),
            denials: transport.denials_where(flow.as_str(), move |denied| used.include(denied)),
            waker,
        }
    }

    /// The first refusal, since the last call, of a subject that this link uses. The waker hears of the next one.
    ///
    /// While a permission is missing, each frame that needs it brings another, and so does a subscription that needs
    /// it, at least once a second.
    pub(crate) fn take_denial(&self) -> Option<PermissionDenied> {
        self.denials.take(&self.waker)
    }

    /// Changes whenever the server may have dropped one of the link's subscriptions, which must then be polled.
    pub(crate) fn doubts(&self) -> u32 {
        self.denials.doubt_count()
    }

    pub(crate) fn was_limited_within(&self, time: Duration) -> bool {
        self.denials.was_limited_within(time)
    }

    pub(crate) fn node(&self) -> &Node {
        &self.node
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    /// A point-to-point `Open` is for one consumer of each site. With one group for all sites, a server would never look
    /// past its own member, even a frozen one. Every worker is called, and a shard has one owner, so those need no group.
    pub(crate) fn has_queue_group(&self) -> bool {
        self.subjects.pattern == Pattern::PointToPoint
    }

    pub(crate) fn subscribe(&self, destination: Destination) -> Subscription {
        let is_grouped = matches!(destination, Destination::Lane(_)) && self.has_queue_group();
        let site = || self.node.transport().site().map_or(0, |site| site.id);
        self.subjects.note_subscription(destination);
        self.node.transport().subscribe_watched(
            self.subjects.of(destination),
            is_grouped.then(|| format!("ackline-{:08x}", site())),
            self.denials.clone(),
        )
    }

    /// Publishes on `spare` until [`restore`](Self::restore), and returns the frames for `control` that have come there.
    pub(crate) fn divert(
        &mut self,
        spare: &Transport,
        control: Destination,
    ) -> impl Iterator<Item = Bytes> + use<> {
        self.diversion.take_if(|it| !it.transport.is_same(spare));
        let diversion = self.diversion.get_or_insert_with(|| {
            Box::new(Diversion {
                transport: spare.clone(),
                control: spare.subscribe(self.subjects.of(control), None),
                publisher: spare.publisher(),
            })
        });
        let waiting = std::iter::from_fn(|| diversion.control.try_next(Waker::noop()));
        Vec::from_iter(waiting.take(MAX_WINDOW))
            .into_iter()
            .flat_map(unbundle)
    }

    /// Call it in each ordinary step. Those go on while only the client's task is held up, and so does the diversion.
    #[inline]
    pub(crate) fn restore(&mut self) {
        (self.diversion).take_if(|_| self.watchdog.blocked_for().is_none());
    }

    /// Publishes what `next` yields, given the size that a frame may have, for as long as the client has room.
    pub(crate) fn transmit(&mut self, mut next: impl FnMut(usize) -> Option<Transmit>) {
        let max_frame = self.node.transport().max_payload();
        let mut noted = None;
        let diverted = self.diversion.as_mut().map(|it| &mut it.publisher);
        diverted
            .unwrap_or(&mut self.publisher)
            .publish_all(&self.waker, || {
                let Transmit { to, frame } = next(max_frame)?;
                let kind = SubjectKind::of(to);
                if noted.replace(kind) != Some(kind) {
                    self.subjects.note_publish(kind);
                }
                Some((self.subjects.of(to), frame))
            });
    }
}

/// The frames that wait in a control subscription, up to a turn's worth.
pub(crate) fn receive(
    subscription: &mut Subscription,
    waker: &Waker,
    out: &mut Output,
) -> impl Iterator<Item = Bytes> + use<> {
    out.status.slow_consumer_signals += subscription.take_overflows(waker);
    let waiting = std::iter::from_fn(|| subscription.try_next(waker));
    let messages = Vec::from_iter(waiting.take(MESSAGES_PER_TURN));
    if messages.len() == MESSAGES_PER_TURN {
        waker.wake_by_ref();
    }
    messages.into_iter().flat_map(unbundle)
}
