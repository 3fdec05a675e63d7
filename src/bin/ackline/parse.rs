//! Values that several commands take.

use std::time::Duration;

use ackline::{ConnectError, Node};
use anyhow::{Context, Result, ensure};

pub fn prefix(text: &str) -> Result<String> {
    // The library would quote it cut short, and so perhaps without the `@` by which a credential is found.
    ensure!(
        !text.contains("://"),
        "it is a URL, which belongs after --server"
    );
    Node::builder().prefix(text).in_process()?;
    Ok(text.to_owned())
}

/// A name is spelled like a prefix, but has no reserved words.
pub fn name(text: &str) -> Result<String> {
    let is_reserved = |error: &ConnectError| !matches!(error, ConnectError::InvalidName(_));
    match prefix(text) {
        Err(error) if !error.downcast_ref().is_some_and(is_reserved) => Err(error),
        _ => Ok(text.to_owned()),
    }
}

pub fn domain(text: &str) -> Result<String> {
    Node::builder().jetstream_domain(text).in_process()?;
    Ok(text.to_owned())
}

pub fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?).ok();
    duration
        .filter(|duration| !duration.is_zero())
        .context("it must be above zero")
}
