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
        if self.settings.bundles && self.out.probes.len() < MAX_PROBES {
            self.out.probes.push((session.lane, probe));
        }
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
