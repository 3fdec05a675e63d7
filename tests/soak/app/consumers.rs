//! A consumer, a worker and a shard region.

use std::{sync::Arc, time::Duration};

use ackline::{
    ConsumerController, Event,
    ask::Answerer,
    consumer::{ConsumerError, ShutdownError},
    sharding::{self, Entity, ShardRegion},
    work_pulling,
};
use futures_util::StreamExt;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::{sync::Notify, time::sleep};

use super::{
    App, HOSTING,
    answer::{ParcelCall, answer},
    parcel::Parcel,
};
use crate::{
    journal::{Entry, Journal, SHARDS},
    support::PATIENCE,
};

/// Shorter than the default, so that a short run sees shards move.
pub const LEASE: Duration = Duration::from_secs(3);
/// Longer than any fault, so that an entity that overstays its lease is still there to be seen.
const PASSIVATE_AFTER: Duration = Duration::from_secs(10);

pub async fn run(app: &App) {
    tokio::join!(consume(app), work(app), host(app));
}

async fn consume(app: &App) {
    let builder = ConsumerController::builder(&app.node, app.flow());
    let builder = builder.on_event(app.note_events("consumer".into()));
    // Producers may all have picked others, so it owes no progress.
    let handler = Handler::new(app, Arc::default(), 8);
    serve(app, builder.spawn().await.unwrap(), handler).await;
}

async fn work(app: &App) {
    let handler = Handler::new(app, app.pulse(), 400);
    let builder = work_pulling::worker(&app.node, app.flow()).concurrency(16);
    let builder = builder.on_event(app.note_events("worker".into()));
    serve(app, builder.spawn().await.unwrap(), handler).await;
}

async fn serve(app: &App, consumer: ConsumerController<Parcel>, handler: Handler) {
    let calls = Answerer::new(&consumer).calls();
    let handling = calls.for_each_concurrent(None, |call| handler.handle(call));
    let ending = end(app, consumer.stopped(), async || {
        consumer.shutdown(PATIENCE).await
    });
    tokio::join!(handling, ending);
}

async fn host(app: &App) {
    let handler = Handler::new(app, app.pulse(), 150);
    let (mut versions, mut old) = (app.version.clone(), None::<ShardRegion<Parcel>>);
    loop {
        let version = *versions.borrow_and_update();
        let attempt = async || {
            let handler = handler.clone();
            let factory = move |entity| Actor::spawn(None, Resident(handler.clone()), entity);
            sharding::region(&app.node, app.flow())
                .shards(SHARDS)
                .version(version.to_string())
                .lease_timeout(LEASE)
                .passivate_after(PASSIVATE_AFTER)
                .on_event(record_events(app, version))
                .spawn_replying(factory, |call| call)
                .await
        };
        let region = app.start("region", attempt).await;
        if region.is_some() {
            app.journal.write(Entry::Hosting(version));
            println!("{HOSTING}");
        }
        if let Some(old) = old.take()
            && let Err(unfinished) = old.shutdown(PATIENCE).await
        {
            app.journal.note(unfinished);
        }
        let Some(region) = region else { return };
        tokio::select! {
            () = end(app, region.stopped(), async || region.shutdown(PATIENCE).await) => return,
            Ok(()) = versions.changed() => {}
        }
        old = Some(region);
    }
}

fn record_events(app: &App, version: u32) -> impl Fn(Event) + use<> {
    let (note, journal) = (app.note_events("region".into()), app.journal.clone());
    move |event| {
        match event {
            Event::ShardAcquired { .. } => journal.write(Entry::ShardAcquired(version)),
            Event::ShardLost { .. } => journal.write(Entry::ShardLost),
            _ => {}
        }
        note(event);
    }
}

pub async fn end(
    app: &App,
    stopped: impl Future<Output = Result<(), ConsumerError>>,
    shut_down: impl AsyncFnOnce() -> Result<(), ShutdownError>,
) {
    tokio::select! {
        cause = stopped => app.journal.fail(format_args!("a controller stopped: {cause:?}")),
        _ = app.told_to_end() => if let Err(unfinished) = shut_down().await {
            app.journal.note(unfinished);
        }
    }
}

#[derive(Clone)]
struct Handler {
    journal: Journal,
    pulse: Arc<Notify>,
    longest_ms: u64,
}

impl Handler {
    fn new(app: &App, pulse: Arc<Notify>, longest_ms: u64) -> Self {
        Self {
            journal: app.journal.clone(),
            pulse,
            longest_ms,
        }
    }

    /// Takes a moment now and then, so that faults find messages in hand and queues behind them.
    async fn handle(&self, call: ParcelCall) {
        if fastrand::u32(..4) == 0 {
            sleep(Duration::from_millis(fastrand::u64(..self.longest_ms))).await;
        }
        if fastrand::u32(..500) == 0 {
            return call.retry();
        }
        if !call.is_intact() {
            self.journal.fail(format_args!("{} is damaged", call.tag));
        }
        answer(&self.journal, call);
        self.pulse.notify_waiters();
    }
}

struct Resident(Handler);

/// An entity's state. It records its end on being dropped, as a kill skips `post_stop`.
struct Stay {
    journal: Journal,
    entity: Entity,
    key: u32,
}

impl Drop for Stay {
    fn drop(&mut self) {
        let (key, token) = (self.key, self.entity.fencing_token());
        self.journal.write(Entry::EntityEnded { key, token });
    }
}

#[ractor::actor(message = ParcelCall, state = Stay, arguments = Entity)]
impl Resident {
    async fn pre_start(
        &self,
        _: ActorRef<ParcelCall>,
        entity: Entity,
    ) -> Result<Stay, ActorProcessingErr> {
        let (key, token) = (
            u32::from_be_bytes(entity.key().try_into()?),
            entity.fencing_token(),
        );
        let journal = self.0.journal.clone();
        journal.write(Entry::EntityStarted { key, token });
        Ok(Stay {
            journal,
            entity,
            key,
        })
    }

    async fn handle(
        &self,
        _: ActorRef<ParcelCall>,
        call: ParcelCall,
        stay: &mut Stay,
    ) -> Result<(), ActorProcessingErr> {
        if (call.key, call.fencing_token()) != (stay.key, Some(stay.entity.fencing_token())) {
            stay.journal
                .fail(format_args!("{} reached {:?}", call.tag, stay.entity));
        }
        if fastrand::u32(..200) == 0 {
            stay.entity.passivate();
        }
        self.0.handle(call).await;
        Ok(())
    }
}
