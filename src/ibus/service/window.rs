//! The packets of one stream that await their answers on the control inbox.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use async_nats::{Message, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::time::sleep;

use super::{SendError, exchange::Exchange};
use crate::{
    ibus::{
        link::Epoch,
        packet::{Answer, Flaw, Packet},
    },
    transport::Denials,
};

/// Keeps a window of large elements far from the server's `max_pending`.
const MAX_BYTES: usize = 4 << 20;
/// The requester's clock starts after ours. Without this, its slow-consumer answer would always come too late.
const ANSWER_TRAVEL: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Window {
    exchange: Arc<Exchange>,
    answers: Subscriber,
    denials: Denials,
    /// When the oldest unanswered packet was sent.
    epoch: Epoch,
    size: usize,
    /// The lengths of the unanswered packets, oldest first, and their sum.
    unanswered: VecDeque<usize>,
    bytes: usize,
}

impl Window {
    /// Subscribes to a new control inbox and names it to the requester.
    pub(super) async fn open(exchange: Arc<Exchange>, size: usize) -> Result<Self, SendError> {
        let (link, client) = (&exchange.link, exchange.link.client());
        let inbox = client.new_inbox();
        let denials = link.connection.denials(&[&exchange.reply_to], &[&inbox]);
        let packet = Packet::ControlInbox(inbox.clone()).encode(client.max_payload())?;
        let answers = link.within_base_allowance(client.subscribe(inbox)).await;
        let answers = answers.map_err(SendError::unpublished)?;
        let published = link.publish(&exchange.reply_to, packet).await;
        published.map_err(SendError::unpublished)?;
        Ok(Self {
            epoch: link.epoch(),
            exchange,
            answers,
            denials,
            size,
            unanswered: VecDeque::new(),
            bytes: 0,
        })
    }

    /// Publishes a section or element packet. If this is dropped, the packet was not sent.
    pub(super) async fn publish(&mut self, packet: Bytes) -> Result<(), SendError> {
        while let Some(answer) = self.answers.next().now_or_never() {
            self.hear(answer)?;
        }
        // The window is full here only if the previous send was dropped while it waited.
        self.wait_for_room().await?;
        let (link, length) = (&self.exchange.link, packet.len());
        if !self.unanswered.is_empty() && !link.is_unbroken(self.epoch) {
            return Err(SendError::ConnectionLost);
        }
        let published = link.publish(&self.exchange.reply_to, packet).await;
        published.map_err(SendError::unpublished)?;
        // A reconnect while nothing was unanswered has cost nothing.
        if self.unanswered.is_empty() {
            self.epoch = link.epoch();
        }
        self.unanswered.push_back(length);
        self.bytes += length;
        Ok(())
    }

    pub(super) async fn wait_for_room(&mut self) -> Result<(), SendError> {
        while self.unanswered.len() >= self.size || self.bytes >= MAX_BYTES {
            self.wait_for_answer().await?;
        }
        Ok(())
    }

    /// A lost packet leaves an answer missing, so this returns `Ok` only if the requester has taken everything.
    pub(super) async fn wait_for_all(&mut self) -> Result<(), SendError> {
        while !self.unanswered.is_empty() {
            self.wait_for_answer().await?;
        }
        Ok(())
    }

    /// Each packet's time starts when it is the oldest, as the requester takes them one by one.
    async fn wait_for_answer(&mut self) -> Result<(), SendError> {
        let link = &self.exchange.link;
        let oldest = self.unanswered.front().copied().unwrap_or_default();
        let allowance = link.allowance.for_packet(oldest);
        let answer = tokio::select! {
            biased;
            answer = self.answers.next() => answer,
            denied = self.denials.next() => return Err(SendError::Denied(denied)),
            () = self.exchange.aborting.cancelled() => return Err(SendError::Stopped),
            () = link.broken(self.epoch) => return Err(SendError::ConnectionLost),
            () = sleep(allowance.saturating_add(ANSWER_TRAVEL)) => return Err(SendError::TimedOut),
        };
        self.hear(answer)
    }

    fn hear(&mut self, answer: Option<Message>) -> Result<(), SendError> {
        let answer = answer.ok_or(SendError::ConnectionLost)?;
        match Answer::parse(&answer.payload)? {
            Answer::GoOn => {
                let surplus = SendError::Malformed(Flaw::Misplaced("a go-on for no packet").into());
                self.bytes -= self.unanswered.pop_front().ok_or(surplus)?;
                Ok(())
            }
            Answer::NoConsumer => Err(SendError::NoConsumer),
            Answer::SlowConsumer => Err(SendError::SlowConsumer),
        }
    }
}
