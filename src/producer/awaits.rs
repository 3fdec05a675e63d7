//! Which task awaits which entity's reply, in this process. A region knows its entities' tasks, and so can [`follow`] them.
//!
//! A [`CircleProbe`] goes from a waiting entity to the region of each key that it awaits, and on from there if that key's entity
//! waits too. Each region checks that the request is still unanswered. When a probe meets a request for the second time, its hops
//! are a circle. It then goes round to the victim, which is the same whoever started the probe.

use std::{
    collections::{HashMap, hash_map::Entry},
    future::poll_fn,
    pin::pin,
    sync::{Arc, LazyLock},
    task::{Poll, Waker},
};

use parking_lot::Mutex;
use slab::Slab;
use smallvec::SmallVec;
use tokio::task;

use super::{SendErrorKind, ask_error::circle, ledger::Promise, shared::SharedProducer};
use crate::{
    MessageId,
    protocol::wire::{CircleProbe, EncodedReply, Hop, MAX_HOPS},
};

/// How many of one task's requests a probe follows.
const MAX_FOLLOWED: usize = 1024;

/// It holds one entry for each request of a sharded flow whose reply, or room to send it, is being awaited.
static AWAITS: LazyLock<Mutex<HashMap<task::Id, Slab<AwaitedRequest>>>> =
    LazyLock::new(Mutex::default);

pub(super) type AwaitedKey = SmallVec<[u8; 24]>;

/// A producer, without its type.
trait Asking: Send + Sync {
    fn flow(&self) -> String;

    fn send_probe(&self, probe: CircleProbe);

    fn fail(&self, promise: &Promise, reply: EncodedReply);
}

impl<T: 'static> Asking for SharedProducer<T> {
    fn flow(&self) -> String {
        self.reporter.flow().to_string()
    }

    fn send_probe(&self, probe: CircleProbe) {
        self.update(|state| state.send_probe(probe));
    }

    fn fail(&self, promise: &Promise, reply: EncodedReply) {
        (promise.set_reply(reply, &self.unread).into_iter()).for_each(Waker::wake);
    }
}

#[derive(Clone)]
struct AwaitedRequest {
    id: MessageId,
    producer: Arc<dyn Asking>,
    promise: Arc<Promise>,
    key: AwaitedKey,
    /// Of the last probe, which need not come this way twice.
    nonce: u64,
}

/// An entry, removed on drop.
pub(super) struct Registration(task::Id, usize);

impl Registration {
    /// If the request is a circle's victim and no region can say so, `promise` is given that reply.
    pub(super) fn new<T: 'static>(
        (task, id): (task::Id, MessageId),
        producer: &Arc<SharedProducer<T>>,
        promise: &Arc<Promise>,
        key: &AwaitedKey,
    ) -> Self {
        let request = AwaitedRequest {
            id,
            producer: producer.clone(),
            promise: promise.clone(),
            key: key.clone(),
            nonce: 0,
        };
        let mut awaits = AWAITS.lock();
        let requests = awaits.entry(task).or_insert_with(|| Slab::with_capacity(1));
        Self(task, requests.insert(request))
    }

    pub(super) fn task(&self) -> task::Id {
        self.0
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut awaits = AWAITS.lock();
        if let Entry::Occupied(mut requests) = awaits.entry(self.0) {
            requests.get_mut().remove(self.1);
            if requests.get().is_empty() {
                requests.remove();
            }
        }
    }
}

/// Runs `sending`, unless its wait for demand turns out to close a circle. The key that it is for may be full for that very reason.
pub(super) async fn unless_circle<T: 'static, S>(
    sending: impl Future<Output = Result<S, SendErrorKind>>,
    producer: &Arc<SharedProducer<T>>,
    key: Option<&AwaitedKey>,
) -> Result<S, SendErrorKind> {
    let (mut sending, mut waiting) = (pin!(sending), None);
    poll_fn(|cx| {
        let sent = sending.as_mut().poll(cx);
        let (Poll::Pending, Some(key), Some(task)) = (&sent, key, task::try_id()) else {
            return sent;
        };
        let (promise, _) = waiting.get_or_insert_with(|| {
            let (promise, id) = (
                Arc::<Promise>::default(),
                MessageId::new(fastrand::u64(..), 0),
            );
            (
                promise.clone(),
                Registration::new((task, id), producer, &promise, key),
            )
        });
        match promise.poll_reply(cx) {
            Poll::Ready(Ok(Some(unread))) => {
                Poll::Ready(Err(SendErrorKind::Circle(circle(&unread.reply))))
            }
            _ => Poll::Pending,
        }
    })
    .await
}

pub(crate) fn is_empty() -> bool {
    AWAITS.lock().is_empty()
}

/// Sends the probe on to the keys that `task` awaits. Hold no lock.
pub(crate) fn follow(task: task::Id, probe: &CircleProbe) {
    let place_of = |id| probe.hops.iter().position(|hop| hop.id == id);
    let mut awaits = AWAITS.lock();
    let next = awaits
        .get_mut(&task)
        .into_iter()
        .flatten()
        .filter_map(|(_, request)| {
            let goes_on = match place_of(request.id) {
                Some(place) => place == 0 || !probe.is_circle,
                None if probe.is_circle || probe.hops.len() == MAX_HOPS => false,
                None => std::mem::replace(&mut request.nonce, probe.nonce) != probe.nonce,
            };
            goes_on.then(|| request.clone())
        });
    let next = Vec::from_iter(next.take(MAX_FOLLOWED));
    drop(awaits);

    for request in next {
        let id = request.id;
        let mut probe = probe.clone();
        let place = place_of(id);
        probe.is_circle = place.is_some();
        let earlier = place.and_then(|place| probe.hops.drain(..=place).next_back());
        let hop = earlier.unwrap_or_else(|| Hop {
            id,
            is_queued: false,
            flow: request.producer.flow(),
            key: Vec::new(),
        });
        let (is_queued, is_unsent) = (hop.is_queued, hop.is_unsent());
        probe.hops.push(hop);
        if probe.ends_at_victim() && !is_queued {
            // No region has it, or it is in its entity's mailbox, from where no region can take it back.
            (request.producer).fail(&request.promise, probe.reply(!is_unsent));
        } else if let Some(last) = probe.hops.last_mut() {
            last.key = request.key.to_vec();
            request.producer.send_probe(probe);
        }
    }
}
