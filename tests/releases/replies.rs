//! Asking and replying, with a release at the other end that knows of neither.

use ackline::{
    Node, ProducerController,
    ask::{AskErrorKind, Asker},
    sharding::{self, Key},
    work_pulling,
};
use tokio::io::AsyncWriteExt;

use crate::{
    commands::PATTERNS,
    peer::{
        FLOW,
        parcel::{self, Parcel},
        task::{Conduct, Flow, Pattern},
    },
    running::Peer,
    support::{PATIENCE, Server, soon},
    version::Version::{Released, Today},
};

async fn producer(node: &Node, flow: Flow) -> ProducerController<Parcel> {
    let spawned = match flow.pattern {
        Pattern::PointToPoint => {
            let builder = ProducerController::builder(node, FLOW);
            builder.liveness_timeout(PATIENCE).spawn().await
        }
        Pattern::WorkPulling => {
            let builder = work_pulling::producer(node, FLOW);
            builder.liveness_timeout(PATIENCE).spawn().await
        }
        Pattern::Sharding => {
            let builder = sharding::producer(node, FLOW, |parcel: &Parcel| Key::from(&parcel.key));
            let builder = builder.shards(flow.shards);
            builder.liveness_timeout(PATIENCE).spawn().await
        }
    };
    spawned.unwrap()
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn a_released_consumer_handles_each_request_once_and_the_asker_hears_that_it_cannot_reply() {
    // With and without headers, and some in several chunks.
    let numbers = 140..160;
    for flow in Pattern::ALL.map(Pattern::flow) {
        let server = Server::start();
        let consumer = Peer::consumer(Released, &server, flow, Conduct::Confirm).await;
        let node = Node::connect(&server.url()).await.unwrap();
        let producer = producer(&node, flow).await;
        let asker = Asker::<Parcel, u64>::new(&producer);
        let askers = [asker.timeout(PATIENCE), asker];
        for number in numbers.clone() {
            let (asker, headers) = (&askers[usize::from(number < 150)], parcel::headers(number));
            let reply = soon(asker.send_with_headers(Parcel::new(number), &headers)).await;
            let error = soon(reply.unwrap()).await.unwrap_err();
            assert!(matches!(error.kind(), AskErrorKind::NoReply), "{error}");
            assert!(error.may_have_run());
        }
        producer.shutdown(PATIENCE).await.unwrap();
        let handled = consumer.finish().await.handled;
        assert!(handled.iter().all(|handled| handled.is_whole));
        let handled = Vec::from_iter(handled.iter().map(|handled| handled.sent.number));
        assert_eq!(handled, Vec::from_iter(numbers.clone()));
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn a_replying_handler_serves_a_released_producers_messages() {
    for pattern in PATTERNS {
        let server = Server::start();
        let command = ["--count", "3", "--", "tr", "a-z", "A-Z"];
        let mut recv = Today.ackline(&server, &[&["recv", "lines"], pattern, &command].concat());
        let mut send = Released.ackline(&server, &[&["send", "lines"], pattern].concat());
        send.stdin().write_all(b"a\nb\nc\n").await.unwrap();
        tokio::join!(send.succeeds(), recv.succeeds());
        let output = String::from_utf8(recv.stdout()).unwrap();
        let mut lines = Vec::from_iter(output.lines());
        lines.sort();
        assert_eq!(lines, ["A", "B", "C"]);
    }
}
