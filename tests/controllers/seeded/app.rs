//! The senders and handlers that carry a plan out.

use std::{future::pending, ops::ControlFlow, sync::Arc};

use ackline::{
    RequestNext,
    ask::{Answerer, Asker},
};
use futures_util::{Stream, StreamExt};
use tokio::{sync::mpsc, time::sleep};
use tracing::{Instrument, info_span};

use super::{
    duty::Duty,
    journal::Journal,
    pending::Pending,
    plan::{Act, Handler, Plan, Sender},
};
use crate::{
    fixture::{Job, actor, job},
    patterns::{Answer, Flow, crash},
};

pub async fn produce(flow: &Flow, plan: &Plan) -> Vec<Pending> {
    let (producer, count) = (flow.producer().await, plan.acts.len());
    let (asker, mut accepted) = (Asker::new(&producer), Vec::new());
    if plan.sender == Sender::Task {
        for number in 0..count as u64 {
            accepted.push(match plan.is_request(number) {
                true => Pending::Request(asker.send(number).await.unwrap()),
                false => Pending::Message(producer.send(number).await.unwrap()),
            });
        }
        return accepted;
    }
    let ((sent, mut received), spare) = (mpsc::unbounded_channel(), parking_lot::Mutex::new(None));
    let (handle, own_plan) = (producer.clone(), plan.clone());
    let offer = move |permit: RequestNext<u64>| {
        let (_span, number) = (info_span!("send").entered(), handle.next_id().seq_nr() - 1);
        if number == count as u64 {
            *spare.lock() = Some(permit);
            return;
        }
        let result = match own_plan.is_request(number) {
            true => asker.send_with_permit(permit, number).map(Pending::Request),
            false => permit.send(number).map(Pending::Message),
        };
        if let Ok(pending) = result {
            sent.send(pending).unwrap();
        }
    };
    match plan.sender {
        Sender::Wrap => producer.start(actor().await, move |permit| {
            offer(permit);
            Job::new(|| ())
        }),
        _ => producer.start(actor().await, job(offer)),
    }
    while accepted.len() < count {
        accepted.extend(received.recv().await);
    }
    accepted.sort_by_key(Pending::id);
    accepted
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
    let (plan, journal) = (&journal.plan, journal.clone());
    let limit = plan.batch;
    match (plan.handler, plan.ask_every.is_some()) {
        (Handler::Actor, false) => flow.serve(wrap_one(journal, index)).await,
        (Handler::Actor, true) => flow.answer(wrap_one(journal, index)).await,
        (Handler::BatchActor, false) => flow.serve_batches(limit, wrap_batch(journal, index)).await,
        (Handler::BatchActor, true) => flow.answer_batches(limit, wrap_batch(journal, index)).await,
        (Handler::Stream, false) => {
            let consumer = flow.consumer().await;
            keep_reading(journal, index, move || {
                consumer.deliveries().map(|one| [one])
            });
        }
        (Handler::Stream, true) => {
            let answerer = Answerer::<_, Answer>::new(&flow.consumer().await);
            keep_reading(journal, index, move || answerer.calls().map(|one| [one]));
        }
        (Handler::BatchStream, false) => {
            let consumer = flow.consumer().await;
            keep_reading(journal, index, move || consumer.batches(limit));
        }
        (Handler::BatchStream, true) => {
            let answerer = Answerer::<_, Answer>::new(&flow.consumer().await);
            keep_reading(journal, index, move || answerer.batches(limit));
        }
    }
}

fn wrap_one<D: Duty>(journal: Arc<Journal>, index: usize) -> impl Fn(D) -> Job {
    move |delivery| {
        journal.hand_over(index);
        wrap(&journal, delivery)
    }
}

fn wrap_batch<B: Deliveries>(journal: Arc<Journal>, index: usize) -> impl Fn(B) -> Job {
    move |batch| {
        journal.hand_over(index);
        job_for(journal.clone(), batch)
    }
}

fn wrap(journal: &Arc<Journal>, delivery: impl Duty) -> Job {
    let (number, journal) = (*delivery, journal.clone());
    if journal.act(number) != Act::ConfirmInWrap {
        return job_for(journal, [delivery]);
    }
    journal.begin(number, delivery.attempt());
    confirm(&journal, delivery);
    Job::new(move || journal.arrive(number))
}

trait Deliveries: IntoIterator<Item: Duty, IntoIter: Send> + Send + 'static {}

impl<D: IntoIterator<Item: Duty, IntoIter: Send> + Send + 'static> Deliveries for D {}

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
async fn handle(journal: &Arc<Journal>, delivery: impl Duty) -> ControlFlow<()> {
    let number = *delivery;
    let (act, is_first) = (
        journal.act(number),
        journal.begin(number, delivery.attempt()) == 1,
    );
    match act {
        Act::Panic => crash(),
        Act::Reject => delivery.reject(),
        Act::FailOnce if is_first => delivery.fail(),
        Act::DropOnce if is_first => drop(delivery),
        Act::Hang => pending().await,
        Act::HangOnce if is_first => pending().await,
        Act::HangElsewhereOnce if is_first => {
            let too_late = journal.plan.handler_timeout.unwrap() * 2;
            tokio::spawn(async move {
                sleep(too_late).await;
                delivery.finish(1);
            });
        }
        _ => return succeed(journal, delivery, act).await,
    }
    ControlFlow::Continue(())
}

async fn succeed(journal: &Arc<Journal>, delivery: impl Duty, act: Act) -> ControlFlow<()> {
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

fn confirm(journal: &Journal, delivery: impl Duty) {
    let run = journal.confirm(*delivery);
    delivery.finish(run);
}
