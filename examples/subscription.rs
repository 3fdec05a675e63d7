//! An actor handles what a plain NATS client publishes, one message at a time.

mod support;

use ackline::{
    BoxError, Node,
    subscription::{Incoming, Subscription},
};
use ractor::Actor;

struct Thermostat;

enum ThermostatMsg {
    Reading(Incoming<f64>),
}

#[cfg(feature = "cluster")]
impl ractor::Message for ThermostatMsg {}

#[ractor::actor(message = ThermostatMsg)]
impl Thermostat {
    #[ractor::message(ThermostatMsg::Reading(reading))]
    fn reading(&self, reading: Incoming<f64>) {
        println!("{} is at {} °C", reading.subject(), reading.payload());
        reading.done();
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let nats = support::nats()?;
    let node = Node::connect(&nats.url).await?;

    let readings = Subscription::builder(&node, "rooms.*")
        .max_pending(100)
        .on_error(|error| println!("error {error}"))
        .spawn()
        .await?;
    let (thermostat, _) = Actor::spawn(None, Thermostat, ()).await?;
    readings.start(thermostat, ThermostatMsg::Reading);

    let sensor = async_nats::connect(&nats.url).await?;
    sensor.publish("rooms.hall", "19.5".into()).await?;
    sensor.publish("rooms.attic", "warm".into()).await?;
    sensor.publish("rooms.cellar", "11".into()).await?;
    // Nobody answers this; the server's saying so shows that it has the three readings.
    let _ = sensor.request(sensor.new_inbox(), "".into()).await;

    readings.drain().await?;
    Ok(())
}
