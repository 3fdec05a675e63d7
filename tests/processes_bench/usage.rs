//! What a process uses, from `/proc`.

use std::{fs, time::Duration};

use anyhow::{Context, Result};

/// A figure of `/proc/PID/status`, such as `VmRSS` (now) or `VmHWM` (the peak).
pub fn memory_kib(pid: u32, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find(|line| line.starts_with(field));
    Ok(line
        .and_then(|line| line.split_whitespace().nth(1))
        .context("no such figure")?
        .parse()?)
}

/// The time that its living threads have run.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let mut nanos = 0;
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        let stats = fs::read_to_string(thread?.path().join("schedstat"))?;
        nanos += stats
            .split(' ')
            .next()
            .context("no run time")?
            .parse::<u64>()?;
    }
    Ok(Duration::from_nanos(nanos))
}
