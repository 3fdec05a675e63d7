//! A controller's subjects, and its means to publish and subscribe.

use std::task::Waker;

use async_nats::Subject;

use crate::{
    Node,
    name::Name,
    protocol::{Destination, Frame, Output, Transmit},
    transport::{Publisher, Subscription},
};

/// After this many control frames, other tasks get a turn.
const FRAMES_PER_TURN: usize = 256;

/// Flows of different patterns do not meet, even under one name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pattern {
    PointToPoint,
    WorkPulling,
    Sharding,
}

struct Subjects {
    prefix: Name,
    flow: Name,
    pattern: Pattern,
}

impl Subjects {
    /// Nothing in a subject is text from a frame, so no frame can send us outside the prefix.
    fn of(&self, destination: Destination) -> Subject {
        let Self {
            prefix,
            flow,
            pattern,
        } = self;
        Subject::from(match (destination, pattern) {
            (Destination::Lane(_), Pattern::PointToPoint) => format!("{prefix}.open.flow.{flow}"),
            (Destination::Lane(_), Pattern::WorkPulling) => format!("{prefix}.open.work.{flow}"),
            (Destination::Lane(shard), Pattern::Sharding) => {
                format!("{prefix}.open.shard-{shard}.{flow}")
            }
            (Destination::Producer(run), _) => format!("{prefix}.producer.{run}.{flow}"),
            (Destination::Consumer(run), _) => format!("{prefix}.consumer.{run}.{flow}"),
            (Destination::Backlog(run, session), _) => {
                let (producer, lane, number) = (session.producer, session.lane, session.number);
                format!("{prefix}.data.{run}-{producer}-{lane}-{number}.{flow}")
            }
        })
    }
}

pub(crate) struct Link {
    node: Node,
    subjects: Subjects,
    publisher: Publisher,
    waker: Waker,
}

impl Link {
    pub(crate) fn new(node: &Node, flow: &Name, pattern: Pattern, waker: Waker) -> Self {
        let (prefix, flow) = (node.prefix().clone(), flow.clone());
        Self {
            node: node.clone(),
            subjects: Subjects {
                prefix,
                flow,
                pattern,
            },
            publisher: node.transport().publisher(),
            waker,
        }
    }

    pub(crate) fn node(&self) -> &Node {
        &self.node
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    pub(crate) fn subscribe(&self, destination: Destination) -> Subscription {
        // An `Open` is for one consumer, except in work pulling, where it is for all.
        let grouped = matches!(destination, Destination::Lane(_))
            && self.subjects.pattern != Pattern::WorkPulling;
        let subject = self.subjects.of(destination);
        self.node
            .transport()
            .subscribe(subject, grouped.then_some("ackline"))
    }

    /// The frames that wait in a control subscription, up to a turn's worth.
    pub(crate) fn receive(&self, subscription: &mut Subscription, out: &mut Output) -> Vec<Frame> {
        out.status.slow_consumer_signals += subscription.take_overflows(&self.waker);
        let mut frames = Vec::new();
        for _ in 0..FRAMES_PER_TURN {
            match subscription.try_next(&self.waker) {
                Some(bytes) => frames.extend(out.decode(&bytes)),
                None => return frames,
            }
        }
        self.waker.wake_by_ref();
        frames
    }

    /// Publishes what `next` yields, given the size that a frame may have, for as long as the client has room.
    pub(crate) fn transmit(&mut self, mut next: impl FnMut(usize) -> Option<Transmit>) {
        let max_frame = self.node.transport().max_payload();
        self.publisher.publish_all(&self.waker, || {
            next(max_frame).map(|transmit| (self.subjects.of(transmit.to), transmit.frame))
        });
    }
}
