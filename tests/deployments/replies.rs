//! Replies on their way back over leaf links.

use ackline::{
    ConsumerController, Node, ProducerController,
    ask::{Answerer, Asker},
};
use bytes::Bytes;

use crate::{flow::FLOW, layout::node_in, payloads::through_hub, support::soon};

/// Each reply has as many bytes as its request says.
async fn asker(from: &Node, to: &Node) -> Asker<usize, Bytes> {
    let consumer = ConsumerController::<usize>::builder(to, FLOW).spawn().await;
    let mut calls = Answerer::new(&consumer.unwrap()).calls();
    tokio::spawn(async move {
        while let Some(call) = calls.next().await {
            let reply = Bytes::from(vec![7; *call]);
            call.reply(reply);
        }
    });
    Asker::new(
        &ProducerController::builder(from, FLOW)
            .spawn()
            .await
            .unwrap(),
    )
}

#[tokio::test]
async fn their_pieces_fit_a_small_server_in_between_and_shrink_for_a_tiny_one() {
    for (max_payload, most_links) in [(32_768, 2), (6000, 12)] {
        let layout = through_hub(max_payload).await;
        let (east, west) = (
            node_in("west", layout.first()).await,
            node_in("west", layout.last()).await,
        );
        let asker = asker(&east, &west).await;
        for len in [300_000, 10, 2 << 20] {
            assert!(soon(asker.ask(len)).await.unwrap() == vec![7; len]);
        }
        assert!(layout.wire().connections() <= most_links, "{max_payload}");
    }
}
