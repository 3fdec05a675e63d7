//! An application without a crypto provider that meets TLS in every way. `NATS_URL` is a server without TLS, and its
//! argument one that demands it.

use ackline::{
    BoxError, ConnectError, Node,
    async_nats::{ConnectOptions, Event, rustls::crypto::CryptoProvider},
};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

const FEATURE: &str = "`ring` feature";

async fn connect(
    options: Option<ConnectOptions>,
    url: &str,
) -> Result<(Node, UnboundedReceiver<Event>), ConnectError> {
    let (report, events) = unbounded_channel();
    let mut builder = Node::builder().on_connection_event(move |event| drop(report.send(event)));
    if let Some(options) = options {
        builder = builder.options(options);
    }
    Ok((builder.connect(url).await?, events))
}

/// Returns the error's text.
async fn refused(options: Option<ConnectOptions>, url: &str) -> String {
    match connect(options, url).await {
        Err(error @ ConnectError::Tls { .. }) => error.to_string(),
        other => panic!("{url}: {other:?}"),
    }
}

async fn hear(events: &mut UnboundedReceiver<Event>, text: &str) {
    while !format!("{:?}", events.recv().await.unwrap()).contains(text) {}
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    // As under `panic = "abort"`: no panic can be caught, in any task.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::abort()
    }));
    let plain = std::env::var("NATS_URL")?;
    let secure = std::env::args().nth(1).ok_or("no argument")?;
    let options = Node::default_options;

    let tls_url = |url: &str| url.replace("nats://", "tls://");
    assert!(refused(None, &tls_url(&secure)).await.contains(FEATURE));
    refused(None, &format!("{plain},{}", tls_url(&plain))).await;

    for asking in [
        options().require_tls(true),
        options().tls_first(),
        options().add_root_certificates("ca.pem".into()),
        options().add_client_certificate("cert.pem".into(), "key.pem".into()),
        options().tls_server_name("localhost"),
        options().verify_discovered_servers_by_ip(),
    ] {
        let text = refused(Some(asking.clone()), &secure).await;
        assert!(text.contains(FEATURE), "{text}");
        // It never falls back to plain text.
        refused(Some(asking), &plain).await;
    }

    for not_asking in [None, Some(options()), Some(options().tls_optional())] {
        let text = refused(not_asking.clone(), &secure).await;
        assert!(text.contains(FEATURE), "{text}");

        let (node, mut events) = connect(not_asking, &plain).await?;
        let client = node.client().unwrap();
        client.set_server_pool(secure.as_str()).await?;
        client.force_reconnect().await?;
        // Twice, as it keeps trying.
        hear(&mut events, FEATURE).await;
        hear(&mut events, FEATURE).await;
    }

    let patient = || Some(options().retry_on_initial_connect());
    let (_node, mut events) = connect(patient(), &secure).await?;
    hear(&mut events, FEATURE).await;
    let (_node, mut events) = connect(patient(), &plain).await?;
    hear(&mut events, "Connected").await;

    // The application can still install its own.
    assert!(CryptoProvider::get_default().is_none());
    println!("done");
    Ok(())
}
