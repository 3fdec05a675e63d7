//! What the handlers saw, and the promises that it must keep.

use parking_lot::Mutex;

use super::{
    pending::End,
    plan::{Act, Handler, Plan},
};
use crate::patterns::Pattern;

#[derive(Clone, Copy, Default)]
struct Story {
    begun: u32,
    confirmed: u32,
    /// The most by which the library's count of attempts was above the handlers'.
    overcounted: u32,
}

pub struct Journal {
    pub plan: Plan,
    stories: Mutex<Vec<Story>>,
    /// The messages that were to be confirmed, as they reached their handlers.
    arrivals: Mutex<Vec<u64>>,
    /// The consumer that is not ready.
    pub resting: Mutex<Option<usize>>,
    disturbed: Mutex<Option<usize>>,
}

impl Journal {
    pub fn new(plan: Plan) -> Self {
        Self {
            stories: Mutex::new(vec![Story::default(); plan.acts.len()]),
            arrivals: Mutex::default(),
            resting: Mutex::default(),
            disturbed: Mutex::default(),
            plan,
        }
    }

    pub fn act(&self, number: u64) -> Act {
        self.plan.acts[number as usize]
    }

    /// A consumer has given out a delivery or a batch.
    pub fn hand_over(&self, consumer: usize) {
        if *self.resting.lock() == Some(consumer) {
            *self.disturbed.lock() = Some(consumer);
        }
    }

    /// Returns how often the message has been begun, with this time.
    pub fn begin(&self, number: u64, attempt: u32) -> u32 {
        let story = &mut self.stories.lock()[number as usize];
        story.begun += 1;
        story.overcounted = story.overcounted.max(attempt.saturating_sub(story.begun));
        story.begun
    }

    pub fn arrive(&self, number: u64) {
        self.arrivals.lock().push(number);
    }

    /// Returns how often the message has been begun.
    pub fn confirm(&self, number: u64) -> u32 {
        let story = &mut self.stories.lock()[number as usize];
        story.confirmed += 1;
        story.begun
    }

    pub fn check(&self, ends: &[End], dead: &[u64]) -> Result<(), String> {
        let plan = &self.plan;
        if let Some(consumer) = *self.disturbed.lock() {
            return Err(format!(
                "readiness: {consumer} delivered while it was not ready"
            ));
        }
        for (number, story) in self.stories.lock().iter().enumerate() {
            // Calls come all at once, so a drop singles none of them out. Each consumer may let one pass without an attempt.
            let may_go_free = plan.ask_every.is_some() && !self.is_single();
            let (is_dead, runs) = match plan.acts[number] {
                Act::DropOnce if may_go_free && story.begun == 2 => (false, 2),
                Act::Panic if may_go_free && story.begun > plan.max_attempts => (
                    true,
                    story.begun.min(plan.max_attempts + plan.consumers as u32),
                ),
                Act::Panic | Act::Hang => (true, plan.max_attempts),
                Act::Reject => (true, 1),
                Act::FailOnce | Act::DropOnce | Act::HangOnce | Act::HangElsewhereOnce => {
                    (plan.max_attempts == 1, plan.max_attempts.min(2))
                }
                _ => (false, 1),
            };
            // A region's count of attempts ends when it gives the shard up, as it does for each break.
            let starts_afresh = plan.pattern == Pattern::Sharding
                && matches!(plan.acts[number], Act::Panic | Act::Hang);
            let most = runs + u32::from(starts_afresh) * plan.breaks.len() as u32 * runs;
            let letters = dead.iter().filter(|&&dead| dead == number as u64).count();
            let Story {
                begun,
                confirmed,
                overcounted,
            } = *story;
            if overcounted > 0 || !(runs..=most).contains(&begun) || letters != usize::from(is_dead)
            {
                return Err(format!(
                    "attempts: {number} was begun {begun} times, charged {overcounted} more, and is {letters} dead letters"
                ));
            }
            let expected = match (is_dead, plan.is_request(number as u64)) {
                (true, _) => End::DeadLettered,
                (false, true) => End::Replied((number as u64, begun)),
                (false, false) => End::Confirmed,
            };
            let end = &ends[number];
            if confirmed != u32::from(!is_dead) || *end != expected {
                return Err(format!(
                    "loss: {number} was confirmed {confirmed} times, and ended as {end:?}, not {expected:?}"
                ));
            }
        }
        self.check_order()
    }

    fn is_single(&self) -> bool {
        matches!(self.plan.handler, Handler::Actor | Handler::Stream) || self.plan.batch == 1
    }

    fn check_order(&self) -> Result<(), String> {
        let plan = &self.plan;
        // In a batch, the handler itself may go on past a message that failed.
        let fails = |act: &Act| matches!(act, Act::FailOnce | Act::DropOnce);
        if !plan.is_ordered() || (!self.is_single() && plan.acts.iter().any(fails)) {
            return Ok(());
        }
        let arrivals = self.arrivals.lock();
        for key in 0..plan.keys {
            let own = Vec::from_iter(arrivals.iter().filter(|&number| number % plan.keys == key));
            if let Some(pair) = own.windows(2).find(|pair| pair[0] >= pair[1]) {
                return Err(format!("order: {} came after {}", pair[1], pair[0]));
            }
        }
        Ok(())
    }
}
