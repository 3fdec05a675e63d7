//! How many elements a payload may claim, so that decoding takes time in proportion to its length.
//!
//! An element that takes any room has a byte of its own, if only the length of a collection in it. So only elements
//! that take none, such as `()`, can outnumber the bytes.

use std::cell::Cell;

/// How much longer than the payload one collection may be.
const SPARE_IN_ONE: usize = 65_536;
/// All collections together may have this many elements, and [`PER_BYTE`] more for each byte.
const SPARE_IN_ALL: usize = 1 << 20;
const PER_BYTE: usize = 16;

#[derive(Debug, thiserror::Error)]
pub(super) enum TooMany {
    #[error("a collection claims {0} elements, more than the payload can hold")]
    InOne(usize),
    #[error("the collections together claim more elements than the payload can hold")]
    InAll,
}

/// What the collections of one payload may still claim.
pub(super) struct Allowance {
    longest: usize,
    left: Cell<usize>,
}

impl Allowance {
    #[inline]
    pub(super) fn new(payload_len: usize) -> Self {
        let total = payload_len.saturating_mul(PER_BYTE);
        Self {
            longest: payload_len + SPARE_IN_ONE,
            left: Cell::new(total.saturating_add(SPARE_IN_ALL)),
        }
    }

    /// For a tuple or a struct. Its length comes from its type, so it is no part of the total.
    #[inline]
    pub(super) fn check_len(&self, len: usize) -> Result<(), TooMany> {
        if len > self.longest {
            return Err(TooMany::InOne(len));
        }
        Ok(())
    }

    /// For a collection, before any of its elements is read.
    #[inline]
    pub(super) fn take(&self, len: usize) -> Result<(), TooMany> {
        self.check_len(len)?;
        let left = self.left.get().checked_sub(len).ok_or(TooMany::InAll)?;
        self.left.set(left);
        Ok(())
    }
}

/// What an encoder has claimed. It can be judged only at the end, when the payload's length is known.
#[derive(Default)]
pub(super) struct Tally {
    longest: Cell<usize>,
    total: Cell<usize>,
}

impl Tally {
    #[inline]
    pub(super) fn add_tuple(&self, len: usize) {
        // For an ordinary tuple the compiler drops all of this.
        if len > SPARE_IN_ONE {
            self.longest.update(|longest| longest.max(len));
        }
    }

    #[inline]
    pub(super) fn add_collection(&self, len: Option<usize>) {
        let len = len.unwrap_or(0);
        self.add_tuple(len);
        self.total.update(|total| total.saturating_add(len));
    }

    /// Fails exactly if an [`Allowance`] would.
    #[inline]
    pub(super) fn check(&self, payload_len: usize) -> Result<(), TooMany> {
        let allowance = Allowance::new(payload_len);
        allowance.check_len(self.longest.get())?;
        if self.total.get() > allowance.left.get() {
            return Err(TooMany::InAll);
        }
        Ok(())
    }
}
