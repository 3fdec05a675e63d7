//! A plain thread samples a busy subject: it gets the most recent of the first hundred prices, then the end.

mod support;

use std::time::Duration;

use ackline::{
    BoxError, Node,
    subscription::{OverflowPolicy, PullSubscription, TakeError},
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let nats = support::nats()?;
    let node = Node::connect(&nats.url).await?;

    let prices = PullSubscription::<u32>::builder(&node, "prices")
        .capacity(3)
        .overflow(OverflowPolicy::EvictOldest)
        .unsubscribe_after(100)
        .spawn()
        .await?;

    let ticker = async_nats::connect(&nats.url).await?;
    for price in 1..=500 {
        ticker.publish("prices", price.to_string().into()).await?;
    }

    let sampler = tokio::task::spawn_blocking(move || {
        loop {
            match prices.take_message(Duration::from_secs(5)) {
                Ok(price) => println!("price {}", price.payload()),
                Err(TakeError::Ended) => return Ok(prices.evicted()),
                Err(error) => return Err(error),
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    });
    println!("{} prices went unread", sampler.await??);
    Ok(())
}
