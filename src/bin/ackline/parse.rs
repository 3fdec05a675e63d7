//! Values that several commands take.

use std::time::Duration;

use ackline::{ConnectError, InvalidName, Node};
use anyhow::{Context, Result};

pub fn prefix(text: &str) -> Result<String, ConnectError> {
    Node::builder().prefix(text).in_process()?;
    Ok(text.to_owned())
}

/// A name is spelled like a prefix, but has no reserved words.
pub fn name(text: &str) -> Result<String, InvalidName> {
    match prefix(text) {
        Err(ConnectError::InvalidName(error)) => Err(error),
        _ => Ok(text.to_owned()),
    }
}

pub fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?).ok();
    duration
        .filter(|duration| !duration.is_zero())
        .context("it must be above zero")
}
