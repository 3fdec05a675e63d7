//! One streamed reply, with and without a window.

use std::time::Instant;

use ackline::ibus::{Method, Reply, Request, Requester, Section, Service};
use anyhow::{Result, bail, ensure};
use futures_util::TryStreamExt;

use super::{
    env::Env,
    harness::{Plan, Target},
    sample::{PER_SECOND, Sample, Tally, rate},
};

const WINDOW_OF_1: &str = "ibus reply, window of 1";
const WINDOW_OF_64: &str = "ibus reply, window of 64";

pub fn register(plan: &mut Plan) {
    plan.case(WINDOW_OF_1, PER_SECOND, |env| stream(env, 1, 5000));
    plan.case(WINDOW_OF_64, PER_SECOND, |env| stream(env, 64, 100_000));
    plan.row(WINDOW_OF_64, Some(WINDOW_OF_1), Target::AtLeast(10.0));
}

/// Times a reply from the request to the close.
async fn stream(env: Env, window: usize, count: u64) -> Result<f64> {
    let count = env.scaled(count);
    let service = Service::builder(&env.node().await?, &env.subject(), 0..1).window(window);
    let service = service.spawn(move |_, responder| async move {
        let mut writer = responder.stream();
        let mut samples = writer.array("samples", &[])?;
        for index in 0..count {
            samples.send_raw(Sample::new(index).encode()?).await?;
        }
        Ok(writer.finish().await?)
    });
    let service = service.await?;
    let requester = Requester::builder(&env.node().await?).build()?;

    let start = Instant::now();
    let request = Request::new(Method::Get, env.subject(), 0, "samples");
    let mut sections = match requester.request(&request).await? {
        Reply::Sections(sections) => sections,
        Reply::Response(response) => bail!("the reply has status {}", response.status()),
    };
    let mut tally = Tally::new(count);
    while let Some(Section::Array(mut samples)) = sections.try_next().await? {
        while let Some(element) = samples.try_next().await? {
            tally.check(&Sample::decode(element.bytes())?)?;
        }
    }
    let rate = rate(count, start);
    ensure!(tally.is_complete(), "the reply ended early");
    service.stop();
    service.stopped().await?;
    Ok(rate)
}
