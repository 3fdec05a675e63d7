//! A consumer, a worker or a region whose process ends on a fatal message.

use ackline::{
    ConsumerController, Delivery,
    consumer::{ConsumerBuilder, DeadLetter},
    sharding, work_pulling,
};
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{
    App,
    consumers::{LEASE, end},
    parcel::Parcel,
};
use crate::{
    journal::{Entry, Journal, MAX_ATTEMPTS, Pattern, SHARDS},
    support::PATIENCE,
};

/// The exit code. To its peers this is an abort, and it leaves no core file.
pub const DIED: i32 = 134;

pub async fn run(app: &App, pattern: Pattern) {
    let (node, flow) = (&app.node, app.flow());
    let spawned = match pattern {
        Pattern::Direct => {
            equip(app, ConsumerController::builder(node, flow))
                .spawn()
                .await
        }
        Pattern::Work => equip(app, work_pulling::worker(node, flow)).spawn().await,
        Pattern::Sharded => return host(app).await,
    };
    let consumer = spawned.unwrap();
    let handler = Actor::spawn(None, Fragile(app.journal.clone()), ());
    consumer.start(handler.await.unwrap().0, |delivery| delivery);
    end(app, consumer.stopped(), async || {
        consumer.shutdown(PATIENCE).await
    })
    .await;
}

async fn host(app: &App) {
    let attempt = async || {
        let journal = app.journal.clone();
        let factory = move |_| Actor::spawn(None, Fragile(journal.clone()), ());
        let builder = equip(app, sharding::region(&app.node, app.flow()));
        let builder = builder.shards(SHARDS).lease_timeout(LEASE);
        builder.spawn(factory, |delivery| delivery).await
    };
    if let Some(region) = app.start("region", attempt).await {
        end(app, region.stopped(), async || {
            region.shutdown(PATIENCE).await
        })
        .await;
    }
}

fn equip<P>(app: &App, builder: ConsumerBuilder<Parcel, P>) -> ConsumerBuilder<Parcel, P> {
    let journal = app.journal.clone();
    builder
        .on_event(app.note_events("fragile".into()))
        .max_attempts(MAX_ATTEMPTS)
        .dead_letters(move |letter: DeadLetter| {
            journal.write(Entry::Buried(letter.decode::<Parcel>().unwrap().tag));
            async { Ok(()) }
        })
}

struct Fragile(Journal);

#[ractor::actor(message = Delivery<Parcel>)]
impl Fragile {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Parcel>>,
        delivery: Delivery<Parcel>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        if delivery.is_fatal {
            self.0.write(Entry::DiedOf(delivery.tag));
            std::process::exit(DIED);
        }
        self.0.write(Entry::Handled {
            tag: delivery.tag,
            seq: delivery.seq_nr(),
            marked: delivery.is_redelivered(),
            token: delivery.fencing_token(),
        });
        delivery.confirm();
        Ok(())
    }
}
