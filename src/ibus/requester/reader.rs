//! The state of one incoming stream, shared by the application's handles and the task that watches over them.
//!
//! It holds one element at a time. What the handler sent ahead waits in the subscription.

use std::{
    mem,
    task::{Context, Poll, Waker},
};

use async_nats::Subject;
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::Instant;

use super::{Requester, StreamError};
use crate::{
    ibus::{
        allowance::deadline_in,
        link::Epoch,
        packet::{Answer, Entry, Flaw, Heading, Kind, MalformedPacket, Packet},
    },
    transport::{Denials, WatchedSubscriber},
};

pub(super) struct Reader {
    requester: Requester,
    epoch: Epoch,
    /// `None` once the stream has ended.
    inbox: Option<WatchedSubscriber>,
    control: Option<Subject>,
    denials: Denials,
    /// The kind of the latest section that has arrived.
    open: Option<Kind>,
    /// A section that the application has yet to take. `entry` is its first element.
    heading: Option<Heading>,
    entry: Option<Entry>,
    /// When `entry` must be taken or, without one, when the next packet must be here.
    deadline: Instant,
    outcome: Option<Result<(), StreamError>>,
    owed: Owed,
    pub(super) wakers: Wakers,
}

/// The answers that are yet to be published.
#[derive(Default)]
pub(super) struct Owed {
    pub(super) go_ons: usize,
    pub(super) last_word: Option<Answer>,
}

pub(super) struct Wakers {
    /// The subscription wakes only this task, so that a packet is noticed while the application is busy.
    pub(super) watch: Waker,
    pub(super) sections: Option<Waker>,
    pub(super) elements: Option<Waker>,
}

/// What is next in the stream.
pub(super) enum Next {
    Section,
    Element,
    End(Result<(), StreamError>),
}

impl Reader {
    pub(super) fn new(
        requester: Requester,
        inbox: WatchedSubscriber,
        epoch: Epoch,
        first: Packet,
    ) -> Self {
        let mut reader = Self {
            deadline: deadline_in(requester.timeout),
            requester,
            epoch,
            inbox: Some(inbox),
            control: None,
            denials: Denials::default(),
            open: None,
            heading: None,
            entry: None,
            outcome: None,
            owed: Owed::default(),
            wakers: Wakers {
                watch: Waker::noop().clone(),
                sections: None,
                elements: None,
            },
        };
        reader.accept(Ok(first), 0);
        reader
    }

    /// Reads on until it holds an element, the stream ends or the subscription is empty.
    pub(super) fn peek(&mut self) -> Option<Next> {
        while self.entry.is_none()
            && let Some(packet) = self.next_packet()
        {
            let length = packet.len();
            self.accept(Packet::parse(packet, self.open), length);
        }
        match (&self.heading, &self.entry) {
            (Some(_), _) => Some(Next::Section),
            (None, Some(_)) => Some(Next::Element),
            (None, None) => self.outcome.clone().map(Next::End),
        }
    }

    pub(super) fn take_heading(&mut self) -> Option<Heading> {
        self.heading.take()
    }

    /// Hands the element to the application, which is what earns the handler its go-on.
    pub(super) fn take_entry(&mut self) -> Option<Entry> {
        let entry = self.entry.take()?;
        self.deadline = deadline_in(self.requester.timeout);
        self.owed.go_ons += 1;
        self.wakers.watch.wake_by_ref();
        Some(entry)
    }

    pub(super) fn take_owed(&mut self) -> Option<(Subject, Owed)> {
        let is_owed = self.owed.go_ons > 0 || self.owed.last_word.is_some();
        let control = self.control.as_ref().filter(|_| is_owed)?;
        Some((control.clone(), mem::take(&mut self.owed)))
    }

    pub(super) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(super) fn has_ended(&self) -> bool {
        self.outcome.is_some()
    }

    /// Ends a stream in which either side has stalled. Call it right after [`peek`](Self::peek).
    pub(super) fn check_progress(&mut self) {
        let overdue = self.deadline <= Instant::now();
        let unbroken = self.requester.link.is_unbroken(self.epoch);
        match self.entry {
            Some(_) if overdue => self.give_up(StreamError::SlowConsumer),
            None if !unbroken => self.give_up(StreamError::ConnectionLost),
            None if overdue => self.give_up(StreamError::TimedOut),
            _ => {}
        }
    }

    /// Ends the stream from our side, unless it has ended, and tells the handler.
    pub(super) fn give_up(&mut self, error: StreamError) {
        if !self.has_ended() {
            self.owed.last_word = Some(match error {
                StreamError::SlowConsumer | StreamError::Overflow => Answer::SlowConsumer,
                _ => Answer::NoConsumer,
            });
            self.end(Err(error));
        }
    }

    fn next_packet(&mut self) -> Option<Bytes> {
        let (inbox, waker) = (self.inbox.as_mut()?, &self.wakers.watch);
        let mut cx = Context::from_waker(waker);
        let polled = inbox.subscriber.poll_next_unpin(&mut cx);
        match polled {
            _ if inbox.overflows.take(waker) > 0 => self.give_up(StreamError::Overflow),
            Poll::Ready(Some(message)) => return Some(message.payload),
            Poll::Ready(None) => self.give_up(StreamError::NodeClosed),
            Poll::Pending => self.give_up(StreamError::Denied(self.denials.take(waker)?)),
        }
        None
    }

    fn accept(&mut self, packet: Result<Packet, MalformedPacket>, length: usize) {
        // The epoch is read after the packet was: if it is unchanged, no reconnect lies before the packet. The
        // control inbox is taken in any case, so that the handler can be told.
        let is_control = matches!(packet, Ok(Packet::ControlInbox(_)));
        if !is_control && self.requester.link.epoch() != self.epoch {
            return self.give_up(StreamError::ConnectionLost);
        }
        if let Err(error) = packet.map_or_else(|e| Err(e.into()), |p| self.apply(p, length)) {
            self.give_up(error);
        }
    }

    fn apply(&mut self, packet: Packet, length: usize) -> Result<(), StreamError> {
        let malformed = |flaw: Flaw| Err(StreamError::Malformed(flaw.into()));
        match packet {
            Packet::ControlInbox(_) if self.control.is_some() => {
                return malformed(Flaw::Misplaced("a second control inbox"));
            }
            Packet::ControlInbox(subject) if !self.requester.link.inboxes.contains(&subject) => {
                return malformed(Flaw::NotAnInbox);
            }
            Packet::ControlInbox(subject) => {
                self.denials = self.requester.link.connection.denials(&[&subject], &[]);
                self.control = Some(subject.into());
            }
            Packet::Section(..) if self.control.is_none() => {
                return malformed(Flaw::Misplaced("a section before the control inbox"));
            }
            Packet::Section(heading, entry) => {
                self.open = Some(heading.kind);
                self.heading = Some(heading);
                self.offer(entry, length);
            }
            Packet::Element(entry) => self.offer(entry, length),
            Packet::Close(error) if error.is_empty() => self.end(Ok(())),
            Packet::Close(error) => self.end(Err(StreamError::Handler(error))),
            // The Go library reports a panic with a response, even in the middle of a stream.
            Packet::Response { status, data, .. } => {
                let text = String::from_utf8_lossy(&data);
                return Err(StreamError::Handler(format!("status {status}: {text}")));
            }
        }
        Ok(())
    }

    fn offer(&mut self, entry: Entry, length: usize) {
        self.entry = Some(entry);
        self.deadline = deadline_in(self.requester.link.allowance.for_packet(length));
        self.wake_application();
    }

    fn end(&mut self, outcome: Result<(), StreamError>) {
        self.outcome = Some(outcome);
        (self.inbox, self.heading, self.entry) = (None, None, None);
        self.wakers.watch.wake_by_ref();
        self.wake_application();
    }

    fn wake_application(&mut self) {
        let wakers = [self.wakers.sections.take(), self.wakers.elements.take()];
        wakers.into_iter().flatten().for_each(Waker::wake);
    }
}
