//! Which receipts wait for which messages.
//!
//! Entries ascend by message number, and each shares a [`Promise`] with its receipt. One whose receipt is gone is dropped in
//! passing. Call `open` for each send, and `settle`, `reply` or `confirm_train` once for each of its messages. `stop` resolves the rest.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, Waker},
};

use parking_lot::Mutex;

use super::unread::{Unread, UnreadReply};
use crate::protocol::{
    Message,
    wire::{EncodedReply, Outcome},
};

/// The worst that became of a receipt's messages, from bad to worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ReceiptFailure {
    DeadLettered,
    Lost,
    Stopped,
}

/// What a receipt and the ledger share.
#[derive(Debug, Default)]
pub(super) struct Promise {
    fate: Mutex<Fate>,
    /// Spares the drop of an ordinary receipt the lock.
    has_refusal: AtomicBool,
}

#[derive(Debug, Default)]
struct Fate {
    resolved: bool,
    failure: Option<ReceiptFailure>,
    too_large: Vec<Message>,
    reply: Option<UnreadReply>,
    is_read: bool,
    is_dropped: bool,
    waker: Option<Waker>,
}

impl Promise {
    pub(super) fn poll(&self, cx: &Context<'_>) -> Poll<(Option<ReceiptFailure>, Vec<Message>)> {
        let mut fate = self.fate.lock();
        if fate.resolved {
            fate.is_read = true;
            return Poll::Ready((fate.failure, fate.too_large.clone()));
        }
        fate.waker = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Like `poll`, for a request. `None` means that it was settled without a reply.
    pub(super) fn poll_reply(
        &self,
        cx: &Context<'_>,
    ) -> Poll<Result<Option<UnreadReply>, Option<ReceiptFailure>>> {
        let mut fate = self.fate.lock();
        if !fate.resolved && fate.reply.is_none() {
            fate.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        fate.is_read = true;
        Poll::Ready(match fate.reply.take() {
            None if fate.failure.is_some() || !fate.too_large.is_empty() => Err(fate.failure),
            reply => Ok(reply),
        })
    }

    /// Whether another consumer had a message before one refused it.
    pub(super) fn was_redelivered(&self) -> bool {
        (self.fate.lock().too_large.iter()).any(|it| it.marks.is_redelivered())
    }

    /// The first reply counts. Returns whom to wake.
    pub(super) fn set_reply(&self, reply: EncodedReply, unread: &Arc<Unread>) -> Option<Waker> {
        let mut fate = self.fate.lock();
        (!fate.is_dropped && !fate.is_read && fate.reply.is_none()).then_some(())?;
        fate.reply = Some(unread.count(reply, fate.waker.is_some()));
        fate.waker.take()
    }

    /// The ledger may hold the promise for a while yet, and must not hold a reply with it.
    pub(super) fn discard_reply(&self) {
        let mut fate = self.fate.lock();
        (fate.is_dropped, fate.reply, fate.waker) = (true, None, None);
    }

    /// The receipt is about to go. Returns whether a refused message would go with it.
    #[inline]
    pub(super) fn handle_drop(&self) -> bool {
        self.has_refusal.load(Ordering::Relaxed) && {
            let mut fate = self.fate.lock();
            fate.is_dropped = true;
            !fate.is_read
        }
    }

    fn resolve(&self, failure: Option<ReceiptFailure>) -> Option<Waker> {
        let mut fate = self.fate.lock();
        (fate.resolved, fate.failure) = (true, fate.failure.max(failure));
        fate.waker.take()
    }
}

#[derive(Debug)]
struct Awaited {
    message_nrs: Range<u64>,
    unsettled: u64,
    promise: Arc<Promise>,
    /// Its receipt has a message to hand back, and is not known to have done so.
    has_refusal: bool,
}

impl Awaited {
    fn is_needed(&self) -> bool {
        self.has_refusal || self.is_awaited()
    }

    fn is_awaited(&self) -> bool {
        self.unsettled > 0 && Arc::strong_count(&self.promise) > 1
    }
}

/// Holds at most twice as many entries as there have been receipts waiting at once.
#[derive(Debug, Default)]
pub(super) struct Ledger {
    entries: VecDeque<Awaited>,
    sweep_at: usize,
    /// The first message of each entry that has a refusal.
    refusals: Vec<u64>,
    /// To be woken once the lock is released, as they are likely to want it.
    pub(super) resolved: Vec<Waker>,
}

impl Ledger {
    #[inline]
    pub(super) fn open(&mut self, message_nrs: Range<u64>) -> Arc<Promise> {
        let unsettled = message_nrs.end - message_nrs.start;
        if unsettled == 0 {
            let promise = Promise::default();
            promise.resolve(None);
            return Arc::new(promise);
        }
        // Most senders drop each receipt at once, and then this allocates nothing.
        if let Some(last) = self.entries.back_mut().filter(|last| !last.has_refusal)
            && let Some(promise) = Arc::get_mut(&mut last.promise)
        {
            *promise = Promise::default();
            (last.message_nrs, last.unsettled) = (message_nrs, unsettled);
            return last.promise.clone();
        }
        if self.entries.len() >= self.sweep_at {
            self.entries.retain(Awaited::is_needed);
            self.sweep_at = self.entries.len() * 2 + 16;
        }
        let promise = Arc::<Promise>::default();
        self.entries.push_back(Awaited {
            message_nrs,
            unsettled,
            promise: promise.clone(),
            has_refusal: false,
        });
        promise
    }

    /// The place of the entry whose receipt waits for this message.
    #[inline]
    fn awaiting(&self, message_nr: u64) -> Option<usize> {
        let behind = (self.entries.back()?.message_nrs.start).checked_sub(message_nr);
        let guess =
            behind.and_then(|behind| (self.entries.len() - 1).checked_sub(behind.try_into().ok()?));
        let index = match self.entries.front() {
            Some(first) if message_nr < first.message_nrs.end => 0,
            // Where each message has a receipt, it is found without a search.
            _ if let Some(index) =
                guess.filter(|&it| self.entries[it].message_nrs.start == message_nr) =>
            {
                index
            }
            _ => (self.entries).partition_point(|entry| entry.message_nrs.end <= message_nr),
        };
        let entry = self.entries.get(index)?;
        (entry.message_nrs.contains(&message_nr) && entry.is_awaited()).then_some(index)
    }

    #[inline]
    fn count_down(&mut self, index: usize, settled: u64) {
        let entry = &mut self.entries[index];
        entry.unsettled -= settled;
        if entry.unsettled == 0 {
            self.resolved.extend(entry.promise.resolve(None));
            self.drop_needless();
        }
    }

    #[inline]
    fn drop_needless(&mut self) {
        while self.entries.pop_front_if(|it| !it.is_needed()).is_some() {}
    }

    /// A train is of one batch, and so has one receipt.
    pub(super) fn confirm_train(&mut self, message_nrs: Range<u64>) {
        if let Some(index) = self.awaiting(message_nrs.start) {
            self.count_down(index, message_nrs.end - message_nrs.start);
        }
    }

    /// Settles a request, which has an entry to itself.
    #[inline]
    pub(super) fn reply(&mut self, message_nr: u64, reply: EncodedReply, unread: &Arc<Unread>) {
        if let Some(index) = self.awaiting(message_nr) {
            let entry = &mut self.entries[index];
            entry.unsettled = 0;
            self.resolved.extend(entry.promise.set_reply(reply, unread));
            self.drop_needless();
        }
    }

    /// Returns whether a receipt was waiting for the message.
    #[inline]
    pub(super) fn settle(&mut self, message: &Message, outcome: Outcome) -> bool {
        let Some(index) = self.awaiting(message.message_nr) else {
            return false;
        };
        let entry = &mut self.entries[index];
        if outcome != Outcome::Processed {
            let mut fate = entry.promise.fate.lock();
            match outcome {
                Outcome::TooLarge => {
                    fate.too_large.push(message.clone());
                    entry.promise.has_refusal.store(true, Ordering::Relaxed);
                    if !std::mem::replace(&mut entry.has_refusal, true) {
                        self.refusals.push(entry.message_nrs.start);
                    }
                }
                Outcome::DeadLettered => {
                    fate.failure = fate.failure.max(Some(ReceiptFailure::DeadLettered))
                }
                _ => fate.failure = fate.failure.max(Some(ReceiptFailure::Lost)),
            }
        }
        self.count_down(index, 1);
        true
    }

    /// The refused messages whose receipts have since been dropped unread. Nobody else has them.
    pub(super) fn take_unclaimed(&mut self) -> Vec<Message> {
        let mut unclaimed = Vec::new();
        self.refusals.retain(|&first| {
            let index = (self.entries).partition_point(|entry| entry.message_nrs.start < first);
            let entry = &mut self.entries[index];
            // Counted before the lock, so that a receipt that is read and dropped meanwhile is seen as read.
            let is_alone = Arc::strong_count(&entry.promise) == 1;
            let mut fate = entry.promise.fate.lock();
            let is_dropped = is_alone || fate.is_dropped;
            if is_dropped && !fate.is_read {
                unclaimed.append(&mut fate.too_large);
            }
            entry.has_refusal = !is_dropped && !fate.is_read;
            entry.has_refusal
        });
        unclaimed
    }

    pub(super) fn stop(&mut self) {
        self.refusals.clear();
        for entry in std::mem::take(&mut self.entries)
            .iter()
            .filter(|entry| entry.is_awaited())
        {
            (self.resolved).extend(entry.promise.resolve(Some(ReceiptFailure::Stopped)));
        }
    }
}
