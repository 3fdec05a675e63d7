//! Nodes that are garbled, newer, endless or hostile to a terminal.

use ackline::monitor::{NodeState, Observer};
use futures_util::StreamExt;
use serde_json::{Value, json};

use crate::{
    fixture::consumer,
    list, monitored, printed_until,
    support::{Server, round_trip},
    survey_until, top_until,
};

fn ping(id: &str, name: &str) -> Value {
    json!({
        "type": "io.nats.micro.v1.ping_response", "name": "ackline", "id": id, "version": name,
        "metadata": { "node": name },
    })
}

/// Answers each request on `subject`, given its `from`.
async fn answer(server: &Server, subject: String, with: impl Fn(u64) -> String + Send + 'static) {
    let client = server.client().await;
    let mut requests = client.subscribe(subject).await.unwrap();
    round_trip(&client).await;
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            let query: Value = serde_json::from_slice(&request.payload).unwrap_or_default();
            let payload = with(query["from"].as_u64().unwrap_or(0));
            client
                .publish(request.reply.unwrap(), payload.into())
                .await
                .unwrap();
        }
    });
}

pub async fn fake(
    server: &Server,
    id: &str,
    name: &str,
    page: impl Fn(u64) -> String + Send + 'static,
) {
    let ping = ping(id, name).to_string();
    answer(server, format!("ackline.monitor.status.{id}"), page).await;
    answer(server, "ackline.monitor.ping".into(), move |_| ping.clone()).await;
}

#[tokio::test]
async fn each_bad_node_is_named_and_the_good_one_still_shows() {
    let server = Server::without_jetstream();
    let good = monitored(&server, "good").await;
    let _consumer = consumer(&good).spawn().await.unwrap();
    let pages = [
        ("a-garbled", "unreadable", "\u{0}{".into()),
        ("b-deep", "unreadable", "[".repeat(100_000)),
        (
            "c-mistyped",
            "unreadable",
            r#"{"version":1,"controllers":[{"confirmed":-1}]}"#.into(),
        ),
        (
            "d-circular",
            "unreadable",
            r#"{"version":1,"controllers":[],"next":0}"#.into(),
        ),
        (
            "e-doubled",
            "unreadable",
            r#"{"version":1,"controllers":[{},{}]}"#.into(),
        ),
        (
            "f-newer",
            "newer",
            r#"{"version":2,"controllers":"elsewhere"}"#.into(),
        ),
    ];
    let mut expected: Vec<_> = pages
        .iter()
        .map(|(id, state, _)| json!([id, state]))
        .collect();
    expected.push(json!(["good", "complete"]));
    for (id, _, page) in pages {
        fake(&server, id, id, move |_| page.clone()).await;
    }
    for ping in [
        "pong".into(),
        ping("a.>", "wild").to_string(),
        ping("a b", "spaced").to_string(),
    ] {
        answer(&server, "ackline.monitor.ping".into(), move |_| {
            ping.clone()
        })
        .await;
    }

    top_until(&server.url(), &[], |top| {
        let states = list(&top["nodes"])
            .iter()
            .map(|node| json!([node["name"], node["state"]]));
        states.eq(expected.clone())
            && top["ignored_answers"] == 3
            && top["flows"][0]["name"] == "orders"
    })
    .await;
    let notes = [
        "5 nodes unreadable: a-garbled, b-deep",
        "newer ackline top: f-newer",
        "3 answers ignored",
    ];
    printed_until(&server.url(), &[], |text| {
        notes.iter().all(|note| text.contains(note))
    })
    .await;
}

#[tokio::test]
async fn fields_roles_and_reasons_from_a_later_release_are_taken_in_stride() {
    let server = Server::without_jetstream();
    let page = json!({ "version": 1, "mood": "fine", "controllers": [{
        "number": u64::MAX, "flow": "orders", "pattern": "fan_out", "role": "listener", "colour": [1],
        "confirmed": u64::MAX, "oldest_unconfirmed_ms": u64::MAX, "in_flight": u64::MAX,
        "stuck": { "reason": "out_of_tea", "message": "out of tea", "since": 3 },
    }] });
    fake(&server, "later", "later", move |_| page.to_string()).await;
    let top = top_until(&server.url(), &[], |top| top["flows"][0].is_object()).await;
    assert_eq!(top["flows"][0]["stuck"]["reason"], "out_of_tea");
    assert_eq!(top["flows"][0]["controllers"][0]["backlog"], 0);
    let text = printed_until(&server.url(), &[], |text| text.contains("listener")).await;
    assert!(
        text.contains("out of tea") && text.contains("18.4E"),
        "{text}"
    );
}

#[tokio::test]
async fn a_node_without_end_is_cut_off_and_its_lists_are_bounded() {
    let server = Server::without_jetstream();
    let (peers, padding) = (json!(vec!["p"; 1000]), " ".repeat(500_000));
    let flow = "f".repeat(1000);
    fake(&server, "endless", "endless", move |from| {
        let controller = json!({ "number": from, "peers": peers, "flow": flow });
        json!({ "version": 1, "controllers": [controller], "next": from + 1 }).to_string()
            + &padding
    })
    .await;
    let mut observer = Observer::new(&server.node().await);
    let survey = survey_until(&mut observer, |survey| {
        survey
            .nodes
            .iter()
            .any(|node| node.state == NodeState::Truncated)
    })
    .await;
    let controllers = &survey.nodes[0].controllers;
    assert!(controllers.len() <= 34, "{}", controllers.len());
    assert_eq!(
        (controllers[0].peers.len(), controllers[0].flow.len()),
        (32, 256)
    );
}

/// Every text of a real answer is replaced, so a field that is added later is covered too.
#[tokio::test]
async fn no_text_from_the_network_reaches_the_terminal_as_a_command() {
    const NASTY: &str = "x\x1b[2J\x07\r\n\x7f\u{9b}31m\u{202e}\u{2066}\u{2028}";
    fn spoil(value: &mut Value) {
        match value {
            Value::String(text) => *text = NASTY.into(),
            Value::Array(items) => items.iter_mut().for_each(spoil),
            Value::Object(fields) => fields.values_mut().for_each(spoil),
            _ => {}
        }
    }
    let server = Server::without_jetstream();
    let mut figures = ackline::monitor::Figures::default();
    (figures.peers, figures.stuck) = (vec![String::new()], Some(Default::default()));
    let mut page = json!({ "version": 1, "controllers": [figures] });
    spoil(&mut page);
    fake(&server, "nasty", NASTY, move |_| page.to_string()).await;

    let is_safe = |text: &str| text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    let table = printed_until(&server.url(), &[], |text| text.contains("1 flow")).await;
    assert!(
        table.split('\n').all(is_safe) && table.lines().count() == 4,
        "{table:?}"
    );
    assert!(table.contains(r"x\u{1b}[2J"), "{table}");

    // Not even after a script has decoded the JSON, as `jq -r` does.
    let mut values = vec![top_until(&server.url(), &[], |top| top["flows"][0].is_object()).await];
    while let Some(value) = values.pop() {
        match value {
            Value::String(text) => assert!(is_safe(&text), "{text:?}"),
            Value::Array(items) => values.extend(items),
            Value::Object(fields) => values.extend(fields.into_values()),
            _ => {}
        }
    }
}
