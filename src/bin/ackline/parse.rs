//! Values that several commands take.

use std::time::Duration;

use ackline::Node;
use anyhow::{Context, Result};

/// A flow's name or a prefix, which follow the same rule.
pub fn name(text: &str) -> Result<String> {
    Node::builder().prefix(text).in_process()?;
    Ok(text.to_owned())
}

pub fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?).ok();
    duration
        .filter(|duration| !duration.is_zero())
        .context("it must be above zero")
}
