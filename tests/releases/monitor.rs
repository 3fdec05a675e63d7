//! Each version's `ackline top` on the other's nodes, compared with the release's on its own.

use serde_json::Value;
use tokio::{io::AsyncWriteExt, process::ChildStdin, time::Instant};

use crate::{
    commands::PATTERNS,
    support::{PATIENCE, Process, Server, soon},
    version::Version::{self, Released, Today},
};

/// Fields whose values are the same in every run of a [`Scene`]. The others only have to be there.
const STEADY: [&str; 14] = [
    "version",
    "prefix",
    "flow",
    "pattern",
    "role",
    "reason",
    "state",
    "peer_count",
    "confirmed",
    "unconfirmed",
    "shard_count",
    "invalid_frames",
    "ignored_answers",
    "unanswered",
];

/// The flow `busy` has delivered three lines and stays open. The flow `stuck` has a line and no consumer.
struct Scene {
    server: Server,
    _senders: Vec<(Process, ChildStdin)>,
    _receiver: Process,
}

impl Scene {
    async fn start(version: Version, pattern: &[&str]) -> Self {
        let server = Server::start();
        let run = |words: &[&str]| version.ackline(&server, &[words, pattern].concat());
        let (receiver, mut senders) = (run(&["recv", "busy"]), Vec::new());
        for (flow, lines) in [("busy", "tea\nmilk\njam\n"), ("stuck", "tea\n")] {
            let mut sender = run(&["send", flow]);
            let mut input = sender.stdin();
            input.write_all(lines.as_bytes()).await.unwrap();
            senders.push((sender, input));
        }
        Self {
            server,
            _senders: senders,
            _receiver: receiver,
        }
    }

    /// The first report of `top` in which `faults` finds none.
    async fn top(&self, version: Version, faults: impl Fn(&Value) -> Vec<String>) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let args = ["top", "--once", "--json", "--interval", "0.1"];
            let mut top = version.ackline(&self.server, &args);
            top.succeeds().await;
            let report = serde_json::from_slice(&top.stdout()).unwrap();
            let faults = faults(&report);
            if faults.is_empty() {
                return report;
            }
            assert!(Instant::now() < deadline, "{faults:?} in {report}");
        }
    }

    /// The consumer's own answer. `top` shows a figure that is missing there as zero.
    async fn page(&self, report: &Value) -> Value {
        let node = flow(report, "busy")["controllers"][1]["node_id"].as_str();
        let subject = format!("ackline.monitor.status.{}", node.unwrap());
        let client = self.server.client().await;
        let request = async_nats::Request::new().timeout(None);
        let answer = soon(client.send_request(subject, request)).await.unwrap();
        serde_json::from_slice(&answer.payload).unwrap()
    }
}

fn flow<'a>(report: &'a Value, name: &str) -> &'a Value {
    let mut flows = report["flows"].as_array().into_iter().flatten();
    let found = flows.find(|flow| flow["name"] == name);
    found.unwrap_or(&Value::Null)
}

/// What the scene has yet to reach.
fn unsettled(report: &Value, pattern: &[&str]) -> Vec<String> {
    let (ends, stuck) = (&flow(report, "busy")["controllers"], flow(report, "stuck"));
    let is_done = |end: &Value| {
        let has_rates = end["per_second"].is_object();
        end["confirmed"] == 3 && end["peer_count"] == 1 && end["stuck"].is_null() && has_rates
    };
    let waiting = &stuck["controllers"][0];
    // Without a worker there is no permit, so the line waits outside the producer.
    let held = u64::from(pattern != ["--work"]);
    let shards = if pattern == ["--sharded"] { 64 } else { 0 };
    let mut nodes = report["nodes"].as_array().into_iter().flatten();
    let conditions = [
        ("delivered", is_done(&ends[0]) && is_done(&ends[1])),
        ("all shards", ends[1]["shard_count"] == shards),
        ("stuck", stuck["stuck"]["reason"] == "no_consumer"),
        ("held", waiting["unconfirmed"] == held),
        ("rates", waiting["per_second"].is_object()),
        ("complete", nodes.all(|node| node["state"] == "complete")),
    ];
    let unmet = conditions.iter().filter(|(_, is_met)| !is_met);
    unmet.map(|(name, _)| format!("not {name}")).collect()
}

/// Where `found` lacks something of `released`. It may have more fields.
fn differences(path: &str, released: &Value, found: &Value) -> Vec<String> {
    let (parent, name) = path.rsplit_once('.').unwrap_or_default();
    // A rate has the name of its count.
    let is_steady = STEADY.contains(&name) && !parent.ends_with("per_second");
    match (released, found) {
        (Value::Object(released), Value::Object(found)) => released
            .iter()
            .flat_map(|(name, value)| match found.get(name) {
                Some(found) => differences(&format!("{path}.{name}"), value, found),
                None => vec![format!("{path}.{name} is missing")],
            })
            .collect(),
        (Value::Array(released), Value::Array(found)) if released.len() == found.len() => {
            let pairs = released.iter().zip(found);
            pairs.flat_map(|(a, b)| differences(path, a, b)).collect()
        }
        (Value::Number(_), Value::Number(_)) | (Value::String(_), Value::String(_))
            if !is_steady =>
        {
            Vec::new()
        }
        _ if released == found => Vec::new(),
        _ => vec![format!("{path} is {found}, not {released}")],
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn top_shows_the_other_versions_nodes_with_every_released_field() {
    for pattern in PATTERNS {
        let old = Scene::start(Released, pattern).await;
        let expected = old.top(Released, |it| unsettled(it, pattern)).await;
        let release = expected["nodes"][0]["release"].as_str().unwrap();
        assert!(release.contains('+'), "{release} is not a release's build");
        let lacks = |report: &Value| differences("", &expected, report);
        old.top(Today, lacks).await;

        let new = Scene::start(Today, pattern).await;
        let report = new.top(Released, lacks).await;
        let pages = (old.page(&expected).await, new.page(&report).await);
        assert_eq!(differences("", &pages.0, &pages.1), [""; 0]);
    }
}
