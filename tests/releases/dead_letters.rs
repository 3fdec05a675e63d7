//! Dead letters that one version stores and the other reads.

use ackline::codec::{Bincode, Codec};

use crate::{
    peer::{
        FLOW,
        parcel::{self, Parcel, UNREADABLE},
        report::{Letter, Reason, Sent},
        task::{Conduct, Flow, Pattern, Store, Task},
    },
    running::{Log, Peer},
    support::Server,
    version::{BOTH_WAYS, Version},
};

fn letter_of(sent: &Sent, flow: Flow) -> Letter {
    let number = sent.number;
    let (attempts, reason) = match number {
        UNREADABLE => (0, Reason::Undecodable),
        _ if number.is_multiple_of(2) => (1, Reason::Rejected(number.to_string())),
        _ => (3, Reason::OutOfAttempts(Some(number.to_string()))),
    };
    let (parcel, headers, mut payload) = (Parcel::new(number), parcel::headers(number), Vec::new());
    Bincode.encode(&parcel, &mut payload).unwrap();
    Letter {
        flow: FLOW.into(),
        producer_id: sent.producer_id.clone(),
        epoch: sent.epoch,
        seq_nr: sent.seq_nr,
        attempts,
        reason,
        key: (flow.pattern == Pattern::Sharding).then(|| parcel.key.into()),
        headers: headers.iter().map(|(k, v)| (k.into(), v.into())).collect(),
        payload_crc: crc32fast::hash(&payload),
    }
}

async fn take_letters(version: Version, server: &Server) -> Vec<Letter> {
    let reader = Peer::start(version, server, Task::TakeLetters);
    let mut letters = reader.finish().await.letters;
    letters.sort_by_key(|letter| letter.seq_nr);
    letters
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn each_kind_reaches_its_receipt_is_read_whole_and_can_be_removed() {
    for (writer, other) in BOTH_WAYS {
        for flow in Pattern::ALL.map(Pattern::flow) {
            let server = Server::start();
            let consumer = Peer::consumer(writer, &server, flow, Conduct::GiveUp).await;
            let mut producer = Peer::producer(other, &server, flow, &Store::None).await;
            producer.send(145..155).await;
            producer.send(UNREADABLE..UNREADABLE + 1).await;
            let is_settled = |log: &Log| log.dead_lettered.len() + log.confirmed.len() == 11;
            producer.until("its receipts", is_settled).await;
            let mut sent = producer.finish().await;
            consumer.finish().await;
            assert_eq!(sent.confirmed, [0; 0]);

            sent.accepted.sort();
            let letters = take_letters(other, &server).await;
            assert_eq!(letters.len(), 11);
            for (letter, sent) in letters.iter().zip(&sent.accepted) {
                assert_eq!(*letter, letter_of(sent, flow));
            }
            assert_eq!(take_letters(writer, &server).await, []);
        }
    }
}
