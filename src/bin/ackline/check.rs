//! `ackline check`.

use std::io::{Write, stdout};

use ackline::{
    ConnectError, Role,
    check::{self, Finding, Verdict},
};
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::json;

use crate::{connect::Connect, failure, parse};

const EXAMPLES: &str = "\
Examples:
  ackline check orders
  ackline check orders --role recv --sharded --js-domain hub
  ackline check thumbnails --role send --work --context prod --json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The flow's name
    #[arg(value_parser = parse::name)]
    name: String,
    /// The end that is to run here [default: both]
    #[arg(long)]
    role: Option<End>,
    /// The flow is one of work pulling
    #[arg(long, group = "pattern")]
    work: bool,
    /// The flow is sharded
    #[arg(long, group = "pattern")]
    sharded: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum End {
    /// The producer
    #[value(alias = "producer")]
    Send,
    /// The consumer, a worker or a region
    #[value(aliases = ["consumer", "worker", "region"])]
    Recv,
}

#[derive(Serialize)]
struct Line {
    role: &'static str,
    check: &'static str,
    verdict: &'static str,
    detail: String,
    remedy: Option<String>,
}

impl Args {
    fn roles(&self) -> Vec<Role> {
        let [send, recv] = match (self.work, self.sharded) {
            (true, _) => [Role::WorkProducer, Role::Worker],
            (_, true) => [Role::ShardedProducer, Role::Region],
            _ => [Role::Producer, Role::Consumer],
        };
        match self.role {
            Some(End::Send) => vec![send],
            Some(End::Recv) => vec![recv],
            None => vec![send, recv],
        }
    }
}

pub async fn run(connect: Result<Connect>, args: Args) -> Result<()> {
    let mut lines = Vec::new();
    match async { connect?.node().await }.await {
        Ok(node) => {
            for role in args.roles() {
                let findings = check::flow(&node, &args.name, role).await?;
                lines.extend(findings.into_iter().map(|finding| Line::new(role, finding)));
            }
            node.close().await;
        }
        Err(error) => lines.push(Line::no_connection(args.roles()[0], &error)),
    }
    let failures = lines
        .iter()
        .filter(|line| line.verdict == Verdict::Failure.as_str())
        .count();
    let text = match args.json {
        true => format!(
            "{:#}\n",
            json!({ "version": 1, "flow": args.name, "ok": failures == 0, "findings": lines })
        ),
        false => lines.iter().map(Line::text).collect(),
    };
    stdout()
        .write_all(text.as_bytes())
        .context(failure::OUTPUT)?;
    ensure!(failures == 0, "{failures} of {} checks failed", lines.len());
    Ok(())
}

impl Line {
    fn new(role: Role, finding: Finding) -> Self {
        Self {
            role: role.as_str(),
            check: finding.check,
            verdict: finding.verdict.as_str(),
            detail: finding.detail,
            remedy: finding.remedy,
        }
    }

    fn no_connection(role: Role, error: &anyhow::Error) -> Self {
        let remedy = match error.downcast_ref() {
            Some(ConnectError::Unreachable { .. }) => {
                "start the server, or name the right one with --server or --context"
            }
            Some(ConnectError::Unauthorized { .. }) => {
                "log in with --creds, --nkey, --token, or --user and --password"
            }
            Some(ConnectError::Tls { .. }) => {
                "give the server's authority in --tls-ca, and any client certificate in --tls-cert and --tls-key"
            }
            Some(ConnectError::Other { .. }) => {
                "check the URL's port, the server's max_connections, and whether it wants a client certificate"
            }
            _ => "correct the option or the file that is named",
        };
        Self {
            role: role.as_str(),
            check: "connection",
            verdict: Verdict::Failure.as_str(),
            detail: failure::without_credentials(&failure::describe(error)),
            remedy: Some(remedy.into()),
        }
    }

    fn text(&self) -> String {
        let Self {
            role,
            check,
            verdict,
            detail,
            ..
        } = self;
        let remedy = self
            .remedy
            .iter()
            .map(|remedy| format!("{:9}remedy: {remedy}\n", ""));
        format!("{verdict:<8} {role}, {check}: {detail}\n") + &String::from_iter(remedy)
    }
}
