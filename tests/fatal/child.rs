//! The processes that die.

use std::{env, io::Read, time::Duration};

use ackline::{ConsumerController, Delivery, Node, sharding};
use ractor::{Actor, ActorProcessingErr, ActorRef};

use crate::Order;

pub const FLOW: &str = "orders";
pub const SHARDS: u32 = 8;
pub const MAX_ATTEMPTS: u32 = 3;

struct Clerk;

#[ractor::actor(message = Delivery<Order>)]
impl Clerk {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Order>>,
        order: Delivery<Order>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        if order.is_fatal {
            std::process::abort();
        }
        // The work takes time, so that neighbours are in hand when the process dies.
        tokio::time::sleep(Duration::from_millis(10)).await;
        order.confirm();
        Ok(())
    }
}

async fn connect() -> Node {
    Node::connect(&env::var("NODE_URL").unwrap()).await.unwrap()
}

async fn parent_is_done() {
    let end = tokio::task::spawn_blocking(|| std::io::stdin().read(&mut [0]));
    end.await.unwrap().unwrap();
}

#[tokio::test]
#[ignore = "the other tests run this as their child process"]
async fn consumer() {
    let consumer = ConsumerController::<Order>::builder(&connect().await, FLOW)
        .max_attempts(MAX_ATTEMPTS)
        .dead_letters(|_| async { Ok(()) });
    let consumer = consumer.spawn().await.unwrap();
    let (clerk, _) = Actor::spawn(None, Clerk, ()).await.unwrap();
    consumer.start(clerk, |delivery| delivery);
    parent_is_done().await;
}

#[tokio::test]
#[ignore = "the other tests run this as their child process"]
async fn region() {
    let region = sharding::region::<Order>(&connect().await, FLOW)
        .shards(SHARDS)
        .lease_timeout(Duration::from_millis(1500))
        .max_attempts(MAX_ATTEMPTS)
        .dead_letters(|_| async { Ok(()) });
    let factory = |_| Actor::spawn(None, Clerk, ());
    let _region = region.spawn(factory, |delivery| delivery).await.unwrap();
    parent_is_done().await;
}
