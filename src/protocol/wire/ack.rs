//! What a consumer says about the messages that it has finished with.

use std::ops::Range;

use super::fields::{Reader, Result, Writer, in_range};

/// How a message left its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Processed,
    DeadLettered,
    /// Missing in a flow that resends nothing, or its fate is unknown.
    Lost,
    TooLarge,
    /// Handed back for another try, with the attempts that have failed so far (0 if it was never taken).
    Returned {
        attempts: u32,
    },
    /// Handed back by a worker that does not understand jobs of this [kind](super::Mismatch::kind).
    NotUnderstood {
        kind: u32,
    },
    /// Like `Returned`, and no worker is to get it for so long. Only for a producer that has said that it keeps delays.
    Delayed {
        attempts: u32,
        delay_ms: u64,
    },
}

impl Outcome {
    fn to_wire(self) -> [u64; 2] {
        match self {
            Self::Processed => [0, 0],
            Self::DeadLettered => [1, 0],
            Self::Lost => [2, 0],
            Self::TooLarge => [3, 0],
            Self::Returned { attempts } => [4, attempts.into()],
            Self::NotUnderstood { kind } => [5, kind.into()],
            Self::Delayed { attempts, .. } => [6, attempts.into()],
        }
    }

    fn read(fields: &mut Reader<'_>) -> Result<Self> {
        let (code, detail): (u64, _) = (fields.number()?, fields.number()?);
        Ok(match code {
            0 => Self::Processed,
            1 => Self::DeadLettered,
            3 => Self::TooLarge,
            4 => Self::Returned { attempts: detail },
            5 => Self::NotUnderstood { kind: detail },
            6 => Self::Delayed {
                attempts: detail,
                delay_ms: fields.number()?,
            },
            // An outcome from a later release must not pass for "processed".
            _ => Self::Lost,
        })
    }
}

pub(crate) type Span = (Range<u64>, Outcome);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Ack {
    /// All up to here is settled.
    pub(crate) confirmed_seq_nr: u64,
    /// What is settled beyond that, in order. It may leave out what the producer has heard already.
    pub(crate) beyond: Vec<Span>,
    /// What is settled but was not processed, in order. It overrules the other two.
    pub(crate) exceptions: Vec<Span>,
}

impl Ack {
    /// The most that one span takes on the wire. One with a delay has the length 1, which makes up for that number.
    pub(crate) const SPAN_LEN: usize = 24;

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.number(self.confirmed_seq_nr);
        for spans in [&self.beyond, &self.exceptions] {
            out.block(|out| {
                let mut end = 0;
                for (range, outcome) in spans {
                    out.numbers([range.start - end, range.end - range.start]);
                    out.numbers(outcome.to_wire());
                    if let Outcome::Delayed { delay_ms, .. } = outcome {
                        out.number(*delay_ms);
                    }
                    end = range.end;
                }
            });
        }
    }

    pub(crate) fn read(fields: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            confirmed_seq_nr: fields.number()?,
            beyond: read_spans(fields.block()?)?,
            exceptions: read_spans(fields.block()?)?,
        })
    }
}

fn read_spans(mut block: Reader<'_>) -> Result<Vec<Span>> {
    let (mut spans, mut end) = (Vec::new(), 0);
    while !block.0.is_empty() {
        let start = end + block.number::<u64>()?;
        end = in_range(start + block.number::<u64>()?)?;
        spans.push((start..end, Outcome::read(&mut block)?));
    }
    Ok(spans)
}
