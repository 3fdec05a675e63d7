//! The peer as a producer.

use std::{ops::Range, time::Duration};

use ackline::{
    BoxError, Node, ProducerController, Receipt,
    codec::Codec,
    durable::{DiskStore, JetStreamStore},
    producer::{NotStored, ProducerBuilder, ReceiptError},
    sharding::{self, Key},
    work_pulling,
};

use super::{
    FLOW, Input, LIVENESS, STORE,
    parcel::{self, Parcel},
    print,
    report::{Report, Sent},
    task::{Flow, Pattern, Store},
};

pub async fn run(
    node: &Node,
    flow: Flow,
    codec: impl Codec<Parcel>,
    store: Store,
    mut input: Input,
) -> Result<(), BoxError> {
    let producer = spawn(node, flow, codec, store).await?;
    print(Report::Ready);
    tokio::select! {
        sent = send(&producer, &mut input) => sent?,
        stopped = producer.stopped() => stopped?,
    }
    // Tests wait for the receipts that they expect, and some leave parcels in the store.
    let _ = producer.shutdown(Duration::ZERO).await;
    Ok(producer.stopped().await?)
}

async fn spawn(
    node: &Node,
    flow: Flow,
    codec: impl Codec<Parcel>,
    store: Store,
) -> Result<ProducerController<Parcel>, BoxError> {
    Ok(match flow.pattern {
        Pattern::PointToPoint => {
            let builder = ProducerController::builder_with_codec(node, FLOW, codec);
            set_up(builder, node, store).await?.spawn().await?
        }
        Pattern::WorkPulling => {
            let builder = work_pulling::producer_with_codec(node, FLOW, codec);
            set_up(builder, node, store).await?.spawn().await?
        }
        Pattern::Sharding => {
            let builder = sharding::producer_with_codec(node, FLOW, key, codec);
            let builder = builder.shards(flow.shards);
            set_up(builder, node, store).await?.spawn().await?
        }
    })
}

fn key(parcel: &Parcel) -> Key<'_> {
    Key::from(&parcel.key)
}

async fn set_up<P>(
    builder: ProducerBuilder<Parcel, P>,
    node: &Node,
    store: Store,
) -> Result<ProducerBuilder<Parcel, P>, BoxError> {
    let builder = builder.liveness_timeout(LIVENESS);
    Ok(match store {
        Store::None => builder,
        Store::Disk(directory) => builder.store(DiskStore::open(directory).await?),
        Store::JetStream => builder.store(JetStreamStore::open(node, STORE).await?),
    })
}

async fn send(producer: &ProducerController<Parcel>, input: &mut Input) -> Result<(), BoxError> {
    let producer_id = producer.status().id;
    while let Some(line) = input.recv().await {
        for number in serde_json::from_str::<Range<u64>>(&line)? {
            let headers = parcel::headers(number);
            let receipt = producer.send_with_headers(Parcel::new(number), &headers);
            let receipt = receipt.await?;
            let sent = Sent {
                number,
                epoch: receipt.id().epoch(),
                seq_nr: receipt.id().seq_nr(),
                producer_id: producer_id.clone(),
            };
            tokio::spawn(follow(sent, receipt));
        }
    }
    Ok(())
}

async fn follow(sent: Sent, receipt: Receipt<Parcel>) {
    let number = sent.number;
    match receipt.stored().await {
        Ok(()) | Err(NotStored::NoStore) => print(Report::Accepted(sent)),
        Err(error) => eprintln!("parcel {number}: {error}"),
    }
    match receipt.await {
        Ok(()) => print(Report::Confirmed(number)),
        Err(ReceiptError::DeadLettered) => print(Report::DeadLettered(number)),
        Err(error) => eprintln!("parcel {number}: {error}"),
    }
}
