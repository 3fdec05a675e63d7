//! A handler streams a report to a requester that reads slowly, and is held to its pace.
//!
//! Run it with `cargo run --example streamed_reply`. It uses the server in `NATS_URL`, or starts its own.

mod support;

use std::time::Duration;

use ackline::{
    BoxError, Node,
    ibus::{Method, Reply, Request, Requester, Responder, Response, Section, Service},
};
use futures_util::TryStreamExt;

async fn handle(request: Request, responder: Responder) -> Result<(), BoxError> {
    if request.resource() != "stock" {
        let not_found = Response::from_text(404, "no such report");
        return Ok(responder.respond(not_found).await?);
    }
    let mut writer = responder.stream();
    let mut shelf = writer.map("counts", &["warehouse", "north"])?;
    let mut total = 0;
    for (part, count) in [("bolts", 120), ("nuts", 75), ("washers", 300)] {
        println!("handler:   sending {part}");
        shelf.send(part, &count).await?; // returns once the requester has taken it
        total += count;
    }
    writer.object("total", &[], &total).await?;
    Ok(writer.finish().await?)
}

async fn print_report(requester: &Requester, report: &str) -> Result<(), BoxError> {
    let request = Request::new(Method::Get, "reports", 2, report);
    let mut sections = match requester.request(&request).await? {
        Reply::Sections(sections) => sections,
        Reply::Response(response) => {
            println!("requester: {report} gives status {}", response.status());
            return Ok(());
        }
    };
    while let Some(section) = sections.try_next().await? {
        println!("requester: {} {:?}", section.section_type(), section.path());
        match section {
            Section::Map(mut counts) => {
                while let Some((part, count)) = counts.try_next().await? {
                    println!("requester:   {part} = {}", count.json::<u32>()?);
                    tokio::time::sleep(Duration::from_millis(300)).await;
                }
            }
            Section::Object(total) => println!("requester:   {}", total.element().json::<u32>()?),
            _ => {}
        }
    }
    println!("requester: {report} is complete");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let nats = support::nats()?;
    let node = Node::connect(&nats.url).await?;

    let service = Service::builder(&node, "reports", 0..4);
    let service = service.spawn(handle).await?;

    let requester = Requester::builder(&node).build()?;
    print_report(&requester, "stock").await?;
    print_report(&requester, "weather").await?;

    service.shutdown(std::time::Duration::from_secs(5)).await?;
    Ok(())
}
