//! The promises of the protocol, checked from outside the machines.

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use bytes::Bytes;

use crate::{
    MessageId,
    codec::Shape,
    protocol::{
        Clock, Incoming,
        recv::ReceiveSettings,
        wire::{Body, EncodedReply, Frame, Outcome, RunId, SessionId, envelope::ask_of},
    },
    testing::simulation::replies::Replies,
};

/// Runs of one shape, shapes that come back, and more of them than a session has places.
pub(super) fn shape_of(message_nr: u64) -> Option<Shape> {
    let byte = if message_nr % 8 < 3 {
        1
    } else {
        message_nr as u8 % 60
    };
    (byte > 0).then(|| Shape::new(vec![byte; byte.into()].into()))
}

pub(super) struct Checker {
    pub(super) violation: Option<String>,
    /// Each time that a handler has finished with a message.
    pub(super) handled: Vec<(Instant, RunId, MessageId, Outcome)>,
    settings: ReceiveSettings,
    duplicates_allowed: bool,
    pub(super) has_lost_a_worker: bool,
    pub(super) replies: Replies,
    /// The producers', by epoch.
    pub(super) clocks: HashMap<u64, Clock>,
    /// Confirmed in a session that ended before the store knew. The next one passes them by, which releases their replies.
    pub(super) passed_by: BTreeSet<MessageId>,
    /// How many replies each consumer has given. They free its window, and no ack says so.
    replied: HashMap<RunId, u64>,
    bodies: HashMap<MessageId, Bytes>,
    verdicts: HashMap<MessageId, Vec<(RunId, Outcome)>>,
    newest: HashMap<(RunId, u64), u64>,
    /// When a job that has failed so often is due.
    due: HashMap<(MessageId, u32), Instant>,
    /// The highest demand, and the numbers past the confirmed one that any ack has settled.
    sessions: HashMap<(RunId, SessionId), (u64, BTreeSet<u64>)>,
}

impl Checker {
    pub(super) fn new(settings: ReceiveSettings) -> Self {
        Self {
            violation: None,
            handled: Vec::new(),
            settings,
            duplicates_allowed: false,
            has_lost_a_worker: false,
            replies: Replies::default(),
            clocks: HashMap::new(),
            passed_by: BTreeSet::new(),
            replied: HashMap::new(),
            bodies: HashMap::new(),
            verdicts: HashMap::new(),
            newest: HashMap::new(),
            due: HashMap::new(),
            sessions: HashMap::new(),
        }
    }

    pub(super) fn require(&mut self, holds: bool, violation: impl FnOnce() -> String) {
        if !holds {
            self.violation.get_or_insert_with(violation);
        }
    }

    /// There has been a crash, or a failover that counts as one.
    pub(super) fn allow_duplicates(&mut self) {
        self.duplicates_allowed = true;
    }

    pub(super) fn handle_accepted(&mut self, id: MessageId, body: Bytes) {
        self.bodies.insert(id, body);
    }

    pub(super) fn handle_frame(&mut self, bytes: &Bytes, max_frame: usize) {
        self.require(bytes.len() <= max_frame, || {
            format!("a frame has {} bytes", bytes.len())
        });
        let frame = Frame::decode(bytes).unwrap();
        let (demand, beyond) = self
            .sessions
            .entry((frame.consumer, frame.session))
            .or_default();
        match frame.body {
            Body::Request(request) => {
                let is_asked = request.replies.is_some();
                let (ack, up_to) = (request.ack, request.demand.request_up_to_seq_nr);
                *demand = up_to.max(*demand);
                beyond.extend(
                    ack.beyond
                        .iter()
                        .chain(&ack.exceptions)
                        .flat_map(|span| span.0.clone()),
                );
                beyond.retain(|&seq_nr| seq_nr > ack.confirmed_seq_nr);
                let replied = request
                    .replies
                    .and_then(|_| self.replied.get(&frame.consumer));
                let settled = ack.confirmed_seq_nr + beyond.len() as u64 + replied.unwrap_or(&0);
                // An ack with many spans may have been cut to fit its frame.
                let most_spans = if is_asked { 3 } else { 4 };
                let is_whole = ack.beyond.len().max(ack.exceptions.len()) < most_spans;
                let fits = !is_whole || up_to <= settled + self.settings.window as u64;
                self.require(fits, || {
                    format!("window: asked up to {up_to} with {settled} settled")
                });
            }
            Body::Data(data) => {
                let (last, demand) = (data.first_seq_nr + data.count - 1, *demand);
                self.require(last <= demand, || {
                    format!("window: sent {last} with demand up to {demand}")
                });
            }
            _ => {}
        }
    }

    pub(super) fn handle_failed(&mut self, due: Instant, incoming: &Incoming) {
        // After a crash, one attempt may be made twice. Either delay may then be the one that the producer hears of.
        let attempt = (incoming.id(), incoming.message.attempts);
        let earliest = self.due.entry(attempt).or_insert(due);
        *earliest = due.min(*earliest);
    }

    pub(super) fn handle_started(&mut self, now: Instant, incoming: &Incoming) {
        let (id, attempts) = (incoming.id(), incoming.message.attempts);
        let is_early = self.due.get(&(id, attempts)).is_some_and(|&due| now < due);
        // A worker's death uses an attempt too, and a point-to-point consumer keeps its delays to itself.
        let is_excused = self.settings.ordered || self.has_lost_a_worker;
        self.require(!is_early || is_excused, || {
            format!("early: {id} ran before its delay was over")
        });
    }

    pub(super) fn handle_handled(
        &mut self,
        now: Instant,
        run: RunId,
        incoming: &Incoming,
        outcome: Outcome,
        in_order: bool,
    ) {
        let id = incoming.id();
        self.require(self.bodies.get(&id) == Some(&incoming.message.body), || {
            format!("{id} is not what was sent")
        });
        let shape = shape_of(id.seq_nr());
        self.require(
            !self.settings.reads_shapes || incoming.message.shape == shape,
            || format!("{id} has another's shape"),
        );
        let earlier = self.verdicts.entry(id).or_default();
        // Even after a crash elsewhere, one consumer of an ordered flow knows what it has done itself.
        let is_excused =
            |other: RunId| self.duplicates_allowed && (other != run || !self.settings.ordered);
        let is_new = earlier.iter().all(|&(other, _)| is_excused(other));
        earlier.push((run, outcome));
        self.require(is_new, || format!("duplicate: {id} was handled twice"));
        let before = self
            .newest
            .insert((run, id.epoch()), id.seq_nr())
            .unwrap_or(0);
        self.require(!in_order || before < id.seq_nr(), || {
            format!("order: {id} came after {before}")
        });
        self.handled.push((now, run, id, outcome));
    }

    /// What the handler replies, if the message is a request.
    pub(super) fn reply(
        &mut self,
        now: Instant,
        run: RunId,
        incoming: &Incoming,
        rng: &mut fastrand::Rng,
    ) -> Option<EncodedReply> {
        let clock_ms = self.clocks.get(&incoming.id().epoch())?.read(now);
        let reply = self.replies.give(now, incoming, clock_ms, rng);
        let reply = reply
            .map_err(|violation| self.require(false, || violation))
            .ok()??;
        *self.replied.entry(run).or_default() += 1;
        Some(reply)
    }

    pub(super) fn handle_answer(
        &mut self,
        id: MessageId,
        outcome: Outcome,
        reply: Option<EncodedReply>,
        was_restarted: bool,
    ) {
        if self.replies.asking.is_none()
            || outcome != Outcome::Processed
            || ask_of(&self.bodies[&id]).is_none()
        {
            return self.require(reply.is_none(), || format!("reply: {id} is due none"));
        }
        // What was lost or given up before a restart is a mere duplicate after it.
        let mut verdicts = self.verdicts.get(&id).into_iter().flatten();
        let may_have_none = was_restarted
            && (!self.settings.resend_lost
                || self.passed_by.contains(&id)
                || verdicts.any(|verdict| verdict.1 == Outcome::DeadLettered));
        if (reply.is_some() || !may_have_none)
            && let Err(violation) = self.replies.check(id, reply)
        {
            self.violation.get_or_insert(violation);
        }
    }

    pub(super) fn handle_settled(&mut self, id: MessageId, outcome: Outcome, was_restarted: bool) {
        let mut verdicts = self.verdicts.get(&id).into_iter().flatten();
        let is_true = match outcome {
            // A restarted producer has no receipts, and may replay what was settled in any way.
            Outcome::Processed if was_restarted => {
                verdicts.next().is_some() || !self.settings.resend_lost
            }
            Outcome::Processed | Outcome::DeadLettered => {
                verdicts.any(|verdict| verdict.1 == outcome)
            }
            Outcome::Lost => !self.settings.resend_lost,
            Outcome::TooLarge => self.bodies[&id].len() > self.settings.max_message_size + 1,
            Outcome::Returned { .. } | Outcome::NotUnderstood { .. } | Outcome::Delayed { .. } => {
                false
            }
        };
        self.require(is_true, || {
            format!("loss: {id} is falsely settled as {outcome:?}")
        });
    }
}
