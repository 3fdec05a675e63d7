//! `--timeout`: notices that a transfer has stopped moving.

use std::time::Duration;

use ackline::Status;
use anyhow::anyhow;
use tokio::time::{Instant, sleep};

const WATCH_PAUSE: Duration = Duration::from_millis(20);
/// The most that one pause counts for. While this process stands still, it can hear of no progress.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Resolves once messages have been unconfirmed for `limit` without any being settled. With `no_wait`, only
/// the time in which the store takes no more counts.
pub async fn stalled(
    status: impl Fn() -> Status,
    limit: Option<Duration>,
    no_wait: bool,
) -> anyhow::Error {
    let Some(limit) = limit else {
        return std::future::pending().await;
    };
    let (mut done, mut waited) = (0, Duration::ZERO);
    while waited < limit {
        let paused_at = Instant::now();
        sleep(WATCH_PAUSE).await;
        waited += paused_at.elapsed().min(LONGEST_PAUSE);
        let status = status();
        let accepted = if no_wait { status.unconfirmed } else { 0 };
        let settled = status.confirmed + status.lost + status.dead_letters;
        let now_done = settled + status.settled_bytes + accepted;
        let waits_for_input = (no_wait || status.unconfirmed == 0) && status.demand > 0;
        if now_done != done || waits_for_input {
            (done, waited) = (now_done, Duration::ZERO);
        }
    }
    let absent = if status().peers.is_empty() {
        " and no consumer"
    } else {
        ""
    };
    anyhow!("gave up after {limit:?} with no progress{absent}")
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_secs(2);

    /// The whole seconds until it gives up on a producer with one message unconfirmed. `script` changes the
    /// producer's figures, given the seconds that have passed, up to 10.
    async fn gives_up_after(no_wait: bool, script: impl Fn(&mut Status, u64)) -> u64 {
        let start = Instant::now();
        let status = || {
            let mut status = Status::default();
            status.unconfirmed = 1;
            script(&mut status, start.elapsed().as_secs().min(10));
            status
        };
        stalled(status, Some(LIMIT), no_wait).await;
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn the_limit_counts_from_the_last_message_or_chunk_that_was_settled() {
        assert_eq!(gives_up_after(false, |_, _| ()).await, 2);
        let scripts: [fn(&mut Status, u64); 4] = [
            |status, seconds| status.confirmed = seconds,
            |status, seconds| status.settled_bytes = seconds,
            |status, seconds| status.lost = seconds,
            |status, seconds| status.dead_letters = seconds,
        ];
        for script in scripts {
            assert_eq!(gives_up_after(false, script).await, 12);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn waiting_for_input_does_not_count() {
        let idle = |status: &mut Status, seconds| {
            (status.demand, status.unconfirmed) = (1, (seconds == 10).into());
        };
        assert!(matches!(gives_up_after(false, idle).await, 11 | 12));
    }

    #[tokio::test(start_paused = true)]
    async fn storing_is_progress_only_with_no_wait() {
        let storing = |status: &mut Status, seconds| status.unconfirmed += seconds;
        assert_eq!(gives_up_after(true, storing).await, 12);
        assert_eq!(gives_up_after(false, storing).await, 2);
    }

    #[tokio::test(start_paused = true)]
    async fn time_in_which_the_process_stands_still_does_not_count() {
        let stand_still = tokio::time::advance(Duration::from_millis(60_500));
        let (seconds, ()) = tokio::join!(gives_up_after(false, |_, _| ()), stand_still);
        assert_eq!(seconds, 62);
    }
}
