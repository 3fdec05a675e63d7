//! A producer's stored messages, as its route reads them.
//!
//! The main cursor comes to each unconfirmed message once, in order. A message that is skipped stays in the store, and
//! the second cursor can go back for it. That one comes to every unconfirmed message behind the main cursor, so the
//! route must know which of them it has already.
//!
//! Call `peek`, and if that shows a message, `take` or `skip` to move on. The second cursor needs a `seek` first.

use super::Message;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cursor {
    Main,
    Second,
}

/// What a cursor stands at.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Peeked<'a> {
    /// Its number and its body.
    Message(u64, &'a [u8]),
    /// Nothing yet. The route is fed again once the store has answered.
    Pending,
    /// The second cursor has reached the main one.
    End,
}

pub(crate) trait Stored {
    fn peek(&mut self, cursor: Cursor) -> Peeked<'_>;

    fn take(&mut self, cursor: Cursor) -> Option<Message>;

    fn skip(&mut self, cursor: Cursor);

    /// Puts the second cursor at the first unconfirmed message from this number on.
    fn seek(&mut self, message_nr: u64);

    /// Frees what the second cursor has read.
    fn close_second(&mut self);

    /// Whether keeping track of what is unconfirmed has reached its limit. Then only the oldest messages may be taken.
    fn is_fragmented(&self) -> bool;
}
