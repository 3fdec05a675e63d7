//! Shares out the bytes that may be on their way to one connection, so that the server never has cause to cut it off.

use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Clone, Debug)]
pub(crate) struct Budget(Arc<Mutex<Shares>>);

#[derive(Debug)]
struct Shares {
    total: usize,
    granted: usize,
    claimants: usize,
}

impl Budget {
    pub(crate) fn new(total: usize) -> Self {
        Self(Arc::new(Mutex::new(Shares {
            total,
            granted: 0,
            claimants: 0,
        })))
    }

    pub(crate) fn grant(&self) -> Grant {
        Grant {
            budget: self.clone(),
            bytes: 0,
            claiming: false,
        }
    }
}

/// One session's part of a [`Budget`], returned on drop.
#[derive(Debug)]
pub(crate) struct Grant {
    budget: Budget,
    bytes: usize,
    claiming: bool,
}

impl Grant {
    /// Trades the present grant for `wanted` bytes, an equal share or what is left, whichever is least.
    pub(crate) fn resize(&mut self, wanted: usize) -> usize {
        let mut shares = self.budget.0.lock();
        shares.claimants -= usize::from(self.claiming);
        shares.granted -= self.bytes;
        self.claiming = wanted > 0;
        shares.claimants += usize::from(self.claiming);
        let share = shares.total / shares.claimants.max(1);
        self.bytes = wanted.min(share).min(shares.total - shares.granted);
        shares.granted += self.bytes;
        self.bytes
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_gets_its_share_once_the_others_ask_again() {
        let budget = Budget::new(100);
        let (mut first, mut second) = (budget.grant(), budget.grant());
        assert_eq!(first.resize(90), 90);
        assert_eq!(second.resize(90), 10);
        assert_eq!(first.resize(90), 50);
        assert_eq!(second.resize(90), 50);
        drop(first);
        assert_eq!(second.resize(90), 90);
    }
}
