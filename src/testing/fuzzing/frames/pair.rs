//! A producer and a consumer, with a script between them that loses, damages and forges frames.
//!
//! Whatever they are told, neither may panic, spin or exceed a limit, and the producer gets each message back once. A reply
//! comes only with its confirmation.

use std::{
    cell::RefCell,
    collections::{BTreeSet, VecDeque},
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{forged_replies, forgery};
use crate::{
    consumer::Dispatch,
    name::Name,
    protocol::{
        Checkpoints, Clock, History, MIN_WINDOW_BYTES, Message, Output, SharedHeartbeats, Start,
        Ticket, Timing, earliest,
        recv::{ALL_LANES, Backlog, Intake, Leaving, ReceiveSettings, Supply},
        send::{Binding, Failover, Identity, Route},
        wire::{
            Body, Frame, NodeId, Outcome, ReplyKind, RunId, SessionId,
            envelope::{ask_of, message_size},
            unbundle,
        },
    },
    testing::fuzzing::Script,
    work_pulling::{Pool, Prefetch},
};

const CONSUMER: RunId = RunId(2);
const MAX_MESSAGE_SIZE: usize = 6000;
const MAX_FRAMES: [usize; 2] = [1 << 20, 1 << 10];
/// Far more frames than any script has a reason for at one instant.
const SPINNING: usize = 100_000;

const PUSH: u8 = 0;
const DELIVER: u8 = 1;
const TAKE: u8 = 2;
const SETTLE: u8 = 3;
const WAIT: u8 = 4;
const LOSE: u8 = 5;
const DAMAGE: u8 = 6;
const FORGE: u8 = 7;
const RESIZE: u8 = 8;
const CLOSE_CONSUMER: u8 = 9;
const CLOSE_PRODUCER: u8 = 10;
// Each of these has five bytes at the top, so that the others keep their meaning in the inputs that have shown faults.
const ASK: u8 = 200;
const REPLY: u8 = 205;
const FORGE_ASKING: u8 = 210;
const TOGGLE_READING: u8 = 215;
const CHECKPOINT: u8 = 220;

/// Each pattern's usual course: a loss, a message in chunks, one that is too large, a dead letter and a close.
pub(super) fn seeds() -> Vec<Vec<u8>> {
    let talk = [DELIVER, 7, TAKE, DELIVER, 7, TAKE, DELIVER, 7];
    let steps: [&[u8]; 8] = [
        &[PUSH, 1],
        &[PUSH, 0, LOSE, PUSH, 2],
        &[SETTLE, 0, 0, PUSH, 150],
        &[SETTLE, 0, 1, PUSH, 250, WAIT, 4],
        &[FORGE, 0, 1, 0, 9, 7, 1, 9, 0, 0, 1, 0, 0],
        &[FORGE, 0, 3, 99, 0, 50, 0xe1, 0xe1, 1, 0, 3, 1, 5, 1, 0, 0],
        &[SETTLE, 0, 0, CLOSE_CONSUMER],
        &[PUSH, 1, WAIT, 12, CLOSE_PRODUCER],
    ];
    let course = steps.join(&talk[..]);
    let start = |pattern| [&[pattern, 8], &course[..], &talk].concat();
    (0..4).map(start).chain((0..8).map(asking_seed)).collect()
}

/// Replies in pieces and with a loss, one that is too large, a pause in reading, forgeries and a close.
fn asking_seed(kind: u8) -> Vec<u8> {
    let talk = [DELIVER, 7, TAKE, DELIVER, 7, TAKE, DELIVER, 7];
    let steps: [&[u8]; 11] = [
        &[kind, 8, RESIZE, 1, ASK, 0, 1],
        &[ASK, 50, 0, ASK, 0, 0, ASK, 0, 0],
        // A piece with a record, a credit, a request and a probe.
        &[
            FORGE_ASKING,
            0,
            3,
            0,
            0,
            0,
            1,
            1,
            0,
            5,
            1,
            3,
            0,
            0,
            1,
            1,
            9,
            0xe0,
            0xe1,
            1,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
        ],
        &[REPLY, 0, 0, 1, 1, 7, REPLY, 0, 0, 60, 0, LOSE],
        &[WAIT, 7, CHECKPOINT, CHECKPOINT, REPLY, 0, 0, 250, 0],
        &[TOGGLE_READING, WAIT, 7, ASK, 0, 0],
        &[
            FORGE_ASKING,
            0,
            2,
            9,
            9,
            0xe1,
            1,
            99,
            0,
            0,
            0,
            0,
            100,
            0xe1,
            0,
        ],
        &[
            FORGE_ASKING,
            0,
            1,
            0,
            0,
            0xe0,
            0,
            99,
            0,
            0,
            6,
            1,
            6,
            0,
            0,
            0,
            0,
            50,
            0,
            0,
            0,
            0,
            0,
            0,
        ],
        &[FORGE_ASKING, 0, 7, 1, 0, 1, 1, 1, 1, 3],
        &[TOGGLE_READING, REPLY, 0, 1, 0, 0, CLOSE_CONSUMER],
        &[WAIT, 12, CLOSE_PRODUCER],
    ];
    steps.join(&talk[..])
}

/// The data frames of all sessions. Each receiver ignores those that are not its own.
#[derive(Clone, Debug, Default)]
struct Waiting(Rc<RefCell<VecDeque<Bytes>>>);

impl Backlog for Waiting {
    fn next_frame(&mut self) -> Option<Bytes> {
        self.0.borrow_mut().pop_front()
    }

    fn take_overflows(&mut self) -> u64 {
        let mut frames = self.0.borrow_mut();
        let overflows = frames.len().saturating_sub(8);
        frames.truncate(8);
        overflows as u64
    }

    fn grant(&mut self, wanted: usize) -> usize {
        wanted
    }
}

pub(super) struct Pair {
    now: Instant,
    max_frame: usize,
    route: Box<dyn Route>,
    out: Output,
    pushed: u64,
    unsettled: BTreeSet<u64>,
    closed: bool,
    intake: Intake<Waiting>,
    prefetch: Option<Prefetch>,
    waiting: Waiting,
    held: Vec<Ticket>,
    /// The session that was last spoken of.
    session: SessionId,
    in_flight: VecDeque<Bytes>,
    said: Vec<Bytes>,
}

impl Pair {
    /// Returns the frames that the two have sent.
    pub(super) fn run(mut script: Script) -> Vec<Bytes> {
        let mut pair = Self::new(&mut script);
        while script.has_more() {
            pair.act(&mut script);
            pair.come_to_rest();
        }
        pair.close_producer();
        assert_eq!(pair.unsettled, BTreeSet::new(), "these never came back");
        pair.said
    }

    fn new(script: &mut Script) -> Self {
        let (now, kind) = (Instant::now(), script.below(8));
        let (pattern, is_durable) = (kind % 4, kind >= 4);
        let (run, first_nr) = (RunId(1), 1);
        let identity = Arc::new(Identity {
            max_reply_size: MAX_MESSAGE_SIZE,
            bundles: pattern == 2,
            run,
            epoch: 1,
            producer_id: Name::new("p").unwrap(),
            timing: Timing::default(),
            history: is_durable.then(|| History(vec![Start { run, first_nr }])),
        });
        let settings = ReceiveSettings {
            window: 1 + script.below(32),
            window_bytes: MIN_WINDOW_BYTES * 2,
            max_message_size: MAX_MESSAGE_SIZE,
            resend_lost: pattern != 1,
            ordered: pattern != 3,
            max_sessions: 3,
            bundles: pattern == 2,
            ..ReceiveSettings::default()
        };
        let (mut out, mut intake) = (Output::default(), Intake::new(now, CONSUMER, settings));
        out.heartbeats = Some(SharedHeartbeats::new(NodeId(1)));
        out.clock = Some(Clock::new(now, Duration::ZERO));
        out.checkpoints = is_durable.then(Checkpoints::default);
        intake.out.heartbeats = out.heartbeats.clone();
        Self {
            now,
            max_frame: MAX_FRAMES[0],
            session: SessionId {
                producer: identity.run,
                lane: 0,
                number: 1,
            },
            route: match pattern {
                0 | 1 => Box::new(Binding::new(identity, 0, Failover::Cautious)),
                2 => Box::new(Binding::new(identity, 0, Failover::Immediate)),
                _ => Box::new(Pool::new(identity)),
            },
            out,
            pushed: 0,
            unsettled: BTreeSet::new(),
            closed: false,
            intake,
            prefetch: (!settings.ordered).then(Prefetch::default),
            waiting: Waiting::default(),
            held: Vec::new(),
            in_flight: VecDeque::new(),
            said: Vec::new(),
        }
    }

    fn act(&mut self, script: &mut Script) {
        let action = match script.byte() {
            byte @ ASK..=224 => byte - byte % 5,
            byte => byte % (CLOSE_PRODUCER + 1),
        };
        match action {
            ASK if !self.closed => self.push(forged_replies::request(script)),
            PUSH if !self.closed => self.push(forgery::payload(script)),
            DELIVER => {
                let count = self.in_flight.len().min(1 + script.below(8));
                for bytes in self.in_flight.drain(..count).collect::<Vec<_>>() {
                    self.deliver(&bytes);
                }
            }
            TAKE => self.take(),
            SETTLE | REPLY if !self.held.is_empty() => {
                let ticket = self.held.remove(script.below(self.held.len()));
                if let Some(prefetch) = &mut self.prefetch {
                    prefetch.handle_settled(self.now);
                }
                match action {
                    REPLY => self.intake.reply(ticket, forged_replies::reply(script)),
                    _ => self.intake.settle(ticket, forgery::outcome(script)),
                }
            }
            WAIT => self.now += Duration::from_millis(1 << script.below(24)),
            LOSE => drop(self.in_flight.pop_front()),
            DAMAGE => {
                if let Some(mut bytes) = self.in_flight.front().map(|bytes| bytes.to_vec()) {
                    let at = script.below(bytes.len());
                    bytes[at] = script.byte();
                    self.deliver(&bytes.into());
                }
            }
            FORGE | FORGE_ASKING => {
                let like = (self.session, CONSUMER);
                self.deliver(&forgery::forge(script, like, action == FORGE_ASKING));
            }
            TOGGLE_READING => self.out.refuses_replies ^= true,
            CHECKPOINT => match &mut self.out.checkpoints {
                Some(it) if it.stored < it.begun => it.stored += 1,
                Some(it) => it.begun += 1,
                None => {}
            },
            RESIZE => self.max_frame = MAX_FRAMES[script.below(MAX_FRAMES.len())],
            CLOSE_CONSUMER => self.intake.close(self.now, Leaving::Patiently, ALL_LANES),
            CLOSE_PRODUCER => self.close_producer(),
            _ => {}
        }
    }

    fn push(&mut self, body: Bytes) {
        if self.route.demand() > 0 || self.unsettled.len() < 4 {
            self.pushed += 1;
            self.unsettled.insert(self.pushed);
            self.route.push(Message::new(self.pushed, body));
        }
    }

    /// Both sides hear every frame, as a peer may send any kind to either.
    fn deliver(&mut self, bytes: &Bytes) {
        unbundle(bytes.clone()).for_each(|bytes| self.deliver_frame(&bytes));
    }

    fn deliver_frame(&mut self, bytes: &Bytes) {
        let Some(frame) = self.out.decode(bytes) else {
            return;
        };
        if let Body::Data(_) = frame.body {
            self.waiting.0.borrow_mut().push_back(bytes.clone());
            self.intake.wake_all();
        }
        self.route
            .handle_frame(self.now, frame.clone(), &mut self.out);
        let waiting = self.waiting.clone();
        self.intake
            .handle_frame(self.now, frame, |_, _| Some(waiting));
    }

    fn take(&mut self) {
        let incoming = match &mut self.prefetch {
            Some(prefetch) => prefetch.take(self.now, &mut self.intake, &|_| false),
            None => self.intake.take(&|_| false),
        };
        if let Some(incoming) = incoming {
            assert!(message_size(incoming.message.body.len()) <= MAX_MESSAGE_SIZE);
            let deadline_ms = ask_of(&incoming.message.body).and_then(|ask| ask.deadline_ms);
            assert!(incoming.time_left(|| self.now) <= deadline_ms.map(Duration::from_millis));
            self.held.push(incoming.ticket);
        }
    }

    fn close_producer(&mut self) {
        if !std::mem::replace(&mut self.closed, true) {
            let left = self.route.close(self.now, &mut self.out);
            self.book(left);
        }
    }

    fn book(&mut self, left: Vec<Message>) {
        let mut settled = self.out.settled.iter();
        for (message_nr, reply) in self.out.replies.drain(..) {
            let is_it = |it: &(Message, Outcome)| {
                (it.0.message_nr, it.1) == (message_nr, Outcome::Processed)
            };
            assert!(settled.any(is_it), "reply {message_nr} came alone");
            let limit = if reply.kind == ReplyKind::Value {
                MAX_MESSAGE_SIZE
            } else {
                16 << 10
            };
            assert!(message_size(reply.body.len()) <= limit);
        }
        let settled = self.out.settled.drain(..).map(|(message, _)| message);
        for Message { message_nr, .. } in settled.chain(left) {
            let is_first = self.unsettled.remove(&message_nr);
            assert!(is_first, "message {message_nr} came back twice");
        }
    }

    fn come_to_rest(&mut self) {
        let rests = (0..100).any(|_| self.step().is_none_or(|wake| wake > self.now));
        assert!(rests, "a timer stays due");
    }

    /// Does what the controllers do when they wake, and returns when they would wake next.
    fn step(&mut self) -> Option<Instant> {
        let (now, max_frame) = (self.now, self.max_frame);
        self.route.handle_time(now, &mut self.out);
        self.intake.handle_time(now, true);
        let steer = self.prefetch.as_mut().and_then(|prefetch| {
            prefetch.steer(now, &mut self.intake, &Dispatch::new(2, false, 1))
        });
        let before = self.said.len();
        while let Some(transmit) = (self.out.sessionless.pop_front())
            .or_else(|| self.route.poll_transmit(now, max_frame, &mut self.out))
            .or_else(|| self.intake.poll_transmit(now, max_frame))
        {
            let (len, to) = (transmit.frame.len(), transmit.to);
            assert!(
                len <= max_frame,
                "a frame of {len} bytes to {to:?} is too long"
            );
            assert!(self.said.len() - before < SPINNING, "frames never end");
            if let Ok(frame) = Frame::decode(&transmit.frame) {
                self.session = frame.session;
            }
            self.said.push(transmit.frame.clone());
            self.in_flight.push_back(transmit.frame);
        }
        self.book(Vec::new());
        earliest([self.route.next_wake(), self.intake.next_wake(), steer])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{MAX_WINDOW, wire::Data};

    fn play(script: &[u8]) -> Pair {
        let mut script = Script::new(script);
        let mut pair = Pair::new(&mut script);
        while script.has_more() {
            pair.act(&mut script);
            pair.come_to_rest();
        }
        pair
    }

    #[test]
    fn the_seeds_get_as_far_as_sending_replies() {
        for kind in 0..8 {
            let frames = play(&asking_seed(kind)).said.into_iter().flat_map(unbundle);
            let mut pieces = frames.filter_map(|bytes| match Frame::decode(&bytes).ok()?.body {
                Body::Request(request) => request.replies,
                _ => None,
            });
            assert!(pieces.any(|piece| !piece.bytes.is_empty()), "{kind}");
        }
    }

    /// A region that was never asked would keep it for good.
    #[test]
    fn a_probe_is_taken_only_in_a_session_with_requests() {
        let probes_after = |first: &[u8]| {
            let talk = [DELIVER, 7, DELIVER, 7, DELIVER, 7, TAKE];
            let script = [&[2, 8], first, &talk, &[FORGE_ASKING, 0, 7]].concat();
            play(&script).intake.out.probes.len()
        };
        assert_eq!([&[PUSH, 0][..], &[ASK, 0, 0]].map(probes_after), [0, 1]);
    }

    /// No script is long enough for this.
    #[test]
    fn a_producer_that_never_hears_its_refusals_loses_its_session() {
        let mut pair = play(&[0, 0, PUSH, 0, DELIVER, 7, DELIVER, 7, DELIVER, 7, TAKE]);
        let too_large = Message::new(2, vec![0; 2 * MAX_MESSAGE_SIZE].into());
        let count = MAX_WINDOW as u64;
        let sessions_after = |window| {
            let frame = Frame {
                session: pair.session,
                consumer: CONSUMER,
                body: Body::Data(Data {
                    first_seq_nr: 2 + window * count,
                    count,
                    ..Data::default()
                }),
            };
            let mut packer = frame.pack(0);
            (0..count).for_each(|_| packer.push(&too_large, 0..1, Default::default()));
            pair.waiting.0.borrow_mut().push_back(packer.finish());
            pair.intake.handle_arrival(pair.session);
            pair.intake.handle_time(pair.now, true);
            pair.take();
            pair.intake.handle_time(pair.now, true);
            pair.intake.receivers.len()
        };
        assert_eq!([0, 1, 2].map(sessions_after), [1, 1, 0]);
    }
}
