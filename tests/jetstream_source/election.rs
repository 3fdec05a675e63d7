//! Waiting for a cluster to have a leader.

use std::time::Duration;

use crate::support::soon;

/// JetStream refuses or ignores requests while it elects a leader.
pub async fn once_elected<T, E>(mut request: impl AsyncFnMut() -> Result<T, E>) -> T {
    soon(async {
        loop {
            match request().await {
                Ok(answer) => return answer,
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    })
    .await
}
