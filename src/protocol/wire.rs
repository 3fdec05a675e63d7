//! Frames, and the messages in them, as bytes. `design/wire-format.md` specifies the layout.

mod ack;
mod bundle;
pub(crate) mod envelope;
pub(crate) mod fields;
pub(super) mod frame;
mod run;
pub(super) mod sequenced;
mod shapes;

pub(crate) use ack::{Ack, Outcome, Span};
pub(crate) use bundle::{Bundler, unbundle};
pub(crate) use frame::{
    Body, Data, Demand, FULL_FRAME, Frame, Heard, Heartbeat, NodeId, Open, Request, Resend, RunId,
    SessionId,
};
pub(crate) use run::Run;
use sequenced::Packer;
pub(crate) use sequenced::{SequencedMessage, Unpacker};
pub(crate) use shapes::{ReceivedShapes, SentShapes, ShapeCache, ShapeRef};
