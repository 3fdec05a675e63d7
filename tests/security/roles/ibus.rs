//! Both sides of a streamed reply.

use ackline::{
    BoxError, Node,
    ibus::{Method, Reply, Request, Requester, Responder, Section, Service},
};
use futures_util::TryStreamExt;

use crate::{fixture::Heard, least::Role};

pub async fn start_reports(node: &Node, heard: &Heard) -> Result<Service, BoxError> {
    async fn stream(responder: Responder) -> Result<(), BoxError> {
        let mut writer = responder.stream();
        let mut counts = writer.map("counts", &[])?;
        for part in ["bolts", "nuts"] {
            counts.send(part, &1).await?;
        }
        Ok(writer.finish().await?)
    }
    let heard = heard.clone();
    let service = Service::builder(node, "reports", 0..1).spawn(move |_, responder| {
        let hear = heard.sink();
        async move {
            let streamed = stream(responder).await;
            streamed.inspect_err(|error| hear(error.to_string()))
        }
    });
    Ok(service.await?)
}

pub async fn read_report(node: &Node) -> Result<(), BoxError> {
    let request = Request::new(Method::Get, "reports", 0, "stock");
    let requester = Requester::builder(node).build()?;
    let Reply::Sections(mut sections) = requester.request(&request).await? else {
        return Err("the reply is not streamed".into());
    };
    let mut parts = 0;
    while let Some(Section::Map(mut counts)) = sections.try_next().await? {
        while counts.try_next().await?.is_some() {
            parts += 1;
        }
    }
    assert_eq!(parts, 2);
    Ok(())
}

#[test]
fn service() {
    Role::new("ibus service").check(async |trial| {
        let service = start_reports(&trial.node, &trial.heard).await?;
        trial.watch(async move { service.stopped().await });
        read_report(&trial.peer).await
    });
}

#[test]
fn requester() {
    Role::new("ibus requester").check(async |trial| {
        let _service = start_reports(&trial.peer, &Heard::default()).await?;
        read_report(&trial.node).await
    });
}
