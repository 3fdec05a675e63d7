//! The peer as a consumer, a worker or a region.

use std::time::Duration;

use ackline::{
    BoxError, ConsumerController, Delivery, Node,
    codec::Codec,
    consumer::{ConsumerBuilder, JetStreamDeadLetters},
    sharding::{self, Entity},
    work_pulling,
};
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{
    FLOW, Input, LIVENESS, STORE,
    parcel::{self, Parcel},
    print,
    report::{Handled, Report, Sent},
    task::{Conduct, Flow, Pattern},
};

/// Outlasts a busy machine's stalls, and a test can still wait for it to run out.
const LEASE: Duration = Duration::from_secs(10);
const SHUTDOWN: Duration = Duration::from_secs(45);

pub async fn run(
    node: &Node,
    flow: Flow,
    codec: impl Codec<Parcel>,
    conduct: Conduct,
    input: Input,
) -> Result<(), BoxError> {
    // A stuck parcel keeps its place, so the others need more.
    let places = if conduct == Conduct::LeaveGaps { 16 } else { 1 };
    let consumer = match flow.pattern {
        Pattern::PointToPoint => {
            let builder = ConsumerController::builder_with_codec(node, FLOW, codec);
            let builder = set_up(builder, node, conduct).await?;
            builder.concurrency(places).spawn().await?
        }
        Pattern::WorkPulling => {
            let builder = work_pulling::worker_with_codec(node, FLOW, codec);
            let builder = set_up(builder, node, conduct).await?;
            builder.concurrency(places).spawn().await?
        }
        Pattern::Sharding => return host(node, flow, codec, conduct, input).await,
    };
    let (handler, _) = Actor::spawn(None, Handler(conduct, None), ()).await?;
    consumer.start(handler, |delivery| delivery);
    tokio::select! {
        () = serve(input) => consumer.shutdown(SHUTDOWN).await?,
        stopped = consumer.stopped() => stopped?,
    }
    Ok(())
}

async fn host(
    node: &Node,
    flow: Flow,
    codec: impl Codec<Parcel>,
    conduct: Conduct,
    input: Input,
) -> Result<(), BoxError> {
    let builder = sharding::region_with_codec(node, FLOW, codec);
    let builder = set_up(builder, node, conduct).await?;
    let builder = builder.shards(flow.shards).lease_timeout(LEASE);
    let factory = move |entity| Actor::spawn(None, Handler(conduct, Some(entity)), ());
    let region = builder.spawn(factory, |delivery| delivery).await?;
    tokio::select! {
        () = serve(input) => region.shutdown(SHUTDOWN).await?,
        stopped = region.stopped() => stopped?,
    }
    Ok(())
}

async fn set_up<P>(
    builder: ConsumerBuilder<Parcel, P>,
    node: &Node,
    conduct: Conduct,
) -> Result<ConsumerBuilder<Parcel, P>, BoxError> {
    let pause = Duration::from_millis(1);
    let builder = builder.liveness_timeout(LIVENESS);
    let builder = builder.retry_backoff(pause, pause);
    if conduct != Conduct::GiveUp {
        return Ok(builder);
    }
    let letters = JetStreamDeadLetters::open(node, STORE).await?;
    Ok(builder.max_attempts(3).dead_letters(letters))
}

async fn serve(mut input: Input) {
    print(Report::Ready);
    while input.recv().await.is_some() {}
}

struct Handler(Conduct, Option<Entity>);

#[ractor::actor(message = Delivery<Parcel>)]
impl Handler {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Parcel>>,
        delivery: Delivery<Parcel>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let number = delivery.number;
        match self.0 {
            Conduct::GiveUp if number.is_multiple_of(2) => delivery.reject(number),
            Conduct::GiveUp => delivery.fail(number),
            Conduct::LeaveGaps if parcel::is_stuck(number) => {
                delivery.retry_after(Duration::from_secs(3600));
            }
            _ if parcel::is_fragile(number) && delivery.attempt() == 1 => delivery.retry(),
            _ => {
                print(Report::Handled(describe(&delivery, self.1.as_ref())));
                delivery.confirm();
            }
        }
        Ok(())
    }
}

fn describe(delivery: &Delivery<Parcel>, entity: Option<&Entity>) -> Handled {
    let number = delivery.number;
    Handled {
        sent: Sent {
            number,
            epoch: delivery.id().epoch(),
            seq_nr: delivery.id().seq_nr(),
            producer_id: delivery.producer_id().to_owned(),
        },
        is_whole: *delivery.message() == Parcel::new(number)
            && *delivery.headers() == parcel::headers(number)
            && entity.is_none_or(|entity| entity.key() == delivery.key.as_bytes()),
        attempt: delivery.attempt(),
        shard: entity.map(Entity::shard),
        fencing_token: delivery.fencing_token(),
    }
}
