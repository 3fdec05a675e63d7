//! The outbox on a virtual clock and a simulated store.

mod flaky;
mod scenarios;
mod seeded;

use std::{
    task::{Context, Poll, Waker},
    time::Instant,
};

use futures_util::{FutureExt, future::BoxFuture};

use super::{
    DurableError,
    checkpoint::Owner,
    driver::{AnyStore, Driver},
    operation::audit::Auditor,
    outbox::{Limits, Outbox},
    recovery::{Claim, recover},
};
use crate::name::Name;
use flaky::FlakyStore;

fn claim(run: u64) -> Claim {
    let name = |name| Name::new(name).unwrap();
    Claim {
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

type Opening = BoxFuture<'static, Result<Driver, DurableError>>;

fn open(mut store: FlakyStore, claim: Claim, limits: Limits, now: Instant) -> Opening {
    Box::pin(async move {
        let outbox = Outbox::new(recover(&mut store, &claim).await?, limits, now);
        let (store, auditor) = (AnyStore::new(store), Auditor::new(claim.run, now));
        Ok(Driver::new(store, outbox, auditor, |work| work))
    })
}

fn step_opening(opening: &mut Opening) -> Poll<Result<Driver, DurableError>> {
    opening.poll_unpin(&mut Context::from_waker(Waker::noop()))
}

/// Lets the store take one step.
fn step(driver: &mut Driver, now: Instant) -> Result<(), DurableError> {
    match driver.poll(&mut Context::from_waker(Waker::noop()), now) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Ok(()),
    }
}
