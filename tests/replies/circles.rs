//! Entities that await each other's replies.

use std::sync::Arc;

use ackline::{
    Node,
    ask::{AskError, AskErrorKind, Asker},
};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{
    sync::Barrier,
    time::{Instant, sleep},
};

use crate::{
    app::{Answer, App, FLOW, Pattern, Question, asker, ms, question, reply},
    support::{Server, soon, until},
};

type Errors = Arc<Mutex<Vec<AskError>>>;

/// Each request has its entity await the one that `next` gives, if any, once it has passed the barrier.
fn forwarding(
    asker: Asker<Question, Answer>,
    together: usize,
    next: impl Fn(u64) -> Option<u64> + Send + Sync + 'static,
) -> (App, Errors) {
    let (errors, barrier) = (Errors::default(), Arc::new(Barrier::new(together)));
    let seen = errors.clone();
    let app = App::with(move |call| {
        let (asker, errors, barrier, next) = (
            asker.clone(),
            seen.clone(),
            barrier.clone(),
            next(call.number),
        );
        async move {
            if let Some(next) = next {
                barrier.wait().await;
                let outcome = asker.ask(question(next, 1)).await;
                errors.lock().extend(outcome.err());
            }
            reply(call);
        }
    });
    (app, errors)
}

/// The keys of the one error, and whether its handler may have run.
#[track_caller]
fn circle(errors: &Errors) -> (Vec<u64>, bool) {
    let errors = errors.lock();
    let ([error], AskErrorKind::Circle(names)) = (&errors[..], errors[0].kind()) else {
        panic!("{errors:?}")
    };
    assert!(
        names
            .iter()
            .all(|name| name.flow == FLOW && error.to_string().contains(&name.to_string()))
    );
    let keys = names
        .iter()
        .map(|name| str::from_utf8(&name.key).unwrap().parse().unwrap());
    (keys.collect(), error.may_have_run())
}

#[tokio::test(start_paused = true)]
async fn a_chain_that_comes_back_fails_at_its_end_and_that_request_never_runs() {
    for len in [1, 2, 40] {
        let node = Node::in_process();
        let (_producer, asker) = asker(&node, Pattern::Sharding).await;
        let (app, errors) = forwarding(asker.clone(), 1, move |number| Some((number + 1) % len));
        let _region = app.serve(&node, Pattern::Sharding).await;
        let start = Instant::now();
        soon(asker.ask(question(0, 1))).await.unwrap();
        assert!(start.elapsed() < ms(1000), "{:?}", start.elapsed());
        assert_eq!(circle(&errors), (Vec::from_iter(0..len), false));
        sleep(ms(5000)).await;
        assert_eq!(app.runs(), Vec::from_iter(0..len));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn of_entities_on_two_nodes_that_ask_each_other_at_once_one_fails() {
    let server = Server::start();
    let (_producer, asker) = asker(&server.node().await, Pattern::Sharding).await;
    let (app, errors) = forwarding(asker.clone(), 8, |number| {
        (number < 8).then_some(100 + (number + 1) % 8)
    });
    let mut regions = Vec::new();
    for _ in 0..2 {
        regions.push(app.serve(&server.node().await, Pattern::Sharding).await);
    }
    until(|| regions.iter().all(|it| it.status().shards.len() == 32)).await;
    let answers = soon(join_all((0..8).map(|key| asker.ask(question(key, 1))))).await;
    assert!(answers.iter().all(Result::is_ok));
    let (keys, may_have_run) = circle(&errors);
    assert_eq!(
        keys,
        Vec::from_iter((0..8).map(|step| (keys[0] + step) % 8))
    );
    assert!(!may_have_run && !app.runs().contains(&(100 + keys[0])));
}

#[tokio::test(start_paused = true)]
async fn an_entity_that_has_replied_and_then_asks_itself_gets_the_error_too() {
    let (node, errors) = (Node::in_process(), Errors::default());
    let (_producer, asker) = asker(&node, Pattern::Sharding).await;
    let (inner, seen) = (asker.clone(), errors.clone());
    let app = App::with(move |call| {
        let (asker, errors, number) = (inner.clone(), seen.clone(), call.number);
        reply(call);
        async move {
            if number == 7 {
                let outcome = asker.ask(question(107, 1)).await;
                errors.lock().extend(outcome.err());
            }
        }
    });
    let _region = app.serve(&node, Pattern::Sharding).await;
    soon(asker.ask(question(7, 1))).await.unwrap();
    until(|| app.runs() == [7, 107]).await;
    assert_eq!(circle(&errors), (vec![7], true));
}

#[tokio::test(start_paused = true)]
async fn entities_that_wait_long_for_one_slow_one_are_no_circle() {
    let node = Node::in_process();
    let (_producer, asker) = asker(&node, Pattern::Sharding).await;
    let inner = asker.clone();
    // Each key asks the two above it, and the last is slow.
    let app = App::with(move |call| {
        let asker = inner.clone();
        async move {
            let above = (call.number + 1..6)
                .take(2)
                .map(|key| asker.ask(question(key, 1)));
            assert!(join_all(above).await.iter().all(Result::is_ok));
            sleep(ms(if call.number == 5 { 1500 } else { 0 })).await;
            reply(call);
        }
    });
    let _region = app.serve(&node, Pattern::Sharding).await;
    let answers = soon(join_all((0..6).map(|key| asker.ask(question(key, 1))))).await;
    assert!(answers.iter().all(Result::is_ok));
    // No handler has panicked and run again.
    assert_eq!(app.runs().len(), 1 + 2 + 4 + 7 + 12 + 20);
}

#[tokio::test(start_paused = true)]
async fn an_entity_that_asks_itself_while_its_key_is_full_gets_the_error_too() {
    let node = Node::in_process();
    let (producer, asker) = asker(&node, Pattern::Sharding).await;
    let (app, errors) = forwarding(asker, 1, |number| (number == 7).then_some(1_000_007));
    for place in 0..256 {
        drop(producer.send(question(place * 100 + 7, 1)).await.unwrap());
    }
    let _region = app.serve(&node, Pattern::Sharding).await;
    until(|| producer.status().confirmed == 256).await;
    assert_eq!(circle(&errors), (vec![7], false));
    assert_eq!(app.runs().len(), 256);
}
