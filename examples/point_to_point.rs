//! One actor sends orders to another: once, in order, and no faster than it takes them.

mod support;

use std::time::Duration;

use ackline::{BoxError, ConsumerController, Delivery, ProducerController, RequestNext};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
struct Order {
    item: String,
}

struct Checkout;

enum CheckoutMsg {
    RequestNext(RequestNext<Order>),
}

#[ractor::actor(message = CheckoutMsg, state = Vec<&'static str>)]
impl Checkout {
    async fn pre_start(
        &self,
        _myself: ActorRef<CheckoutMsg>,
        _arguments: (),
    ) -> Result<Vec<&'static str>, ActorProcessingErr> {
        Ok(vec!["scones", "milk", "tea"])
    }

    // A permit comes only when the warehouse has room.
    async fn handle(
        &self,
        myself: ActorRef<CheckoutMsg>,
        CheckoutMsg::RequestNext(next): CheckoutMsg,
        basket: &mut Vec<&'static str>,
    ) -> Result<(), ActorProcessingErr> {
        match basket.pop() {
            Some(item) => drop(next.send(Order { item: item.into() })?),
            None => myself.stop(None),
        }
        Ok(())
    }
}

struct Warehouse;

enum WarehouseMsg {
    Delivery(Delivery<Order>),
}

#[ractor::actor(message = WarehouseMsg)]
impl Warehouse {
    #[ractor::message(WarehouseMsg::Delivery(order))]
    fn ship(&self, order: Delivery<Order>) {
        println!("shipping order {}: {}", order.seq_nr(), order.item);
        // Without this, the order would come again.
        order.confirm();
    }
}

#[cfg(feature = "cluster")]
impl ractor::Message for CheckoutMsg {}
#[cfg(feature = "cluster")]
impl ractor::Message for WarehouseMsg {}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // In an application: `Node::connect("nats://127.0.0.1:4222").await?`.
    let (node, _server) = support::node().await?;

    let (warehouse, _) = Actor::spawn(None, Warehouse, ()).await?;
    let consumer = ConsumerController::builder(&node, "orders").spawn().await?;
    consumer.start(warehouse, WarehouseMsg::Delivery);

    let (checkout, basket_is_empty) = Actor::spawn(None, Checkout, ()).await?;
    let producer = ProducerController::builder(&node, "orders").spawn().await?;
    producer.start(checkout, CheckoutMsg::RequestNext);

    basket_is_empty.await?;
    producer.shutdown(Duration::from_secs(10)).await?;
    println!("all {} orders are confirmed", producer.status().confirmed);
    consumer.shutdown(Duration::from_secs(10)).await?;
    node.close().await;
    Ok(())
}
