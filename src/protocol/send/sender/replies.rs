//! What a sender does for messages that want replies. A reply settles its request, so neither comes without the other.

use std::time::Instant;

use super::{Sender, SessionState};
use crate::protocol::{
    Destination, Output,
    send::ReplyReader,
    wire::{Body, CircleProbe, Heard, ReplyPiece, envelope::ask_of},
};

impl Sender {
    /// Call it before the first waiting message is numbered.
    #[inline]
    pub(super) fn expect_reply(&mut self, out: &mut Output) {
        if self.replies.is_none()
            && (self.waiting.front()).is_some_and(|it| ask_of(&it.body).is_some())
        {
            self.reader(out);
        }
    }

    fn reader(&mut self, out: &mut Output) -> &ReplyReader {
        let new = || {
            Box::new(ReplyReader::new(
                self.consumer,
                self.identity.max_reply_size,
                out,
            ))
        };
        self.replies.get_or_insert_with(new)
    }

    /// What the next frame says of all that has come.
    pub(super) fn heard(&mut self, now: Instant, is_read_at_once: bool, out: &Output) -> Heard {
        let reader = self.replies.as_mut();
        Heard {
            credit: reader.map(|reader| reader.credit(now, is_read_at_once, out)),
            ..self.heard
        }
    }

    pub(super) fn handle_replies(&mut self, now: Instant, piece: &ReplyPiece, out: &mut Output) {
        let Some(reader) = &mut self.replies else {
            return;
        };
        if reader.handle_piece(now, piece) && self.outages.take_silence() {
            out.paths.handle_outage(now, self.consumer_site);
        }
        while let Some(read) = reader.poll_reply(out).transpose() {
            let Ok((seq_nr, reply)) = read else {
                // The next session starts a new stream, with the same replies.
                out.status.invalid_frames += 1;
                (self.state, self.replies) = (SessionState::Forgotten, None);
                return;
            };
            if let Some(message_nr) = self.window.settle_one(seq_nr, out) {
                out.replies.push((message_nr, reply));
                self.congestion.handle_ack(seq_nr);
            }
        }
    }

    pub(in crate::protocol) fn send_probe(
        &mut self,
        probe: CircleProbe,
        max_frame: usize,
        out: &mut Output,
    ) {
        let frame = self.frame(Body::CircleProbe(probe));
        if self.reader(out).has_answer() && frame.encode().len() <= max_frame {
            out.send(Destination::Consumer(self.consumer), &frame);
        }
    }
}
