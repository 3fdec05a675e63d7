//! The application that a seed stands for.

use std::time::Duration;

use crate::patterns::{ALL, Pattern, Start};

/// Longer than any handler that returns.
const HANDLER_TIMEOUT: Duration = Duration::from_secs(7);

/// What the handler does with a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Act {
    Confirm,
    ConfirmInWrap,
    /// From another task, after the handler has returned.
    ConfirmLate(Duration),
    /// The handler takes this long.
    Stall(Duration),
    ConfirmAndStop,
    ConfirmAndPanic,
    FailOnce,
    DropOnce,
    Panic,
    Reject,
    /// These three need a handler timeout.
    Hang,
    HangOnce,
    /// Another task keeps the delivery, and confirms it when it is too late.
    HangElsewhereOnce,
}

/// After a `pause`, a consumer says that it is not ready, and takes that back after `length`.
#[derive(Clone, Copy, Debug)]
pub struct Break {
    pub consumer: usize,
    pub pause: Duration,
    pub length: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Handler {
    Actor,
    Stream,
    BatchActor,
    BatchStream,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sender {
    Task,
    /// It offers a refused message on the next permit.
    Actor,
    /// The same, from inside `wrap`.
    Wrap,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub pattern: Pattern,
    pub sender: Sender,
    pub handler: Handler,
    pub consumers: usize,
    pub concurrency: usize,
    pub batch: usize,
    pub max_attempts: u32,
    pub keys: u64,
    pub key_window: usize,
    pub handler_timeout: Option<Duration>,
    pub starts: Vec<Start>,
    pub breaks: Vec<Break>,
    /// If set, the handlers reply, and each message whose number is a multiple of this is a request.
    pub ask_every: Option<u64>,
    /// For each message, by its number.
    pub acts: Vec<Act>,
}

impl Plan {
    pub fn new(seed: u64) -> Self {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let pattern = pick(rng, ALL);
        let is_sharded = pattern == Pattern::Sharding;
        let handlers = [
            Handler::Actor,
            Handler::Stream,
            Handler::BatchActor,
            Handler::BatchStream,
        ];
        let (count, unruly) = (pick(rng, [1, 3, 20, 150]), pick(rng, [0.05, 0.3, 1.0]));
        let act = |_| match rng.f64() < unruly {
            true => unruly_act(rng),
            false => Act::Confirm,
        };
        let mut plan = Self {
            acts: (0..count).map(act).collect(),
            pattern,
            sender: pick(rng, [Sender::Task, Sender::Actor, Sender::Wrap]),
            handler: if is_sharded {
                Handler::Actor
            } else {
                pick(rng, handlers)
            },
            consumers: if pattern == Pattern::WorkPulling {
                rng.usize(1..=3)
            } else {
                1
            },
            concurrency: if is_sharded {
                1
            } else {
                pick(rng, [1, 1, 3, 8])
            },
            batch: pick(rng, [1, 4, 50]),
            max_attempts: rng.u32(1..=3),
            keys: if is_sharded { pick(rng, [1, 5]) } else { 1 },
            key_window: pick(rng, [1, 256]),
            handler_timeout: None,
            starts: Vec::new(),
            breaks: Vec::new(),
            ask_every: None,
        };
        if is_sharded {
            plan.trouble_entities(rng);
        }
        let count = pick(rng, [0, 0, 1, 5]);
        let draw = |_| Break {
            consumer: rng.usize(..plan.consumers),
            pause: Duration::from_millis(pick(rng, [0, 1, 30, 1000])),
            length: Duration::from_millis(pick(rng, [0, 1, 500, 8000])),
        };
        plan.breaks = (0..count).map(draw).collect();
        plan.ask_every = pick(rng, [None, None, Some(1), Some(3)]);
        plan
    }

    pub fn is_request(&self, number: u64) -> bool {
        self.ask_every
            .is_some_and(|step| number.is_multiple_of(step))
    }

    fn trouble_entities(&mut self, rng: &mut fastrand::Rng) {
        let mut worst = Start::Fail;
        if rng.bool() {
            (self.handler_timeout, worst) = (Some(HANDLER_TIMEOUT), Start::Hang);
            for _ in 0..3 {
                let number = rng.usize(..self.acts.len());
                self.acts[number] = pick(rng, [Act::Hang, Act::HangOnce, Act::HangElsewhereOnce]);
            }
        }
        let count = pick(rng, [0, 2, 12]);
        let draw = |_| pick(rng, [Start::Succeed, Start::Fail, Start::Panic, worst]);
        self.starts = (0..count).map(draw).collect();
    }

    /// Whether messages of one key must reach the handler in order.
    pub fn is_ordered(&self) -> bool {
        self.pattern != Pattern::WorkPulling && self.concurrency == 1
    }
}

fn pick<T: Copy, const N: usize>(rng: &mut fastrand::Rng, options: [T; N]) -> T {
    options[rng.usize(..N)]
}

fn unruly_act(rng: &mut fastrand::Rng) -> Act {
    let time = Duration::from_millis(pick(rng, [1, 30, 1000, 5000]));
    pick(
        rng,
        [
            Act::ConfirmInWrap,
            Act::ConfirmInWrap,
            Act::ConfirmLate(time),
            Act::Stall(time),
            Act::ConfirmAndStop,
            Act::ConfirmAndPanic,
            Act::FailOnce,
            Act::DropOnce,
            Act::Panic,
            Act::Reject,
        ],
    )
}
