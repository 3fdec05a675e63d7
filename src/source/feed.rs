//! A stream as a consumer's feed.

use std::{
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Instant,
};

use tokio::task::coop::unconstrained;

use super::{SUBJECT_HEADER, SourceError, reader::Reader};
use crate::{
    Headers, Status,
    consumer::{ConsumerError, Dispatch, Feed},
    controller::now,
    id::random,
    name::Name,
    protocol::{
        Custody, Incoming, Message, Origin, Output, SequenceId, Ticket,
        recv::Supply,
        wire::{Outcome, envelope},
    },
    subscription::headers_of,
};

pub(super) struct StreamFeed {
    /// `None` once no more is asked for.
    reader: Option<Reader>,
    /// Read ahead, as a handler may take messages on a thread that has no runtime. It counts toward the window.
    ready: VecDeque<Message>,
    ready_bytes: usize,
    /// The most messages and bytes in `ready`. The last message may exceed the bytes.
    limits: (usize, usize),
    /// When each unsettled message was taken.
    held: BTreeMap<u64, Instant>,
    sequence_id: SequenceId,
    origin: Arc<Origin>,
    waker: Waker,
    out: Output,
}

impl StreamFeed {
    pub(super) fn new(
        reader: Reader,
        mut out: Output,
        flow: Name,
        waker: Waker,
        limits: (usize, usize),
    ) -> Self {
        let epoch = reader.epoch();
        out.status.id = format!("{:016x}", random());
        out.status.last_seq_nr = reader.last_read();
        Self {
            reader: Some(reader),
            ready: VecDeque::new(),
            ready_bytes: 0,
            limits,
            held: BTreeMap::new(),
            sequence_id: SequenceId { epoch, lane: 0 },
            origin: Arc::new(Origin {
                producer_id: flow,
                fencing_token: None,
                clock: Default::default(),
            }),
            waker,
            out,
        }
    }

    fn read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Arc<SourceError>>> {
        while let Some(reader) = &mut self.reader
            && self.ready.len() < self.limits.0
            && self.ready_bytes < self.limits.1
        {
            let (sequence, stored) = std::task::ready!(reader.poll_next(cx, &mut self.out))?;
            let message = Message::new(sequence, body(&stored).into());
            self.ready_bytes += message.body.len();
            self.ready.push_back(message);
        }
        Poll::Ready(Ok(()))
    }
}

fn body(stored: &async_nats::Message) -> Vec<u8> {
    let subject = (SUBJECT_HEADER, stored.subject.as_str());
    let headers: Headers = [subject].into_iter().chain(headers_of(stored)).collect();
    let mut body = Vec::with_capacity(stored.length + 32);
    envelope::write(&mut body, None, &headers);
    body.extend_from_slice(&stored.payload);
    body
}

impl Supply for StreamFeed {
    fn take(&mut self, is_blocked: &dyn Fn(SequenceId) -> bool) -> Option<Incoming> {
        if is_blocked(self.sequence_id) {
            return None;
        }
        let message = self.ready.pop_front()?;
        self.ready_bytes -= message.body.len();
        self.held.insert(message.message_nr, now());
        self.out.status.last_seq_nr = message.message_nr;
        self.out.wants_poll |= self.ready.is_empty();
        Some(Incoming {
            ticket: Ticket {
                sequence_id: self.sequence_id,
                number: message.message_nr,
            },
            origin: self.origin.clone(),
            mailbox: 0,
            recalls: 0,
            message,
        })
    }

    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        self.held.remove(&ticket.number);
        self.out.status.confirmed += u64::from(outcome == Outcome::Processed);
    }

    fn is_retried_here(&self, _: Ticket) -> bool {
        true
    }
}

impl Feed for StreamFeed {
    fn receive(&mut self, _: Instant) -> Result<(), ConsumerError> {
        let waker = self.waker.clone();
        let read = pin!(unconstrained(poll_fn(|cx| self.read_ahead(cx))))
            .poll(&mut Context::from_waker(&waker));
        match read {
            // The reader repeats its error, so what was read before it is delivered first.
            Poll::Ready(Err(error)) if self.ready.is_empty() => Err(match *error {
                SourceError::NodeClosed => ConsumerError::ConnectionClosed,
                _ => ConsumerError::JetStream(error),
            }),
            _ => Ok(()),
        }
    }

    fn transmit(&mut self, _: Instant, _: &mut Dispatch) -> Option<Instant> {
        // The handler may have taken the last message within this step, when `wants_poll` is not heard.
        if self.out.wants_poll {
            self.waker.wake_by_ref();
        }
        None
    }

    fn custody(&self, _: Ticket) -> Custody {
        Custody::Ours
    }

    fn output(&mut self) -> &mut Output {
        &mut self.out
    }

    fn status(&self) -> Status {
        let (reader, counts) = (self.reader.as_ref(), &self.out.status);
        let (oldest, unconfirmed) = (self.held.first_key_value(), self.held.len() as u64);
        let backlog = reader
            .map_or(0, Reader::pending)
            .saturating_add(self.ready.len() as u64);
        Status {
            peers: reader.and_then(Reader::consumer_name).into_iter().collect(),
            stuck: reader.and_then(Reader::trouble),
            confirmed_seq_nr: oldest.map_or(counts.last_seq_nr, |(sequence, _)| sequence - 1),
            unconfirmed,
            oldest_unconfirmed: oldest.map(|(_, &taken)| now() - taken),
            backlog,
            // The server sends all that the window allows.
            in_flight: backlog.saturating_add(unconfirmed).min(counts.window),
            ..counts.clone()
        }
    }

    fn stop_asking(&mut self) -> bool {
        self.reader = None;
        true
    }

    fn close(&mut self) {
        self.reader = None;
    }

    fn is_closed(&self) -> bool {
        self.reader.is_none()
    }
}
