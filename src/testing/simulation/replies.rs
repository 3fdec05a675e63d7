//! Makes handlers' replies, and checks those that producers get against them.

use std::{collections::BTreeMap, sync::LazyLock, time::Instant};

use bytes::Bytes;
use fastrand::Rng;

use crate::{
    MessageId,
    codec::Shape,
    protocol::{
        Incoming,
        wire::{
            EncodedReply, ReplyKind,
            envelope::{ask_of, message_size},
        },
    },
};

/// What the producers take.
pub(super) const MAX_REPLY_SIZE: usize = 19_000;
/// What the handlers of a random world give at most.
const LONGEST: usize = 21_000;

/// Each reply is a stretch of this, so that making one costs nothing.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * LONGEST];
    Rng::with_seed(0).fill(&mut noise);
    noise.into()
});

/// What a world's requests and replies are like.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asking {
    /// Whether there are plain messages among the requests.
    pub(super) is_mixed: bool,
    /// Of every other request.
    pub(super) timeout_ms: Option<u64>,
    pub(super) reply_len: fn(&mut Rng) -> usize,
}

impl Asking {
    /// Two seeds in three have no requests. Replies of any length need `large_frames` to stay cheap.
    pub(super) fn of_seed(seed: u64, large_frames: bool) -> Option<Self> {
        let mut rng = Rng::with_seed(!seed);
        let lens: [fn(&mut Rng) -> usize; 4] = [
            |rng| rng.usize(..40),
            |rng| rng.usize(..300),
            |rng| sometimes(rng, 0..5000),
            |rng| sometimes(rng, 15_000..LONGEST),
        ];
        seed.is_multiple_of(3).then(|| Self {
            is_mixed: rng.u8(..3) > 0,
            timeout_ms: [None, Some(30), Some(800)][rng.usize(..3)],
            reply_len: lens[rng.usize(..3 + usize::from(large_frames))],
        })
    }

    /// Requests only, without deadlines.
    pub(super) fn always(reply_len: fn(&mut Rng) -> usize) -> Self {
        Self {
            is_mixed: false,
            timeout_ms: None,
            reply_len,
        }
    }

    pub(super) fn deadline_ms(&self, clock_ms: u64, rng: &mut Rng) -> Option<u64> {
        Some(clock_ms + self.timeout_ms.filter(|_| rng.bool())?)
    }
}

fn sometimes(rng: &mut Rng, lens: std::ops::Range<usize>) -> usize {
    let lens = if rng.u8(..8) == 0 { lens } else { 0..40 };
    rng.usize(lens)
}

#[derive(Default)]
struct Given {
    /// One for each run of the handler, as the producer is to see it.
    replies: Vec<EncodedReply>,
    has_arrived: bool,
}

#[derive(Default)]
pub(super) struct Replies {
    pub(super) asking: Option<Asking>,
    given: BTreeMap<MessageId, Given>,
}

impl Replies {
    /// What a handler settles the message with, if that is a request. `clock_ms` is the most that its producer's clock may
    /// be taken to read.
    pub(super) fn give(
        &mut self,
        now: Instant,
        incoming: &Incoming,
        clock_ms: u64,
        rng: &mut Rng,
    ) -> Result<Option<EncodedReply>, String> {
        let (Some(asking), Some(ask)) = (self.asking, ask_of(&incoming.message.body)) else {
            return Ok(None);
        };
        let id = incoming.id();
        let reply = if incoming.time_left(|| now).is_some_and(|it| it.is_zero()) {
            if ask.deadline_ms > Some(clock_ms) {
                return Err(format!(
                    "expired: {id} is skipped at {clock_ms}, with {ask:?}"
                ));
            }
            EncodedReply::new(ReplyKind::Expired, "")
        } else {
            let (start, len) = (rng.usize(..LONGEST), (asking.reply_len)(rng));
            let body = match len {
                ..=LONGEST => NOISE.slice(start..start + len),
                _ => vec![0; len].into(),
            };
            // None, a usual one, or one of more than the stream has places.
            let byte = [0, 1, rng.u8(..60)][rng.usize(..3)];
            EncodedReply {
                shape: (byte > 0).then(|| Shape::new(vec![byte; byte.into()].into())),
                ..EncodedReply::new(ReplyKind::Value, body)
            }
        };
        let expected = match message_size(reply.body.len()) {
            size if size > MAX_REPLY_SIZE => EncodedReply::too_large(size, MAX_REPLY_SIZE),
            _ => reply.clone(),
        };
        self.given.entry(id).or_default().replies.push(expected);
        Ok(Some(reply))
    }

    /// A request is settled as processed.
    pub(super) fn check(
        &mut self,
        id: MessageId,
        reply: Option<EncodedReply>,
    ) -> Result<(), String> {
        let reply =
            reply.ok_or_else(|| format!("unanswered: {id} is confirmed without a reply"))?;
        let given = self.given.entry(id).or_default();
        given.has_arrived = true;
        match given.replies.contains(&reply) {
            true => Ok(()),
            false => Err(format!("reply: no handler gave {id} the one that it got")),
        }
    }

    /// How many replies have been given and have yet to reach this producer.
    pub(super) fn outstanding(&self, epoch: u64) -> usize {
        let is_it = |(id, given): &(&MessageId, &Given)| id.epoch() == epoch && !given.has_arrived;
        self.given.iter().filter(is_it).count()
    }
}
