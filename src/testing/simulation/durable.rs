//! The outbox on a virtual clock and a simulated store.

mod flaky;
mod scenarios;
mod seeded;
mod sharded;

use std::{
    task::{Context, Poll, Waker},
    time::Instant,
};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{
    durable::{
        DurableError,
        checkpoint::Owner,
        driver::{AnyStore, StoreDriver},
        operation::audit::Auditor,
        outbox::{Outbox, OutboxLimits},
        recovery::{Claimant, recover},
    },
    name::Name,
};
use flaky::FlakyStore;

fn claimant(run: u64) -> Claimant {
    let name = |name| Name::new(name).unwrap();
    Claimant {
        owner: Owner {
            flow: name("orders"),
            pattern: name("point-to-point"),
            producer: name("checkout"),
        },
        adopt_producer: false,
        epoch: 1000 + run,
        renew_epoch: false,
        run,
    }
}

type Opening = BoxFuture<'static, Result<StoreDriver, DurableError>>;

fn open(mut store: FlakyStore, claimant: Claimant, limits: OutboxLimits, now: Instant) -> Opening {
    Box::pin(async move {
        let outbox = Outbox::new(recover(&mut store, &claimant).await?, limits, now);
        let (store, auditor) = (AnyStore::new(store), Auditor::new(claimant.run, now));
        Ok(StoreDriver::new(store, outbox, auditor, |work| work))
    })
}

fn step_opening(opening: &mut Opening) -> Poll<Result<StoreDriver, DurableError>> {
    opening.poll_unpin(&mut Context::from_waker(Waker::noop()))
}

/// Lets the store take one step.
fn step(driver: &mut StoreDriver, now: Instant) -> Result<(), DurableError> {
    match driver.poll(&mut Context::from_waker(Waker::noop()), now) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Ok(()),
    }
}
