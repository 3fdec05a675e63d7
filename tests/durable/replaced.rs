//! A store that stops being what its running producer takes it for.

use std::time::Duration;

use ackline::{ProducerController, producer::NotStored};

use crate::{assert_says, support::soon};

mod custom;
mod disk;
mod jetstream;

/// Sends a message after `change`. It must not be called stored, and must come back.
async fn assert_stops(producer: ProducerController<u64>, cause: &str, change: impl AsyncFnOnce()) {
    let permit = soon(producer.request_next()).await.unwrap();
    change().await;
    // It is refused at once if the producer has already noticed.
    let mut accepted = Vec::new();
    if let Ok(receipt) = permit.send(999) {
        let stored = soon(receipt.stored()).await;
        assert!(matches!(stored, Err(NotStored::Stopped(_))), "{stored:?}");
        accepted.push(999);
    }
    assert_says(&soon(producer.stopped()).await.unwrap_err(), cause);
    let left = producer.shutdown(Duration::ZERO).await.unwrap_err();
    assert!(left.messages().map(Result::unwrap).eq(accepted));
}

/// Stores each number in a record of its own.
async fn store_each(producer: &ProducerController<u64>, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        crate::fixture::store(producer, number..=number).await;
    }
}
