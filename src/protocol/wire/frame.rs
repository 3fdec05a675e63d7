//! Frames and their byte layout, which `design/wire-format.md` specifies.

use std::{fmt, time::Duration};

use bytes::Bytes;

use super::{
    Ack, CircleProbe, Packer, ReplyCredit, ReplyPiece, Unpacker,
    fields::{FrameError, Reader, Result, Writer, flags},
};
use crate::{
    name::Name,
    protocol::{Mismatch, Newest},
};

pub(super) const MAGIC: [u8; 2] = *b"AK";
pub(super) const VERSION: u8 = 1;

/// The most that a frame takes besides its sequenced messages and the spans of its ack.
pub(crate) const OVERHEAD: usize = 200;
/// A frame or a bundle is full once it holds this much. Larger ones are slower: the server allocates for each message
/// that spans two of its reads, which have at most 64 KiB.
pub(crate) const FULL_FRAME: usize = 16_000;

/// One life of one controller, drawn at random.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RunId(pub(crate) u64);

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One life of one node, drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NodeId(pub(crate) u64);

/// The server or cluster that a node is connected to. Between two sites lie leaf or gateway links.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Site {
    pub(crate) id: u32,
    pub(crate) max_payload: usize,
}

/// The identity of the table that says who owns a flow's shards. Of two, the lower is the older.
pub(crate) type HomeId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId {
    pub(crate) producer: RunId,
    /// The shard; 0 in the other patterns.
    pub(crate) lane: u32,
    /// Grows with each session that the producer offers on this lane.
    pub(crate) number: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub(crate) session: SessionId,
    /// Zero in an `Open`, which is for whoever gets it.
    pub(crate) consumer: RunId,
    pub(crate) body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body {
    Open(Open),
    Data(Data),
    Heartbeat(Heartbeat),
    Request(Request),
    Resend(Resend),
    /// Ends the session, and is repeated until answered. A producer's ack is empty.
    Close(Ack),
    /// "I have no such session." It is never answered.
    Closed,
    /// Only to a consumer that has said something of [replies](Request::replies).
    CircleProbe(CircleProbe),
}

/// Offers a session, with its first sequenced message if there is one yet.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Open {
    pub(crate) epoch: u64,
    pub(crate) producer_id: Name,
    /// The producer has a store, and wants a [`Request`]'s fields for that.
    pub(crate) is_durable: bool,
    /// The producer reads bundles, and would like to send them.
    pub(crate) bundles: bool,
    /// The producer wants to be told the consumer's [`Site`] and home.
    pub(crate) asks_site: bool,
    /// The producer takes a job back as [delayed](super::Outcome::Delayed).
    pub(crate) keeps_delays: bool,
    /// The shape of the message that it carries, or nothing.
    pub(crate) shape: Bytes,
    pub(crate) count: u64,
    pub(crate) messages: Unpacker,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Data {
    pub(crate) heard: Heard,
    pub(crate) first_seq_nr: u64,
    pub(crate) count: u64,
    pub(crate) messages: Unpacker,
}

/// The newest `Resend` and `Request` that the producer has acted on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Heard {
    pub(crate) round: u64,
    pub(crate) request_nr: u64,
    /// From the session's first message that wants a reply.
    pub(crate) credit: Option<ReplyCredit>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Heartbeat {
    pub(crate) heard: Heard,
    pub(crate) beat_nr: u64,
    pub(crate) last_sent_seq_nr: u64,
    /// The longest that the producer will now be silent.
    pub(crate) next_within: Duration,
    /// The producer's node, if this is a [shared heartbeat](crate::protocol::SharedHeartbeats).
    pub(crate) node: Option<NodeId>,
    /// The largest frame that reaches the producer, if the consumer's own server takes larger ones.
    pub(crate) max_frame: Option<usize>,
    /// To a consumer that is [unfit](Request::is_unfit): one that is not has answered, so it may close the session.
    pub(crate) has_standby: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Request {
    pub(crate) request_nr: u64,
    /// The latest heartbeat that has arrived.
    pub(crate) beat_nr: u64,
    pub(crate) demand: Demand,
    /// How long the consumer has been running, which tells a replacement from a standby.
    pub(crate) age: Duration,
    pub(crate) ack: Ack,
    /// For a durable producer: where the consumer stood when the session began.
    pub(crate) newest: Newest,
    pub(crate) mismatch: Option<Mismatch>,
    /// The consumer's node. It tells an idle producer that it takes shared heartbeats.
    pub(crate) node: Option<NodeId>,
    pub(crate) site: Option<Site>,
    /// A region's, in its answer to an `Open`.
    pub(crate) home: Option<HomeId>,
    /// The consumer is not ready, has no handler or fails on everything. Any that is not had better get the work.
    pub(crate) is_unfit: bool,
    /// From the session's first [credit](Heard::credit).
    pub(crate) replies: Option<ReplyPiece>,
}

/// What a consumer will take. Each `Request` replaces it, and may lower it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Demand {
    pub(crate) request_up_to_seq_nr: u64,
    pub(crate) window_bytes: usize,
    pub(crate) max_message_size: usize,
    /// For a durable producer: a larger message than that is taken up to this size, as a dead letter.
    pub(crate) max_dead_letter_size: usize,
    pub(crate) resend_lost: bool,
    pub(crate) reads_shapes: bool,
    /// The session's data goes to the subject for bundles, as it has no subscription of its own.
    pub(crate) bundles: bool,
    /// The consumer tells a message that comes out of turn from a duplicate.
    pub(crate) reads_out_of_turn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Resend {
    pub(crate) from: u64,
    /// Counts gaps, so that a repeated `Resend` is told from a new one.
    pub(crate) round: u64,
}

impl Frame {
    pub(crate) fn encode(&self) -> Bytes {
        self.pack(0).finish()
    }

    /// Writes all but the sequenced messages, and leaves `room` for them.
    pub(crate) fn pack(&self, room: usize) -> Packer {
        let replies = match &self.body {
            Body::Request(request) => request.replies.as_ref().map(|piece| &*piece.bytes),
            _ => None,
        };
        let replies = replies.unwrap_or_default();
        let mut out = Vec::with_capacity(OVERHEAD + room + replies.len());
        out.extend(MAGIC);
        out.extend([VERSION, self.body.kind()]);
        out.extend(self.session.producer.0.to_le_bytes());
        out.extend(self.session.lane.to_le_bytes());
        out.extend(self.session.number.to_le_bytes());
        out.extend(self.consumer.0.to_le_bytes());
        out.block(|out| self.body.write(out));
        out.extend_from_slice(replies);
        Packer::new(out)
    }

    pub(crate) fn decode(bytes: &Bytes) -> Result<Self> {
        let mut reader = Reader(bytes);
        if reader.array() != Ok(MAGIC) {
            return Err(FrameError::Foreign);
        }
        let [version, kind] = reader.array()?;
        if version != VERSION {
            return Err(FrameError::Version(version));
        }
        let session = SessionId {
            producer: RunId(u64::from_le_bytes(reader.array()?)),
            lane: u32::from_le_bytes(reader.array()?),
            number: u32::from_le_bytes(reader.array()?),
        };
        let consumer = RunId(u64::from_le_bytes(reader.array()?));
        let fields = reader.block()?;
        let body = Body::read(kind, fields, bytes.slice_ref(reader.0))?;
        Ok(Self {
            session,
            consumer,
            body,
        })
    }
}

impl Body {
    fn kind(&self) -> u8 {
        match self {
            Self::Open(_) => 1,
            Self::Data(_) => 2,
            Self::Heartbeat(_) => 3,
            Self::Request(_) => 4,
            Self::Resend(_) => 5,
            Self::Close(_) => 6,
            Self::Closed => 7,
            Self::CircleProbe(_) => 9,
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Open(open) => {
                out.extend(open.epoch.to_le_bytes());
                out.text(open.producer_id.as_str());
                out.number(open.count);
                let flags = flags([
                    open.is_durable,
                    !open.shape.is_empty(),
                    open.bundles,
                    open.asks_site,
                    open.keeps_delays,
                ]);
                if flags != 0 {
                    out.number(flags);
                }
                if !open.shape.is_empty() {
                    out.bytes(&open.shape);
                }
            }
            Self::Data(data) => {
                out.numbers([
                    data.heard.round,
                    data.heard.request_nr,
                    data.first_seq_nr,
                    data.count,
                ]);
                if let Some(credit) = data.heard.credit {
                    out.number(flags([true]));
                    credit.write(out);
                }
            }
            Self::Heartbeat(beat) => {
                out.numbers([beat.heard.round, beat.heard.request_nr, beat.beat_nr]);
                out.numbers([beat.last_sent_seq_nr, millis(beat.next_within)]);
                let flags = flags([
                    beat.node.is_some(),
                    beat.max_frame.is_some(),
                    beat.has_standby,
                    beat.heard.credit.is_some(),
                ]);
                if flags != 0 {
                    out.number(flags);
                }
                if let Some(node) = beat.node {
                    out.extend(node.0.to_le_bytes());
                }
                if let Some(max_frame) = beat.max_frame {
                    out.number(max_frame as u64);
                }
                if let Some(credit) = beat.heard.credit {
                    credit.write(out);
                }
            }
            Self::Request(request) => request.write(out),
            Self::Resend(resend) => out.numbers([resend.from, resend.round]),
            Self::Close(ack) => ack.write(out),
            Self::Closed => {}
            Self::CircleProbe(probe) => probe.write(out),
        }
    }

    /// Reads the fields that this release knows, and skips any that follow them.
    fn read(kind: u8, mut fields: Reader<'_>, tail: Bytes) -> Result<Self> {
        let heard = |fields: &mut Reader<'_>| {
            Ok(Heard {
                round: fields.number()?,
                request_nr: fields.number()?,
                credit: None,
            })
        };
        Ok(match kind {
            1 => {
                let epoch = u64::from_le_bytes(fields.array()?);
                let producer_id = Name::new(fields.text()?).map_err(|_| FrameError::Invalid)?;
                let count = fields.number()?;
                let [is_durable, has_shape, bundles, asks_site, keeps_delays] =
                    fields.flags_if_any()?;
                let shape = if has_shape { fields.block()?.0 } else { &[] };
                let messages = Unpacker::new(tail, count)?;
                Self::Open(Open {
                    epoch,
                    producer_id,
                    is_durable,
                    bundles,
                    asks_site,
                    keeps_delays,
                    shape: Bytes::copy_from_slice(shape),
                    count,
                    messages,
                })
            }
            2 => {
                let (mut heard, first_seq_nr, count) =
                    (heard(&mut fields)?, fields.number()?, fields.number()?);
                let [has_credit] = fields.flags_if_any()?;
                heard.credit = read_credit(has_credit, &mut fields)?;
                let messages = Unpacker::new(tail, count)?;
                Self::Data(Data {
                    heard,
                    first_seq_nr,
                    count,
                    messages,
                })
            }
            3 => {
                let (mut heard, beat_nr, last_sent_seq_nr) =
                    (heard(&mut fields)?, fields.number()?, fields.number()?);
                let next_within = Duration::from_millis(fields.number::<u32>()?.into());
                let [has_node, has_max_frame, has_standby, has_credit] = fields.flags_if_any()?;
                let node = read_node(has_node, &mut fields)?;
                let max_frame = has_max_frame.then(|| fields.number()).transpose()?;
                heard.credit = read_credit(has_credit, &mut fields)?;
                Self::Heartbeat(Heartbeat {
                    heard,
                    beat_nr,
                    last_sent_seq_nr,
                    next_within,
                    node,
                    max_frame,
                    has_standby,
                })
            }
            4 => Self::Request(Request::read(fields, tail)?),
            5 => Self::Resend(Resend {
                from: fields.number()?,
                round: fields.number()?,
            }),
            6 => Self::Close(Ack::read(&mut fields)?),
            7 => Self::Closed,
            9 => Self::CircleProbe(CircleProbe::read(&mut fields)?),
            unknown => return Err(FrameError::Kind(unknown)),
        })
    }
}

fn read_node(is_there: bool, fields: &mut Reader<'_>) -> Result<Option<NodeId>> {
    let bytes = is_there.then(|| fields.array()).transpose()?;
    Ok(bytes.map(u64::from_le_bytes).map(NodeId))
}

fn read_credit(is_there: bool, fields: &mut Reader<'_>) -> Result<Option<ReplyCredit>> {
    is_there.then(|| ReplyCredit::read(fields)).transpose()
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

impl Request {
    fn write(&self, out: &mut Vec<u8>) {
        let (demand, newest) = (self.demand, self.newest);
        let has_durable = (newest, demand.max_dead_letter_size) != Default::default();
        let flags = flags([
            demand.resend_lost,
            demand.reads_shapes,
            has_durable,
            self.mismatch.is_some(),
            demand.bundles,
            self.node.is_some(),
            self.site.is_some(),
            self.home.is_some(),
            self.is_unfit,
            demand.reads_out_of_turn,
            self.replies.is_some(),
        ]);
        out.numbers([self.request_nr, self.beat_nr, demand.request_up_to_seq_nr]);
        out.numbers([demand.window_bytes as u64, demand.max_message_size as u64]);
        out.numbers([flags, millis(self.age)]);
        self.ack.write(out);
        if has_durable {
            out.numbers([demand.max_dead_letter_size as u64, newest.message_nr]);
            out.extend(newest.sender.unwrap_or_default().0.to_le_bytes());
        }
        if let Some(mismatch) = &self.mismatch {
            out.numbers([
                mismatch.message_nr,
                mismatch.kind.into(),
                mismatch.is_at_rest.into(),
            ]);
            out.text(&mismatch.error);
        }
        if let Some(node) = self.node {
            out.extend(node.0.to_le_bytes());
        }
        if let Some(site) = self.site {
            out.numbers([site.id.into(), site.max_payload as u64]);
        }
        if let Some(home) = self.home {
            out.number(home);
        }
        if let Some(piece) = &self.replies {
            piece.write(out);
        }
    }

    fn read(mut fields: Reader<'_>, tail: Bytes) -> Result<Self> {
        let (request_nr, beat_nr, request_up_to_seq_nr) =
            (fields.number()?, fields.number()?, fields.number()?);
        let (window_bytes, max_message_size) = (fields.number()?, fields.number()?);
        let [
            resend_lost,
            reads_shapes,
            has_durable,
            has_mismatch,
            bundles,
            has_node,
            has_site,
            has_home,
            is_unfit,
            reads_out_of_turn,
            has_replies,
        ] = fields.flags()?;
        let (age, ack) = (
            Duration::from_millis(fields.number()?),
            Ack::read(&mut fields)?,
        );
        let durable = has_durable.then(|| Self::read_durable(&mut fields));
        let (max_dead_letter_size, newest) = durable.transpose()?.unwrap_or_default();
        let mismatch = has_mismatch.then(|| Self::read_mismatch(&mut fields));
        Ok(Self {
            request_nr,
            beat_nr,
            demand: Demand {
                request_up_to_seq_nr,
                window_bytes,
                max_message_size,
                max_dead_letter_size,
                resend_lost,
                reads_shapes,
                bundles,
                reads_out_of_turn,
            },
            age,
            ack,
            newest,
            mismatch: mismatch.transpose()?,
            node: read_node(has_node, &mut fields)?,
            site: has_site.then(|| Self::read_site(&mut fields)).transpose()?,
            home: has_home.then(|| fields.number()).transpose()?,
            is_unfit,
            replies: (has_replies.then(|| ReplyPiece::read(&mut fields, tail))).transpose()?,
        })
    }

    fn read_site(fields: &mut Reader<'_>) -> Result<Site> {
        let (id, max_payload) = (fields.number()?, fields.number()?);
        Ok(Site { id, max_payload })
    }

    fn read_durable(fields: &mut Reader<'_>) -> Result<(usize, Newest)> {
        let (size, message_nr) = (fields.number()?, fields.number()?);
        let sender = Some(RunId(u64::from_le_bytes(fields.array()?))).filter(|run| run.0 != 0);
        Ok((size, Newest { message_nr, sender }))
    }

    fn read_mismatch(fields: &mut Reader<'_>) -> Result<Mismatch> {
        Ok(Mismatch {
            message_nr: fields.number()?,
            kind: fields.number()?,
            is_at_rest: fields.flags()? == [true],
            error: Mismatch::cut(fields.text()?, usize::MAX),
        })
    }
}

#[cfg(test)]
mod tests;
