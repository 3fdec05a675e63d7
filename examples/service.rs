//! A service that any NATS client can call and monitor, and a caller that tells its failures apart.

mod support;

use ackline::{
    BoxError, Node,
    service::{CallError, Caller, Service, ServiceError},
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let nats = support::nats()?;
    let node = Node::connect(&nats.url).await?;

    let service = Service::builder(&node, "calc", "1.0.0").spawn().await?;
    let divide = service.endpoint::<(i32, i32), i32>("divide", "calc.divide");
    divide.await?.start_fn(|request| async move {
        let (a, b) = request.into_payload();
        let refusal = || ServiceError::new(422, "cannot divide by that");
        a.checked_div(b).ok_or_else(refusal)
    });

    for (subject, numbers) in [
        ("calc.divide", (6, 3)),
        ("calc.divide", (6, 0)),
        ("calc.multiply", (6, 3)),
    ] {
        let caller = Caller::<(i32, i32), i32>::new(&node, subject)?;
        match caller.call(&numbers).await {
            Ok(result) => println!("{subject} {numbers:?} is {result}"),
            Err(CallError::Service(error)) => println!("{subject} {numbers:?} gave {error}"),
            Err(CallError::NoResponders { .. }) => println!("nobody offers {subject}"),
            Err(other) => return Err(other.into()),
        }
    }

    let monitor = async_nats::connect(&nats.url).await?;
    let stats = monitor.request("$SRV.STATS.calc", "".into()).await?;
    println!("{}", String::from_utf8_lossy(&stats.payload));

    service.shutdown(std::time::Duration::from_secs(5)).await?;
    Ok(())
}
