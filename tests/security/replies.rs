//! Asking and replying need no more than the manual's permissions for each end.

use ackline::{
    ConsumerController, Node, ProducerController,
    ask::{Answerer, Asker, Call},
    ractor::{Actor, ActorProcessingErr, ActorRef},
    sharding, work_pulling,
};

use crate::{
    fixture::{Heard, Secured, authorization, documented, login, user},
    roles::sharded,
    support::{PATIENCE, soon},
};

/// Replies with a text of the length that is asked for.
struct Filler;

#[ractor::actor(message = Call<u32, String>)]
impl Filler {
    async fn handle(
        &self,
        _: ActorRef<Call<u32, String>>,
        call: Call<u32, String>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let text = "x".repeat(*call as usize);
        call.reply(text);
        Ok(())
    }
}

struct Ends {
    asking: Node,
    replying: Node,
    by_server: Heard,
    _nats: Secured,
}

impl Ends {
    async fn start(asking: &str, replying: &str) -> Self {
        let users = [("asking", asking), ("replying", replying)];
        let users = users.map(|(name, role)| user(name, documented(role)));
        let (nats, by_server) = (Secured::start(&authorization(&users)), Heard::default());
        let connect = async |user| {
            let builder = Node::builder().options(login(user));
            let builder = builder.on_connection_event(by_server.sink());
            builder.connect(&nats.url()).await.unwrap()
        };
        Self {
            asking: connect("asking").await,
            replying: connect("replying").await,
            by_server,
            _nats: nats,
        }
    }

    async fn assert_nothing_refused(self) {
        self.asking.close().await;
        self.replying.close().await;
        let mut refused = self.by_server.with("Violation");
        // A subscription's probes are tried, but not needed.
        refused.retain(|text| !text.contains("-ackline-probe"));
        assert_eq!(refused, [""; 0]);
    }
}

async fn ask_and_close(producer: ProducerController<u32>) {
    let asker = Asker::<u32, String>::new(&producer).timeout(PATIENCE);
    // The largest comes in many pieces.
    for len in [0, 1, 300_000, 2] {
        assert_eq!(soon(asker.ask(len)).await.unwrap().len(), len as usize);
    }
    producer.shutdown(PATIENCE).await.unwrap();
}

async fn answer(consumer: ConsumerController<u32>, producer: ProducerController<u32>) {
    let (filler, _) = Actor::spawn(None, Filler, ()).await.unwrap();
    Answerer::new(&consumer).start(filler, |call| call);
    ask_and_close(producer).await;
    consumer.shutdown(PATIENCE).await.unwrap();
}

#[tokio::test]
async fn point_to_point() {
    let ends = Ends::start("Producer", "Consumer").await;
    let consumer = ConsumerController::builder(&ends.replying, "orders").spawn();
    let producer = ProducerController::builder(&ends.asking, "orders").spawn();
    answer(consumer.await.unwrap(), producer.await.unwrap()).await;
    ends.assert_nothing_refused().await;
}

#[tokio::test]
async fn work_pulling() {
    let ends = Ends::start("Work producer", "Worker").await;
    let worker = work_pulling::worker(&ends.replying, "jobs").spawn();
    let producer = work_pulling::producer(&ends.asking, "jobs").spawn();
    answer(worker.await.unwrap(), producer.await.unwrap()).await;
    ends.assert_nothing_refused().await;
}

#[tokio::test]
async fn sharding() {
    let ends = Ends::start("Sharded producer", "Region").await;
    let region = sharding::region(&ends.replying, "accounts").shards(2);
    let region = region.spawn_replying(|_| Actor::spawn(None, Filler, ()), |call| call);
    let region = region.await.unwrap();
    ask_and_close(sharded(&ends.asking).spawn().await.unwrap()).await;
    region.shutdown(PATIENCE).await.unwrap();
    ends.assert_nothing_refused().await;
}
