//! Lets the tasks that a step has woken send again before the next step.
//!
//! tokio runs the task that was woken last first. So the controller would run after each of their sends, and each message
//! would have a frame to itself.

/// A step is put off at most so often. tokio comes back to it after about sixty tasks.
const MAX_TURNS: u8 = 6;

#[derive(Debug, Default)]
pub(super) struct Woken {
    /// How many of them have not sent yet, and the number that the next message was to get when that was counted.
    expected: u64,
    next_nr: u64,
    turns: u8,
}

impl Woken {
    /// Call it as a step begins. Returns whether to put it off, as they are still sending.
    pub(super) fn are_sending(&mut self, next_nr: u64) -> bool {
        let sent = next_nr - std::mem::replace(&mut self.next_nr, next_nr);
        self.expected = if sent == 0 {
            0
        } else {
            self.expected.saturating_sub(sent)
        };
        let goes_on = self.expected > 1 && self.turns < MAX_TURNS;
        self.turns = if goes_on { self.turns + 1 } else { 0 };
        goes_on
    }

    /// Call it as a step ends. Returns whether the controller should let them run first.
    pub(super) fn add(&mut self, tasks: usize) -> bool {
        self.expected += tasks as u64;
        self.expected > 1
    }
}
