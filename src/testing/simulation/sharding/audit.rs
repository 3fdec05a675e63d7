//! Makes the messages, and checks what becomes of them.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::world::PRODUCERS;
use crate::{
    Headers, MessageId,
    protocol::{
        Incoming, Message,
        wire::{
            EncodedReply,
            envelope::{self, Ask, ask_of, key_of},
        },
    },
    testing::simulation::replies::Replies,
};

/// One producer's messages for one key.
#[derive(Default)]
struct Sequence {
    message_nrs: Vec<u64>,
    /// How many of them have been handled at least once.
    handled: usize,
    /// The token under which one was last handled, and its place.
    last: Option<(u64, usize)>,
}

#[derive(Default)]
pub(super) struct Audit {
    sequences: BTreeMap<(u64, u8), Sequence>,
    tokens: BTreeMap<u32, u64>,
    /// Whether there are crashes, after which messages may come again.
    pub(super) is_rough: bool,
    pub(super) starts: u32,
    pub(super) sent: u64,
    pub(super) confirmed: u64,
    pub(super) unconfirmed: [u64; PRODUCERS],
    pub(super) replies: Replies,
}

impl Audit {
    pub(super) fn body(key: u8, len: usize, ask: Option<Ask>) -> Bytes {
        let mut body = Vec::new();
        envelope::write_asking(&mut body, ask, Some(&[key]), &Headers::new());
        body.resize(body.len() + len, 0);
        body.into()
    }

    fn sequence(&mut self, producer: u64, message: &Message) -> &mut Sequence {
        self.sequences
            .entry((producer, key_of(&message.body)[0]))
            .or_default()
    }

    pub(super) fn number(&mut self, producer: u64, body: Bytes) -> Message {
        self.sent += 1;
        self.unconfirmed[producer as usize] += 1;
        let message = Message::new(self.sent, body);
        self.sequence(producer, &message)
            .message_nrs
            .push(message.message_nr);
        message
    }

    pub(super) fn served(&mut self, shard: u32, token: u64) {
        let last = self.tokens.insert(shard, token);
        assert!(
            Some(token) > last,
            "shard {shard} has token {token} after {last:?}"
        );
        self.starts += 1;
    }

    pub(super) fn forget_tokens(&mut self) {
        self.tokens.clear();
    }

    pub(super) fn handled(&mut self, incoming: &Incoming) {
        let (message, token) = (&incoming.message, incoming.origin.fencing_token.unwrap());
        assert_eq!(
            token, self.tokens[&incoming.ticket.sequence_id.lane],
            "handled under an old token"
        );
        let is_rough = self.is_rough;
        let sequence = self.sequence(incoming.ticket.sequence_id.epoch, message);
        let place = sequence
            .message_nrs
            .binary_search(&message.message_nr)
            .unwrap();
        assert!(
            place <= sequence.handled,
            "{} came early",
            message.message_nr
        );
        if place < sequence.handled {
            assert!(
                is_rough && message.marks.is_redelivered(),
                "{} came twice",
                message.message_nr
            );
        }
        if let Some((last_token, last_place)) = sequence.last.replace((token, place)) {
            assert!(
                last_token < token || last_place < place,
                "one owner went back"
            );
        }
        sequence.handled = sequence.handled.max(place + 1);
    }

    pub(super) fn confirmed(
        &mut self,
        producer: u64,
        message: &Message,
        reply: Option<EncodedReply>,
    ) {
        let sequence = self.sequence(producer, message);
        let handled = &sequence.message_nrs[..sequence.handled];
        assert!(
            handled.contains(&message.message_nr),
            "{} was lost",
            message.message_nr
        );
        self.confirmed += 1;
        self.unconfirmed[producer as usize] -= 1;
        let id = MessageId::new(producer, message.message_nr);
        match ask_of(&message.body) {
            Some(_) => self.replies.check(id, reply).unwrap(),
            None => assert_eq!(reply, None),
        }
    }
}
