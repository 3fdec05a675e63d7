//! What an intake knows of replies beyond any one session.

use super::Intake;
use crate::protocol::{
    SequenceId, Ticket,
    recv::Backlog,
    wire::{CircleProbe, SessionId},
};

/// Beyond this, the replies to the producers that left first are forgotten.
const MAX_STRANDED_BYTES: usize = 64 << 20;
/// How many probes a step takes. One that is dropped comes again.
const MAX_PROBES: usize = 1024;

impl<B: Backlog> Intake<B> {
    /// Whether any message has ever wanted a reply.
    #[inline]
    pub(crate) fn is_asked(&self) -> bool {
        self.out.reply_memory.is_in_use()
    }

    /// The bytes of the replies that this sequence's producer has yet to take.
    pub(crate) fn reply_backlog(&self, sequence_id: SequenceId) -> usize {
        let index = self.receivers.of_sequence(sequence_id);
        index.map_or(0, |index| self.receivers[index].progress.reply_backlog())
    }

    /// The number of a message that is held.
    pub(crate) fn message_nr(&self, ticket: Ticket) -> Option<u64> {
        self.progress(ticket.sequence_id)?.message_nr(ticket.number)
    }

    pub(super) fn handle_probe(&mut self, session: SessionId, probe: CircleProbe) {
        // Nothing would take it out of a region that was never asked.
        let index = self.receivers.of_session(session);
        let is_asked = index.is_some_and(|index| self.receivers[index].progress.is_asked());
        if is_asked && self.settings.bundles && self.out.probes.len() < MAX_PROBES {
            self.out.probes.push((session.lane, probe));
        }
    }

    /// Ends the sessions of the producers that have been lost the longest, until what is in line for the others is within the
    /// bound too. It looks at all sessions.
    pub(super) fn bound_lost_replies(&mut self) {
        let lost = self.receivers.entries().filter_map(|(index, receiver)| {
            let bytes = receiver.progress.bytes_in_line();
            (bytes > 0).then_some((receiver.lost_since()?, index, bytes))
        });
        let mut lost = Vec::from_iter(lost);
        lost.sort_unstable();
        let mut total = 0;
        for (_, index, bytes) in lost.into_iter().rev() {
            total += bytes;
            if total > MAX_STRANDED_BYTES {
                self.end(index);
            }
        }
        self.bound_stranded_replies();
    }

    pub(super) fn bound_stranded_replies(&mut self) {
        while self.out.reply_memory.stranded() > MAX_STRANDED_BYTES {
            let departed = self.remembered.values_mut();
            let departed = departed.filter(|it| it.progress.has_stranded_replies());
            match departed.min_by_key(|it| it.stamp) {
                Some(first) => first.progress.forget_replies_before(u64::MAX),
                None => return,
            }
        }
    }
}
