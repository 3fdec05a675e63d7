//! What the state machines have to tell the world.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;

use super::{
    Clock, Message, Paths, ReplyMemory, SharedHeartbeats,
    send::Trials,
    wire::{Body, CircleProbe, EncodedReply, Frame, Outcome, RunId, SessionId, ShapeCache},
};
use crate::{event::Event, status::Status};

/// Sessionless frames beyond this are dropped, and the peer asks again. It is enough to answer for every shard at once.
const MAX_SESSIONLESS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Destination {
    /// The subscription in which one session's messages wait.
    Backlog(RunId, SessionId),
    /// The one that a consumer has for all its sessions with a producer that sends bundles.
    Bundles(RunId, RunId),
    /// Whoever serves this lane of the flow.
    Lane(u32),
    Producer(RunId),
    Consumer(RunId),
}

#[derive(Clone, Debug)]
pub(crate) struct Transmit {
    pub(crate) to: Destination,
    /// Or a bundle of frames.
    pub(crate) frame: Bytes,
}

/// How many records of its confirmations a durable producer has begun to write, and how many are in its store.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Checkpoints {
    pub(crate) begun: u64,
    pub(crate) stored: u64,
}

/// Filled by the machines, and emptied by their driver after every step.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub(crate) events: Vec<Event>,
    pub(crate) status: Status,
    /// The producer's messages that have met their end.
    pub(crate) settled: Vec<(Message, Outcome)>,
    /// The numbers of more that are processed: each range is of one train.
    pub(crate) confirmed: Vec<Range<u64>>,
    /// The replies to some of the `settled`, in the same order, by their requests' numbers.
    pub(crate) replies: Vec<(u64, EncodedReply)>,
    /// The producer's application is so far behind with reading replies that it takes no more.
    pub(crate) refuses_replies: bool,
    /// Each of the producer's sessions that carries replies holds a clone.
    pub(super) reply_readers: Option<Arc<()>>,
    /// The producer's, for deadlines.
    pub(crate) clock: Option<Clock>,
    pub(crate) checkpoints: Option<Checkpoints>,
    /// What a consumer keeps of its replies.
    pub(super) reply_memory: ReplyMemory,
    /// What has come for a region, with the lane of each.
    pub(crate) probes: Vec<(u32, CircleProbe)>,
    /// A consumer has taken this number from another copy of the producer's store.
    pub(crate) diverged_at: Option<u64>,
    pub(super) shapes: ShapeCache,
    /// The node's. Without them, each session sends and expects its own.
    pub(crate) heartbeats: Option<Arc<SharedHeartbeats>>,
    pub(crate) paths: Paths,
    /// Shared by all the lanes of a producer.
    pub(crate) trials: Trials,
    /// A producer's lanes that may send again because of what has happened on another. A route of many lanes wakes them.
    pub(crate) freed_lanes: Vec<u32>,
    /// What a consumer says of itself in each [request](super::wire::Request::is_unfit).
    pub(super) is_unfit: bool,
    /// Frames that belong to no session.
    pub(crate) sessionless: VecDeque<Transmit>,
    /// The last reply was to the last message of its frame.
    pub(crate) has_ended_frame: bool,
    /// Taking or settling has left something to send or to time.
    pub(crate) wants_poll: bool,
}

impl Output {
    /// Counts and drops what is no frame.
    pub(crate) fn decode(&mut self, bytes: &Bytes) -> Option<Frame> {
        let frame = Frame::decode(bytes);
        self.status.invalid_frames += u64::from(frame.is_err());
        frame.ok()
    }

    pub(super) fn send(&mut self, to: Destination, frame: &Frame) {
        if self.sessionless.len() < MAX_SESSIONLESS {
            let frame = frame.encode();
            self.sessionless.push_back(Transmit { to, frame });
        }
    }

    /// Tells a peer that a session is over.
    pub(super) fn send_closed(&mut self, to: Destination, session: SessionId, consumer: RunId) {
        let body = Body::Closed;
        self.send(
            to,
            &Frame {
                session,
                consumer,
                body,
            },
        );
    }

    /// A producer's answer to a frame of a session that it does not have.
    pub(crate) fn turn_away(&mut self, frame: &Frame) {
        if matches!(frame.body, Body::Request(_) | Body::Close(_)) {
            self.send_closed(
                Destination::Consumer(frame.consumer),
                frame.session,
                frame.consumer,
            );
        }
    }
}
