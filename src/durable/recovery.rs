//! Opens a store: reads its last record and its checkpoint, checks whose it is, and takes it over.

use std::ops::Range;

use super::{
    DurableError, Store, StoreError,
    checkpoint::{Checkpoint, Owner},
    operation,
    ranges::Ranges,
    record::{Record, Tip},
    store::{FIRST_POSITION, MIN_RECORD_LEN},
    writer::Writer,
};

/// A dead producer's last write may land while we open. A store that keeps moving has a live one.
const TAKEOVER_TRIES: usize = 4;

/// Who wants the store.
#[derive(Clone, Debug)]
pub(crate) struct Claim {
    pub(crate) owner: Owner,
    /// The producer id was made up for this start, so the one in the store wins.
    pub(crate) adopt_producer: bool,
    /// For a store that is new.
    pub(crate) epoch: u64,
    pub(crate) run: u64,
}

/// A store that is now ours.
#[derive(Debug)]
pub(super) struct Recovered {
    pub(super) writer: Writer,
    pub(super) checkpoint: Checkpoint,
    pub(super) checkpoint_at: Range<u64>,
}

pub(super) async fn recover(
    store: &mut impl Store,
    claim: &Claim,
) -> Result<Recovered, DurableError> {
    if store.max_record_len() < MIN_RECORD_LEN {
        let flaw = format!("it must take records of {MIN_RECORD_LEN} bytes");
        return Err(StoreError::unusable(flaw).into());
    }
    for _ in 0..TAKEOVER_TRIES {
        let end = store.end().await?;
        match take_over(store, claim, end).await {
            Err(DurableError::Fenced) => {}
            // A live owner removes what we were about to read.
            Err(DurableError::Damaged { .. }) if store.end().await? != end => {}
            outcome => return outcome,
        }
    }
    Err(StoreError::InUse.into())
}

/// Appends a checkpoint. That moves the end of the log, so the former owner's next write fails.
async fn take_over(
    store: &mut impl Store,
    claim: &Claim,
    end: u64,
) -> Result<Recovered, DurableError> {
    let (tip, checkpoint) = if end <= FIRST_POSITION {
        claim.new_store()
    } else {
        load(store, end).await?
    };
    claim.check(&checkpoint.owner)?;
    let run = claim.run;
    let mut writer = Writer::new(Tip { run, ..tip }, end, store.max_record_len());
    let checkpoint_at = writer.write_checkpoint(&checkpoint);
    while !writer.is_idle() {
        let records = writer.next_records();
        operation::append(store, writer.end(), &records).await?;
        writer.handle_stored(records.len());
    }
    Ok(Recovered {
        writer,
        checkpoint,
        checkpoint_at,
    })
}

async fn load(store: &mut impl Store, end: u64) -> Result<(Tip, Checkpoint), DurableError> {
    let last = end - 1;
    let tip = match store.read(last).await? {
        Some((position, record)) if position == last => Record::decode(last, &record)?.tip,
        _ => return Err(DurableError::damaged(last, "it is the last, and is gone")),
    };
    let page = operation::read(store, tip.checkpoint..end, 1).await?;
    match page.entries.first() {
        Some((_, entry)) if entry.positions.start == tip.checkpoint => {
            let checkpoint = Checkpoint::decode(entry)?;
            if entry.tip.epoch != tip.epoch
                || entry.tip.next_nr > tip.next_nr
                || entry.tip.written_bytes > tip.written_bytes
            {
                return Err(entry.damaged("it does not agree with the last record"));
            }
            Ok((tip, checkpoint))
        }
        _ => Err(page.damage.unwrap_or(DurableError::damaged(
            tip.checkpoint,
            "it is the checkpoint, and is gone",
        ))),
    }
}

impl Claim {
    fn new_store(&self) -> (Tip, Checkpoint) {
        let tip = Tip {
            epoch: self.epoch,
            run: self.run,
            checkpoint: FIRST_POSITION,
            next_nr: 1,
            written_bytes: 0,
        };
        let checkpoint = Checkpoint {
            owner: self.owner.clone(),
            released_bytes: 0,
            confirmed: Ranges::default(),
        };
        (tip, checkpoint)
    }

    fn check(&self, found: &Owner) -> Result<(), DurableError> {
        let ours = &self.owner;
        let (what, found, expected) = if found.flow != ours.flow {
            ("flow", &found.flow, &ours.flow)
        } else if found.pattern != ours.pattern {
            ("pattern", &found.pattern, &ours.pattern)
        } else if found.producer != ours.producer && !self.adopt_producer {
            ("producer", &found.producer, &ours.producer)
        } else {
            return Ok(());
        };
        Err(DurableError::Foreign {
            what,
            found: found.to_string(),
            expected: expected.to_string(),
        })
    }
}
