//! A dead letter as the first release stored it. Never change it: add one for each new version.

use ackline::{
    async_nats::{HeaderMap, jetstream},
    consumer::{DeadLetterHandler, DeadLetterReason, JetStreamDeadLetters},
};
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;

use crate::support::{Fate, Proxy, Server, soon};

const KEY: &str = "ackline.dead.shop.orders~eu.00000000000000ab-7";
const CHECKSUM: &str = "8038dcc2";
const PIECE_LEN: usize = 100;
const RECORD: &str = concat!(
    r#"{"flow":"orders.eu","producer_id":"till-1","id":"00000000000000ab-7","attempts":3,"#,
    r#""reason":"out_of_attempts","detail":"no stock","key":[97,110,110],"headers":[["trace","1"]]}"#,
    "\ntea"
);

async fn with_version_1(server: &Server) -> JetStreamDeadLetters {
    let store = JetStreamDeadLetters::open(&server.node().await, "shop")
        .await
        .unwrap();
    let context = jetstream::new(server.client().await);
    let (first, second) = RECORD.split_at(PIECE_LEN);
    let sent = context.publish(format!("{KEY}.{CHECKSUM}-{PIECE_LEN}-1"), second.into());
    sent.await.unwrap().await.unwrap();
    let mut headers = HeaderMap::new();
    headers.insert("Ackline-Format", "1");
    headers.insert("Ackline-Pieces", "2");
    headers.insert("Ackline-Checksum", CHECKSUM);
    let sent = context.publish_with_headers(format!("{KEY}.letter"), headers, first.into());
    sent.await.unwrap().await.unwrap();
    store
}

#[tokio::test]
async fn a_letter_of_version_1_is_read_and_is_written_the_same() {
    let server = Server::start();
    let store = with_version_1(&server).await;
    let letter = store.letters().try_next().await.unwrap().unwrap();
    assert_eq!(
        (&*letter.flow, &*letter.producer_id),
        ("orders.eu", "till-1")
    );
    assert_eq!(
        (letter.id.to_string(), letter.attempts),
        ("00000000000000ab-7".into(), 3)
    );
    let DeadLetterReason::OutOfAttempts { last_error, .. } = &letter.reason else {
        panic!("{}", letter.reason);
    };
    assert_eq!(last_error.as_deref(), Some("no stock"));
    assert_eq!(letter.key.as_deref(), Some(&b"ann"[..]));
    assert_eq!(
        (letter.headers.get("trace"), &letter.payload[..]),
        (Some("1"), &b"tea"[..])
    );

    store.remove(&letter).await.unwrap();
    store.handle(letter).await.unwrap();
    let context = jetstream::new(server.client().await);
    let stream = context.get_stream(store.stream_name()).await.unwrap();
    assert_eq!(stream.cached_info().state.messages, 1);
    assert_eq!(stream.get_raw_message(3).await.unwrap().payload, RECORD);
}

#[tokio::test]
async fn a_letter_that_is_removed_while_it_is_read_is_not_called_damaged() {
    let server = Server::start();
    let (store, proxy) = (with_version_1(&server).await, Proxy::start(&server).await);
    let letter = store.letters().try_next().await.unwrap().unwrap();
    let reader = JetStreamDeadLetters::open(&proxy.node().await, "shop")
        .await
        .unwrap();

    let (answered, mut answers) = mpsc::unbounded_channel();
    proxy.set_rule(move |_, _| {
        let _ = answered.send(());
        Fate::Pass
    });
    proxy.pause(true);
    let reading = tokio::spawn(async move { reader.letters().next().await });
    soon(answers.recv()).await;
    store.remove(&letter).await.unwrap();
    proxy.pause(false);
    let read = soon(reading).await.unwrap();
    assert!(read.is_none(), "{read:?}");
}
