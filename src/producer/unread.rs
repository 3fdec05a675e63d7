//! Counts the replies that have arrived and are not read, so that an application that does not read slows its producer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use crate::protocol::wire::EncodedReply;

const MAX_UNREAD_BYTES: usize = 32 << 20;

/// One producer's count.
#[derive(Debug)]
pub(super) struct Unread {
    bytes: AtomicUsize,
    /// The futures that have been polled in vain, and those of them whose reply has come since.
    awaited: AtomicUsize,
    woken: AtomicUsize,
    controller: Waker,
}

impl Unread {
    pub(super) fn new(controller: Waker) -> Arc<Self> {
        Arc::new(Self {
            bytes: 0.into(),
            awaited: 0.into(),
            woken: 0.into(),
            controller,
        })
    }

    /// Then the producer accepts no message.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes.load(Relaxed) >= MAX_UNREAD_BYTES
    }

    /// Then it takes no reply either, unless the application reads no other before one that is still to come.
    pub(super) fn refuses_replies(&self) -> bool {
        self.is_full() && (self.awaited.load(Relaxed) == 0 || self.woken.load(Relaxed) > 0)
    }

    pub(super) fn begin_waiting(&self) {
        self.awaited.fetch_add(1, Relaxed);
    }

    pub(super) fn end_waiting(&self) {
        self.awaited.fetch_sub(1, Relaxed);
    }

    /// `wakes` says whether someone is told of it.
    pub(super) fn count(self: &Arc<Self>, reply: EncodedReply, wakes: bool) -> UnreadReply {
        self.bytes.fetch_add(reply.cost(), Relaxed);
        self.woken.fetch_add(wakes.into(), Relaxed);
        UnreadReply {
            reply,
            wakes,
            unread: self.clone(),
        }
    }
}

/// It counts until it is dropped.
#[derive(Debug)]
pub(super) struct UnreadReply {
    pub(super) reply: EncodedReply,
    wakes: bool,
    unread: Arc<Unread>,
}

impl Drop for UnreadReply {
    fn drop(&mut self) {
        let cost = self.reply.cost();
        self.unread.woken.fetch_sub(self.wakes.into(), Relaxed);
        let before = self.unread.bytes.fetch_sub(cost, Relaxed);
        if before >= MAX_UNREAD_BYTES && before - cost < MAX_UNREAD_BYTES {
            self.unread.controller.wake_by_ref();
        }
    }
}
