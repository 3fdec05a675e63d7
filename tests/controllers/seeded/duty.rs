//! A delivery or a call, so that one handler serves for both.

use ackline::{Delivery, ask::Call};

use crate::patterns::Answer;

pub trait Duty: std::ops::Deref<Target = u64> + Send + 'static {
    fn attempt(&self) -> u32;

    /// Confirms, or replies in the name of this run of the handler.
    fn finish(self, run: u32);

    fn fail(self);

    fn reject(self);
}

impl Duty for Delivery<u64> {
    fn attempt(&self) -> u32 {
        self.attempt()
    }

    fn finish(self, _: u32) {
        self.confirm();
    }

    fn fail(self) {
        self.fail("as planned");
    }

    fn reject(self) {
        self.reject("as planned");
    }
}

impl Duty for Call<u64, Answer> {
    fn attempt(&self) -> u32 {
        self.attempt()
    }

    fn finish(self, run: u32) {
        let number = *self;
        self.reply((number, run));
    }

    fn fail(self) {
        self.fail("as planned");
    }

    fn reject(self) {
        self.reject("as planned");
    }
}
