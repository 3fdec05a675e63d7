//! Runs a role with the permissions that the manual gives it, and once without each of them.

use std::{error::Error, fmt::Display, iter::successors, thread, time::Duration};

use ackline::{BoxError, Node};
use tokio::time::timeout;

use crate::{
    fixture::*,
    logs,
    support::{soon, until},
};

/// Ample on a loaded machine. A denial takes one round trip.
const SECONDS: Duration = Duration::from_secs(25);

pub struct Trial {
    /// Has the role's permissions.
    pub node: Node,
    /// May do anything.
    pub peer: Node,
    /// The errors and events of whatever runs on `node`.
    pub heard: Heard,
}

impl Trial {
    /// Hears the error that something stops with.
    pub fn watch<E: Display>(&self, end: impl Future<Output = Result<(), E>> + Send + 'static) {
        let sink = self.heard.sink();
        tokio::spawn(async move { end.await.map_err(|error| sink(error.to_string())) });
    }
}

pub struct Role {
    heading: &'static str,
    only_logged: &'static [&'static str],
    optional: &'static str,
}

struct Case {
    permissions: String,
    inboxes: &'static str,
    /// An operation and a pattern.
    missing: Option<(&'static str, &'static str)>,
}

impl Role {
    pub fn new(heading: &'static str) -> Self {
        Self {
            heading,
            only_logged: &[],
            optional: "-ackline-probe",
        }
    }

    /// Without these patterns the role does its work, so their denial is no error but a warning.
    pub fn only_logs(mut self, patterns: &'static [&'static str]) -> Self {
        self.only_logged = patterns;
        self
    }

    /// Subjects with this in them are tried, but not needed. By default, those of a subscription's probes.
    pub fn may_be_refused(mut self, part: &'static str) -> Self {
        self.optional = part;
        self
    }

    /// `work` must use each permission, and fail or hang if it is denied one.
    pub fn check(self, work: impl AsyncFn(&Trial) -> Result<(), BoxError> + Sync) {
        let cases = cases(documented(self.heading));
        // Each case has an account, and so subjects and streams, of its own.
        let account = |(index, case): (usize, &Case)| {
            let role = user(&format!("role{index}"), &case.permissions);
            let peer = user(&format!("peer{index}"), "");
            format!("case{index} {{ jetstream: enabled, users: [\n{role}{peer}] }}\n")
        };
        let accounts: String = cases.iter().enumerate().map(account).collect();
        let config = format!("authorization {{ timeout: 60 }}\naccounts {{\n{accounts}}}");
        let (role, nats, work) = (&self, &Secured::start(&config), &work);
        thread::scope(|scope| {
            for (index, case) in cases.iter().enumerate() {
                let name = format!("{} without {:?}", role.heading, case.missing);
                let run = move || {
                    let mut runtime = tokio::runtime::Builder::new_current_thread();
                    let runtime = runtime.enable_all().build().unwrap();
                    runtime.block_on(role.run(nats, index, case, work));
                };
                let thread = thread::Builder::new().name(name);
                thread.spawn_scoped(scope, run).unwrap();
            }
        });
    }

    async fn run(
        &self,
        nats: &Secured,
        index: usize,
        case: &Case,
        work: impl AsyncFn(&Trial) -> Result<(), BoxError>,
    ) {
        logs::capture(tracing::Level::WARN);
        let (heard, by_server) = (Heard::default(), Heard::default());
        let connect = async |user: String, events: &Heard| {
            let builder = Node::builder().options(login(&user).custom_inbox_prefix(case.inboxes));
            let builder = builder.on_connection_event(events.sink());
            builder.connect(&nats.url()).await.unwrap()
        };
        let trial = Trial {
            node: connect(format!("role{index}"), &by_server).await,
            peer: connect(format!("peer{index}"), &Heard::default()).await,
            heard: heard.clone(),
        };
        let Some((operation, pattern)) = case.missing else {
            soon(work(&trial)).await.unwrap();
            let mut refused = by_server.with("Violation");
            refused.retain(|text| !text.contains(self.optional));
            return assert_eq!(refused, [""; 0]);
        };

        let start = pattern.split(['*', '>']).next().unwrap();
        let denial = format!("may not {operation} to \"{start}");
        let is_named = || {
            if self.only_logged.contains(&pattern) {
                logs::warnings_with(&denial) > 0
            } else {
                heard.has(&denial)
            }
        };
        let working = async {
            if let Err(error) = work(&trial).await {
                let error: &dyn Error = &*error;
                successors(Some(error), |&error| error.source()).for_each(heard.sink());
            }
            std::future::pending().await
        };
        let named = timeout(SECONDS, async {
            tokio::select! { () = working => {}, () = until(is_named) => {} }
        });
        assert!(named.await.is_ok(), "heard only {:?}", heard.with(""));
    }
}

fn cases(block: &'static str) -> Vec<Case> {
    let case = |permissions, inboxes, missing| Case {
        permissions,
        inboxes,
        missing,
    };
    let mut cases = vec![case(block.into(), "_INBOX", None)];
    if block.contains("_INBOX") {
        let private = block.replace("_INBOX", "_INBOX_shop");
        cases.push(case(private, "_INBOX_shop", None));
    }
    let subscribe = block.find("subscribe:").unwrap();
    let quotes: Vec<_> = block.match_indices('"').map(|(at, _)| at).collect();
    for pair in quotes.chunks(2) {
        let (before, after) = (&block[..=pair[0]], &block[pair[1]..]);
        let operation = ["publish", "subscribe"][usize::from(pair[0] > subscribe)];
        if !before.ends_with("deny: \"") {
            let missing = Some((operation, &block[pair[0] + 1..pair[1]]));
            cases.push(case(format!("{before}nothing{after}"), "_INBOX", missing));
        }
    }
    cases
}
