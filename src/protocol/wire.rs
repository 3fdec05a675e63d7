//! Frames, and the messages in them, as bytes. `design/wire-format.md` specifies the layout.

mod ack;
mod bundle;
pub(crate) mod envelope;
pub(crate) mod fields;
pub(super) mod frame;
mod probe;
mod reply;
pub(super) mod sequenced;
mod shapes;
mod train;

pub(crate) use ack::{Ack, Outcome, Span};
pub(crate) use bundle::{Bundler, unbundle};
pub(crate) use frame::{
    Body, Data, Demand, FULL_FRAME, Frame, Heard, Heartbeat, HomeId, NodeId, Open, Request, Resend,
    RunId, SessionId, Site,
};
pub(crate) use probe::{CircleProbe, Hop, MAX_HOPS};
pub(crate) use reply::{EncodedReply, RecordHeader, ReplyCredit, ReplyKind, ReplyPiece};
use sequenced::Packer;
pub(crate) use sequenced::{SequencedMessage, Unpacker};
pub(crate) use shapes::{ReceivedShapes, SentShapes, ShapeCache, ShapeRef};
pub(crate) use train::Train;
