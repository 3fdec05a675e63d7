//! A subscription that never overflows.

use std::{cell::RefCell, collections::VecDeque, rc::Rc};

use bytes::Bytes;

use crate::protocol::recv::Backlog;

#[derive(Clone, Default)]
pub(super) struct Queue {
    pub(super) frames: Rc<RefCell<VecDeque<Bytes>>>,
    pub(super) fencing_token: Option<u64>,
}

impl Backlog for Queue {
    fn next_frame(&mut self) -> Option<Bytes> {
        self.frames.borrow_mut().pop_front()
    }

    fn take_overflows(&mut self) -> u64 {
        0
    }

    fn grant(&mut self, wanted: usize) -> usize {
        wanted
    }

    fn fencing_token(&self) -> Option<u64> {
        self.fencing_token
    }
}
