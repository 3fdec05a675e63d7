//! Runs cases in turn, several times over, so that a noisy machine weighs on all of them alike.

use std::time::Duration;

use ackline::async_nats::jetstream::stream::StorageType;
use anyhow::{Context, Result, bail, ensure};
use futures_util::{FutureExt, future::BoxFuture};
use serde::Serialize;

use super::{env::Env, peers::create_stream, report::Report};
use crate::{connect::Connect, progress, signal};

/// No case takes near this long, unless it has lost a message.
const CASE_TIMEOUT: Duration = Duration::from_secs(120);

const EXAMPLES: &str = "\
Examples:
  ackline bench
  ackline bench --only sharded --runs 3
  ackline bench --quick --json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// How often each case runs
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    runs: u32,
    /// Run only the rows whose name contains this, and their peers; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Use a hundredth of the messages: a check that the cases work, not a measurement
    #[arg(long)]
    quick: bool,
    /// Use this many times the messages, keys and peers
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "quick", value_parser = clap::value_parser!(u32).range(1..=100))]
    scale: u32,
}

impl Args {
    fn percent(&self) -> u64 {
        if self.quick {
            1
        } else {
            u64::from(self.scale) * 100
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// The figure is only reported.
    None,
}

/// One line of the report: a figure, or its ratio to a peer's.
pub struct Row {
    pub figure: &'static str,
    pub peer: Option<&'static str>,
    pub target: Target,
}

/// A name and a unit.
pub type Figure = (&'static str, &'static str);

struct Case {
    figures: Vec<Figure>,
    run: Box<dyn Fn(Env) -> BoxFuture<'static, Result<Vec<f64>>>>,
}

#[derive(Default)]
pub struct Plan {
    cases: Vec<Case>,
    rows: Vec<Row>,
}

impl Plan {
    /// Adds a case that measures one figure. It runs if a row needs it.
    pub fn case<F>(
        &mut self,
        name: &'static str,
        unit: &'static str,
        run: impl Fn(Env) -> F + 'static,
    ) where
        F: Future<Output = Result<f64>> + Send + 'static,
    {
        self.case_of([(name, unit)], move |env| {
            run(env).map(|value| Ok([value?]))
        });
    }

    /// Adds a case that measures several figures in one run.
    pub fn case_of<const N: usize, F>(
        &mut self,
        figures: [Figure; N],
        run: impl Fn(Env) -> F + 'static,
    ) where
        F: Future<Output = Result<[f64; N]>> + Send + 'static,
    {
        let run = Box::new(move |env| run(env).map(|values| Ok(values?.into())).boxed());
        self.cases.push(Case {
            figures: figures.into(),
            run,
        });
    }

    /// Adds a row. With a peer, the target is for the ratio of the two medians.
    pub fn row(&mut self, figure: &'static str, peer: Option<&'static str>, target: Target) {
        self.rows.push(Row {
            figure,
            peer,
            target,
        });
    }

    pub async fn run(mut self, connect: &Connect, args: Args) -> Result<()> {
        self.rows.retain(|row| {
            args.only.is_empty() || args.only.iter().any(|text| row.figure.contains(text))
        });
        ensure!(
            !self.rows.is_empty(),
            "no row's name contains {:?}",
            args.only
        );
        let is_shown = |name| {
            self.rows
                .iter()
                .any(|row| row.figure == name || row.peer == Some(name))
        };
        self.cases
            .retain(|case| case.figures.iter().any(|figure| is_shown(figure.0)));

        let node = connect.node().await?;
        let mut report = Report::new(
            node.client().map(|client| client.server_info().version),
            args.runs,
        );
        let anchor = Env::new(connect, args.percent());
        let measured = self.measure(&anchor, &args, &mut report).await;
        anchor.clean_up().await?;
        measured?;
        report.print(&self.rows, args.json)
    }

    /// With an account's last stream, the server removes its folder, in the background. That can fail the next case's
    /// stream, so `anchor` keeps an empty one.
    async fn measure(&self, anchor: &Env, args: &Args, report: &mut Report) -> Result<()> {
        let mut interrupted = std::pin::pin!(signal::interrupted()?);
        for round in 1..=args.runs {
            for case in &self.cases {
                let title = case.figures[0].0;
                progress::line(&format!("run {round} of {}: {title}", args.runs));
                let env = Env::new(&anchor.connect, args.percent());
                // Spawned, so that a case runs on the runtime's workers as an application's tasks do.
                let task = tokio::spawn(tokio::time::timeout(
                    CASE_TIMEOUT * args.scale,
                    (case.run)(env.clone()),
                ));
                let ended = tokio::select! {
                    ended = task => Some(ended),
                    () = &mut interrupted => None,
                };
                progress::line("");
                if env.has_streams() && !anchor.has_streams() {
                    // A server that refuses it can still run the cases.
                    let _ = create_stream(anchor, StorageType::File).await;
                }
                env.clean_up().await?;
                let Some(ended) = ended else {
                    bail!("interrupted")
                };
                let values = ended?.unwrap_or_else(|_| bail!("it did not finish"));
                report.record(
                    &case.figures,
                    values.with_context(|| format!("the case {title:?} failed"))?,
                );
            }
        }
        Ok(())
    }
}
