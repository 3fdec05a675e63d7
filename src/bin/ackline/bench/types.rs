//! What shapes cost: equal types, changed ones, and messages that each have a shape of their own.

use std::time::{Duration, Instant};

use ackline::{
    ConsumerController, ProducerController,
    codec::{Bincode, Codec, CodecError},
};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    env::Env,
    harness::{Plan, Target},
    sample::{PER_SECOND, rate},
};

const PLAIN: &str = "an order, in plain bincode";
const EQUAL: &str = "an order, equal types";
const CHANGED: &str = "an order, changed type";
const OWN_SHAPE: &str = "a JSON value with a shape of its own";

/// Twenty values in all.
#[derive(Serialize, Deserialize)]
struct Order {
    number: u64,
    customer: String,
    express: bool,
    coupon: Option<u32>,
    payment: Payment,
    lines: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
enum Payment {
    Card { last_digits: u16 },
    Invoice,
}

#[derive(Serialize, Deserialize)]
struct Line {
    article: u32,
    count: u16,
    cents: u32,
}

/// Each struct has lost a field, gained one and changed its order and its numbers.
#[derive(Serialize, Deserialize)]
struct ChangedOrder {
    customer: String,
    number: u128,
    lines: Vec<ChangedLine>,
    payment: Payment,
    coupon: Option<u64>,
    note: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct ChangedLine {
    cents: i64,
    tax: Option<u8>,
    article: u64,
}

fn order(number: u64) -> Order {
    let line = |article| Line {
        article,
        count: 2,
        cents: 1999,
    };
    Order {
        number,
        customer: "customer-12345".into(),
        express: false,
        coupon: number.is_multiple_of(3).then_some(10),
        payment: match number % 2 {
            0 => Payment::Card { last_digits: 1234 },
            _ => Payment::Invoice,
        },
        lines: (1000..1005).map(line).collect(),
    }
}

/// Twenty values too, whose kinds spell the number, so that no two messages have one shape.
fn value(number: u64) -> Value {
    let digit = |bit: u32| {
        if number >> bit & 1 == 1 {
            json!("one")
        } else {
            json!(0)
        }
    };
    [json!(number)]
        .into_iter()
        .chain((0..19).map(digit))
        .collect()
}

/// It has no name, so no shape is made or read.
#[derive(Clone, Copy)]
struct Plain;

impl<T: Serialize + DeserializeOwned> Codec<T> for Plain {
    fn encode(&self, message: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        Bincode.encode(message, out)
    }

    fn decode(&self, payload: &Bytes) -> Result<T, CodecError> {
        Bincode.decode(payload)
    }
}

pub fn register(plan: &mut Plan) {
    let number = |order: &Order| Some(order.number);
    plan.case(PLAIN, PER_SECOND, move |env| run(env, Plain, order, number));
    plan.case(EQUAL, PER_SECOND, move |env| {
        run(env, Bincode, order, number)
    });
    plan.case(CHANGED, PER_SECOND, |env| {
        run(env, Bincode, order, |order: &ChangedOrder| {
            order.number.try_into().ok()
        })
    });
    plan.case(OWN_SHAPE, PER_SECOND, |env| {
        run(env, Bincode, value, |value: &Value| value[0].as_u64())
    });
    for row in [EQUAL, CHANGED, OWN_SHAPE] {
        plan.row(row, Some(PLAIN), Target::None);
    }
}

/// Messages per second, sent one by one from a task to a stream.
async fn run<S: Send + 'static, R: Send + 'static>(
    env: Env,
    codec: impl Codec<S> + Codec<R> + Copy,
    make: fn(u64) -> S,
    number_of: fn(&R) -> Option<u64>,
) -> Result<f64> {
    let count = env.scaled(500_000);
    let consumer =
        ConsumerController::<R>::builder_with_codec(&env.node().await?, &env.name, codec);
    let producer =
        ProducerController::<S>::builder_with_codec(&env.node().await?, &env.name, codec);
    let (consumer, producer) = (consumer.spawn().await?, producer.spawn().await?);
    let (mut deliveries, start) = (consumer.deliveries(), Instant::now());
    let sending = tokio::spawn(async move {
        for number in 0..count {
            producer
                .send(make(number))
                .await
                .map_err(|error| error.into_kind())?;
        }
        Ok::<_, anyhow::Error>(producer.shutdown(Duration::from_secs(60)).await?)
    });
    for number in 0..count {
        let delivery = deliveries
            .next()
            .await
            .context("the consumer has stopped")?;
        ensure!(
            number_of(&delivery) == Some(number),
            "message {number} is out of place"
        );
        delivery.confirm();
    }
    sending.await??;
    let rate = rate(count, start);
    consumer.shutdown(Duration::from_secs(1)).await?;
    Ok(rate)
}
