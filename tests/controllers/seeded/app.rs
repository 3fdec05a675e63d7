//! The senders and handlers that carry a plan out.

use std::{future::pending, ops::ControlFlow, sync::Arc};

use ackline::{Delivery, Receipt, RequestNext};
use futures_util::{Stream, StreamExt};
use tokio::{sync::mpsc, time::sleep};
use tracing::{Instrument, info_span};

use super::{
    journal::Journal,
    plan::{Act, Handler, Plan, Sender},
};
use crate::{
    fixture::{Job, actor, job},
    patterns::{Flow, crash},
};

pub async fn produce(flow: &Flow, plan: &Plan) -> Vec<Receipt<u64>> {
    let (producer, count) = (flow.producer().await, plan.acts.len());
    let mut receipts = Vec::new();
    if plan.sender == Sender::Task {
        for number in 0..count as u64 {
            receipts.push(producer.send(number).await.unwrap());
        }
        return receipts;
    }
    let ((sent, mut received), spare) = (mpsc::unbounded_channel(), parking_lot::Mutex::new(None));
    let handle = producer.clone();
    let offer = move |permit: RequestNext<u64>| {
        let (_span, number) = (info_span!("send").entered(), handle.next_id().seq_nr() - 1);
        if number == count as u64 {
            *spare.lock() = Some(permit);
        } else if let Ok(receipt) = permit.send(number) {
            sent.send(receipt).unwrap();
        }
    };
    match plan.sender {
        Sender::Wrap => producer.start(actor().await, move |permit| {
            offer(permit);
            Job::new(|| ())
        }),
        _ => producer.start(actor().await, job(offer)),
    }
    while receipts.len() < count {
        receipts.extend(received.recv().await);
    }
    receipts.sort_by_key(Receipt::id);
    receipts
}

pub async fn take_breaks(flow: &Flow, journal: &Journal) {
    for rest in &journal.plan.breaks {
        sleep(rest.pause).await;
        flow.switches.lock()[rest.consumer](false);
        *journal.resting.lock() = Some(rest.consumer);
        sleep(rest.length).await;
        *journal.resting.lock() = None;
        flow.switches.lock()[rest.consumer](true);
    }
}

pub async fn consume(flow: &Flow, journal: &Arc<Journal>, index: usize) {
    let (limit, journal) = (journal.plan.batch, journal.clone());
    match journal.plan.handler {
        Handler::Actor => {
            let wrap = move |delivery| {
                journal.hand_over(index);
                wrap(&journal, delivery)
            };
            flow.serve(wrap).await;
        }
        Handler::BatchActor => {
            let wrap = move |batch| {
                journal.hand_over(index);
                job_for(journal.clone(), batch)
            };
            flow.serve_batches(limit, wrap).await;
        }
        Handler::Stream => {
            let consumer = flow.consumer().await;
            keep_reading(journal, index, move || {
                consumer.deliveries().map(|one| [one])
            });
        }
        Handler::BatchStream => {
            let consumer = flow.consumer().await;
            keep_reading(journal, index, move || consumer.batches(limit));
        }
    }
}

fn wrap(journal: &Arc<Journal>, delivery: Delivery<u64>) -> Job {
    let (number, journal) = (*delivery, journal.clone());
    if journal.act(number) != Act::ConfirmInWrap {
        return job_for(journal, [delivery]);
    }
    journal.begin(number, delivery.attempt());
    confirm(&journal, delivery);
    Job::new(move || journal.arrive(number))
}

trait Deliveries: IntoIterator<Item = Delivery<u64>, IntoIter: Send> + Send + 'static {}

impl<D: IntoIterator<Item = Delivery<u64>, IntoIter: Send> + Send + 'static> Deliveries for D {}

fn job_for(journal: Arc<Journal>, deliveries: impl Deliveries) -> Job {
    Job::awaiting(async move |myself| {
        if handle_all(&journal, deliveries).await.is_break() {
            myself.stop(None);
        }
    })
}

/// Starts a new reader whenever one stops or panics.
fn keep_reading<S: Stream<Item: Deliveries> + Send + Unpin + 'static>(
    journal: Arc<Journal>,
    index: usize,
    open: impl Fn() -> S + Send + 'static,
) {
    tokio::spawn(async move {
        loop {
            let (mut stream, journal) = (open(), journal.clone());
            let read = async move {
                while let Some(deliveries) = stream.next().await {
                    journal.hand_over(index);
                    if handle_all(&journal, deliveries).await.is_break() {
                        break;
                    }
                }
            };
            let _ = tokio::spawn(read.instrument(info_span!("reader"))).await;
        }
    });
}

async fn handle_all(journal: &Arc<Journal>, deliveries: impl Deliveries) -> ControlFlow<()> {
    for delivery in deliveries {
        handle(journal, delivery).await?;
    }
    ControlFlow::Continue(())
}

#[tracing::instrument(skip_all)]
async fn handle(journal: &Arc<Journal>, delivery: Delivery<u64>) -> ControlFlow<()> {
    let number = *delivery;
    let (act, is_first) = (
        journal.act(number),
        journal.begin(number, delivery.attempt()) == 1,
    );
    match act {
        Act::Panic => crash(),
        Act::Reject => delivery.reject("as planned"),
        Act::FailOnce if is_first => delivery.fail("as planned"),
        Act::DropOnce if is_first => drop(delivery),
        Act::Hang => pending().await,
        Act::HangOnce if is_first => pending().await,
        Act::HangElsewhereOnce if is_first => {
            let too_late = journal.plan.handler_timeout.unwrap() * 2;
            tokio::spawn(async move {
                sleep(too_late).await;
                delivery.confirm();
            });
        }
        _ => return succeed(journal, delivery, act).await,
    }
    ControlFlow::Continue(())
}

async fn succeed(journal: &Arc<Journal>, delivery: Delivery<u64>, act: Act) -> ControlFlow<()> {
    journal.arrive(*delivery);
    if let Act::ConfirmLate(time) = act {
        let journal = journal.clone();
        tokio::spawn(async move {
            sleep(time).await;
            confirm(&journal, delivery);
        });
        return ControlFlow::Continue(());
    }
    if let Act::Stall(time) = act {
        sleep(time).await;
    }
    confirm(journal, delivery);
    match act {
        Act::ConfirmAndPanic => crash(),
        Act::ConfirmAndStop => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    }
}

fn confirm(journal: &Journal, delivery: Delivery<u64>) {
    journal.confirm(*delivery);
    delivery.confirm();
}
