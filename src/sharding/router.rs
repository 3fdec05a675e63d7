//! The producer's route: one [`Binding`] for each shard, and a limit on what each key may have unconfirmed.

use std::{collections::HashMap, sync::Arc, time::Instant};

use bytes::Bytes;

use super::{
    key::{MAX_KEY_LEN, key_of, shard_of},
    scheduler::shrink,
};
use crate::protocol::{
    Binding, Failover, Frame, Identity, Message, Output, Refusal, Route, Transmit,
};

/// What all keys together may have unconfirmed. The bytes leave room beside a few messages of the largest size.
pub(super) const TOTAL: Load = Load {
    messages: 65_536,
    bytes: 256 << 20,
};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) messages: usize,
    pub(super) bytes: usize,
}

impl Load {
    fn add(&mut self, body: &[u8]) {
        self.messages += 1;
        self.bytes += body.len();
    }

    fn remove(&mut self, body: &[u8]) {
        self.messages -= 1;
        self.bytes -= body.len();
    }

    fn reaches(&self, limit: &Self) -> bool {
        self.messages >= limit.messages || self.bytes >= limit.bytes
    }
}

#[derive(Debug)]
pub(super) struct Router {
    shards: Vec<Binding>,
    /// Only keys with unconfirmed messages are here.
    keys: HashMap<Box<[u8]>, Load>,
    key_limit: Load,
    total: Load,
    /// Where the search for something to transmit goes on.
    speaker: usize,
}

impl Router {
    pub(super) fn new(identity: &Arc<Identity>, shards: u32, key_limit: Load) -> Self {
        let binding = |shard| Binding::new(identity.clone(), shard, Failover::Immediate);
        Self {
            shards: (0..shards).map(binding).collect(),
            keys: HashMap::new(),
            key_limit,
            total: Load::default(),
            speaker: 0,
        }
    }

    fn shard(&mut self, key: &[u8]) -> &mut Binding {
        let shard = shard_of(key, self.shards.len() as u32);
        &mut self.shards[shard as usize]
    }

    /// Runs `step` on a shard, and takes what it settles off the keys' loads.
    #[inline]
    fn run<R>(
        &mut self,
        shard: usize,
        out: &mut Output,
        step: impl FnOnce(&mut Binding, &mut Output) -> R,
    ) -> R {
        let before = out.settled.len();
        let result = step(&mut self.shards[shard], out);
        for (Message { body, .. }, _) in &out.settled[before..] {
            let key = key_of(body);
            // A peer can have us drop bodies by asking for flow control only. No region does.
            let Some(load) = self.keys.get_mut(key).filter(|_| !body.is_empty()) else {
                continue;
            };
            self.total.remove(body);
            load.remove(body);
            if load.messages == 0 {
                self.keys.remove(key);
                shrink(&mut self.keys);
            }
        }
        result
    }
}

impl Route for Router {
    /// The next message's shard is not known, so demand cannot follow any one consumer's.
    #[inline]
    fn demand(&self) -> usize {
        if self.total.reaches(&TOTAL) {
            0
        } else {
            TOTAL.messages - self.total.messages
        }
    }

    fn admit(&mut self, bodies: &[Bytes]) -> Result<(), Refusal> {
        bodies.iter().try_for_each(|body| {
            let key = key_of(body);
            if key.len() > MAX_KEY_LEN {
                return Err(Refusal::KeyTooLong {
                    len: key.len(),
                    limit: MAX_KEY_LEN,
                });
            }
            self.shard(key).admit(std::slice::from_ref(body))?;
            match self.keys.get(key) {
                Some(load) if load.reaches(&self.key_limit) => Err(Refusal::KeyFull),
                _ => Ok(()),
            }
        })
    }

    fn push(&mut self, message: Message) {
        let key = key_of(&message.body);
        self.total.add(&message.body);
        match self.keys.get_mut(key) {
            Some(load) => load.add(&message.body),
            None => self.keys.entry(key.into()).or_default().add(&message.body),
        }
        self.shard(key).push(message);
    }

    fn handle_frame(&mut self, now: Instant, frame: Frame, out: &mut Output) {
        let shard = frame.session.lane as usize;
        if shard < self.shards.len() {
            self.run(shard, out, |binding, out| {
                binding.handle_frame(now, frame, out)
            });
        } else {
            out.turn_away(&frame);
        }
    }

    fn handle_time(&mut self, now: Instant, out: &mut Output) {
        for shard in 0..self.shards.len() {
            self.run(shard, out, |binding, out| binding.handle_time(now, out));
        }
    }

    /// Shards take turns, a frame each, so that a large message delays no other shard for long.
    fn poll_transmit(
        &mut self,
        now: Instant,
        max_frame: usize,
        out: &mut Output,
    ) -> Option<Transmit> {
        (0..self.shards.len()).find_map(|_| {
            self.speaker = (self.speaker + 1) % self.shards.len();
            self.run(self.speaker, out, |binding, out| {
                binding.poll_transmit(now, max_frame, out)
            })
        })
    }

    fn next_wake(&self) -> Option<Instant> {
        self.shards.iter().filter_map(Binding::next_wake).min()
    }

    fn peers(&self) -> Vec<String> {
        let mut peers: Vec<_> = self.shards.iter().flat_map(Binding::peers).collect();
        peers.sort_unstable();
        peers.dedup();
        peers
    }

    fn close(&mut self, now: Instant, out: &mut Output) -> Vec<Message> {
        (self.keys, self.total) = Default::default();
        self.shards
            .iter_mut()
            .flat_map(|binding| binding.close(now, out))
            .collect()
    }

    fn is_closed(&self) -> bool {
        self.shards.iter().all(Binding::is_closed)
    }
}
