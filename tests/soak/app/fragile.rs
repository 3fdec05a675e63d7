//! A consumer, a worker or a region whose process ends on a fatal message.

use ackline::{
    ConsumerController,
    ask::Answerer,
    consumer::{ConsumerBuilder, DeadLetter},
    sharding, work_pulling,
};
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{
    App,
    answer::{ParcelCall, answer},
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
    Answerer::new(&consumer).start(handler.await.unwrap().0, |call| call);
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
        builder.spawn_replying(factory, |call| call).await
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

#[ractor::actor(message = ParcelCall)]
impl Fragile {
    async fn handle(
        &self,
        _: ActorRef<ParcelCall>,
        call: ParcelCall,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        if call.is_fatal {
            self.0.write(Entry::DiedOf(call.tag));
            std::process::exit(DIED);
        }
        answer(&self.0, call);
        Ok(())
    }
}
