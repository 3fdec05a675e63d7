use ackline::{BoxError, codec::Raw, service::ServiceError, subscription::ErrorKind};

use crate::{fixture::Fixture, probe::Gate};

/// The standard error headers of the reply.
async fn error_reply(nats: &Fixture, payload: &'static str) -> (String, String) {
    let reply = nats.peer.request("work", payload.into()).await.unwrap();
    let headers = reply.headers.unwrap();
    assert_eq!(headers.len(), 2, "{headers:?}");
    let header = |name: &str| headers.get(name).unwrap().to_string();
    (
        header("Nats-Service-Error-Code"),
        header("Nats-Service-Error"),
    )
}

#[tokio::test]
async fn each_failure_is_answered_counted_and_reported_and_the_endpoint_carries_on() {
    let nats = Fixture::new().await;
    nats.endpoint("work").await.start_fn(|request| async move {
        match request.into_payload() {
            0 => Err(BoxError::from("out of paper")),
            1 => panic!("a secret"),
            2 => Err(ServiceError::new(404, "no such page").into()),
            other => Ok(other),
        }
    });

    for (request, code, description) in [
        ("0", "500", "the handler failed"),
        ("1", "500", "the handler panicked"),
        ("2", "404", "no such page"),
    ] {
        let expected = (code.to_owned(), description.to_owned());
        assert_eq!(error_reply(&nats, request).await, expected);
    }
    assert_eq!(error_reply(&nats, "junk").await.0, "400");
    assert_eq!(nats.caller("work").call(&7).await.unwrap(), 7);
    assert_eq!(nats.stats_after(5).await["num_errors"], 4);

    use ErrorKind::{Handler, Panic, Undecodable};
    let errors = nats.errors.take();
    let kinds: Vec<_> = errors.iter().map(|error| error.kind()).collect();
    let expected = matches!(
        kinds[..],
        [Handler(_), Panic(_), Handler(_), Undecodable { .. }]
    );
    assert!(expected, "{kinds:?}");
}

#[tokio::test]
async fn an_errors_text_stays_one_short_header() {
    let nats = Fixture::new().await;
    let endpoint = nats.service.endpoint::<u32, u32>("work", "work").await;
    endpoint.unwrap().start_fn(|request| async move {
        Err(ServiceError::new(
            500,
            match request.into_payload() {
                0 => "one\r\nTwo: 2".to_owned(),
                1 => "€".repeat(1 << 20),
                _ => String::new(),
            },
        ))
    });
    assert_eq!(error_reply(&nats, "0").await.1, "one  Two: 2");
    assert_eq!(error_reply(&nats, "1").await.1, "€".repeat(170));
    assert_eq!(error_reply(&nats, "2").await.1, "error");
}

#[tokio::test]
async fn a_reply_too_large_to_send_is_an_error_not_a_timeout() {
    let nats = Fixture::new().await;
    let endpoint = nats
        .service
        .endpoint_with_codec::<String, _>("work", "work", Raw)
        .await;
    let endpoint = endpoint.unwrap();
    endpoint.start_fn(|_| async { Ok::<_, BoxError>(vec![0_u8; 2 << 20]) });

    let (code, description) = error_reply(&nats, "").await;
    assert!(code == "500" && description.contains("2097152 bytes"));
    let kind = nats.errors.next().await.into_kind();
    assert!(matches!(kind, ErrorKind::Reply(_)));
    assert_eq!(nats.stats_after(1).await["num_errors"], 1);
}

#[tokio::test]
async fn a_request_that_wants_no_reply_is_handled_without_one() {
    let (nats, gate) = (Fixture::new().await, Gate::opened());
    nats.echo("work", &gate).await;
    nats.peer.publish("work", "1".into()).await.unwrap();
    nats.peer.request("work", "2".into()).await.unwrap();
    assert_eq!((gate.finished(), nats.errors.take().len()), (vec![1, 2], 0));
}
