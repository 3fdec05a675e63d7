//! Makes a stream that fits the cluster and the account.
//!
//! It finds out what they allow by trying, as a user with the least permissions may not ask.

use std::{
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use async_nats::jetstream::{self, ErrorCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::sleep;

use super::{Api, Failure};

const USUAL_REPLICAS: usize = 3;
/// A cluster that has just started gets this long to count its servers, before it is taken for a smaller one.
const FORMING: Duration = Duration::from_secs(2);
const FORMING_PAUSE: Duration = Duration::from_millis(250);
/// A stream with less room than this is of no use.
const MIN_BYTES: u64 = 750_000;

/// How large a new stream is to be. What the user has left open is fitted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizing {
    pub(crate) replicas: Option<usize>,
    /// The setting that gives `replicas`, for errors.
    pub(crate) replicas_setting: &'static str,
    pub(crate) max_bytes: Option<u64>,
    /// Its `max_bytes` where the account requires one. A quarter of it is tried if that does not fit, and so on.
    pub(crate) usual_bytes: u64,
}

impl Sizing {
    /// What a user may give as `max_bytes`.
    pub(crate) const BYTES: RangeInclusive<u64> = MIN_BYTES..=1 << 62;
}

/// What a refusal was about.
enum Limit {
    /// A single server, or an account without a tier for so many.
    Replicas,
    Servers,
    NeedsMaxBytes,
    Bytes,
    Streams,
}

impl Limit {
    fn of(error: &jetstream::Error) -> Option<Self> {
        let says = |text| error.to_string().contains(text);
        Some(match error.error_code() {
            ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED | ErrorCode::NO_LIMITS => Self::Replicas,
            ErrorCode::CLUSTER_NO_PEERS if says("insufficient storage") => Self::Bytes,
            // A server that is down will be back, and a stream would keep its fewer replicas for good.
            ErrorCode::CLUSTER_NO_PEERS if !says("offline") => Self::Servers,
            ErrorCode::STREAM_MAX_BYTES_REQUIRED => Self::NeedsMaxBytes,
            ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED
            | ErrorCode::STORAGE_RESOURCES_EXCEEDED
            | ErrorCode::ACCOUNT_RESOURCES_EXCEEDED => Self::Bytes,
            ErrorCode::MAXIMUM_STREAMS_LIMIT => Self::Streams,
            _ => return None,
        })
    }

    fn remedy(&self, sizing: Sizing) -> String {
        match self {
            Self::Replicas | Self::Servers => format!(
                "set {} to a number that the cluster and the account's tiers allow",
                sizing.replicas_setting
            ),
            Self::Bytes if sizing.max_bytes.is_some() => {
                "lower max_bytes, or raise the account's max_file or disk_max_stream_bytes".into()
            }
            Self::Bytes | Self::NeedsMaxBytes => {
                "raise the account's max_file or disk_max_stream_bytes, or delete a stream".into()
            }
            Self::Streams => "raise the account's max_streams, or delete a stream".into(),
        }
    }
}

impl Api {
    /// The stream's information. If there is no stream, it is made on file storage, with `settings` added.
    pub(crate) async fn ensure<T: DeserializeOwned>(
        &self,
        sizing: Sizing,
        mut settings: Value,
    ) -> Result<T, Failure> {
        settings["name"] = self.stream.as_str().into();
        settings["storage"] = "file".into();
        settings["retention"] = "limits".into();
        settings["discard"] = "new".into();
        let mut replicas = sizing.replicas.unwrap_or(USUAL_REPLICAS);
        let (mut max_bytes, mut fewer_because) = (sizing.max_bytes, None);
        loop {
            // Each time, as another node may have made it meanwhile, and perhaps with other sizes.
            match self.info().await {
                Err(failure) if failure.is(ErrorCode::STREAM_NOT_FOUND) => {}
                found => return found,
            }
            settings["num_replicas"] = replicas.into();
            settings["max_bytes"] = max_bytes.map_or((-1).into(), Value::from);
            let error = match self.call("STREAM.CREATE", &settings).await {
                Ok(created) => {
                    self.log_sizes(
                        replicas,
                        fewer_because,
                        max_bytes.filter(|_| sizing.max_bytes.is_none()),
                    );
                    return Ok(created);
                }
                Err(failure) if failure.is(ErrorCode::STREAM_NAME_EXIST) => {
                    return self.info().await;
                }
                Err(Failure::Refused(error)) => error,
                Err(failure) => return Err(failure),
            };
            let Some(limit) = Limit::of(&error) else {
                return Err(Failure::Refused(error));
            };
            let smaller = max_bytes
                .map(|bytes| bytes / 4)
                .filter(|&bytes| bytes >= MIN_BYTES);
            match limit {
                Limit::Servers
                    if self.first_too_few.get_or_init(Instant::now).elapsed() < FORMING =>
                {
                    sleep(FORMING_PAUSE).await
                }
                Limit::NeedsMaxBytes if max_bytes.is_none() => max_bytes = Some(sizing.usual_bytes),
                Limit::Bytes if sizing.max_bytes.is_none() && smaller.is_some() => {
                    max_bytes = smaller
                }
                // The bytes count once for each replica, even on a server that turns out to be alone.
                Limit::Replicas | Limit::Servers | Limit::Bytes
                    if sizing.replicas.is_none() && replicas > 1 =>
                {
                    let is_alone = error.error_code() == ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED;
                    replicas = if is_alone { 1 } else { replicas - 1 };
                    (max_bytes, fewer_because) = (sizing.max_bytes, (!is_alone).then_some(error));
                }
                limit => {
                    return Err(Failure::DoesNotFit {
                        stream: self.stream.clone(),
                        error: error.into(),
                        remedy: limit.remedy(sizing),
                    });
                }
            }
        }
    }

    fn log_sizes(
        &self,
        replicas: usize,
        fewer_because: Option<jetstream::Error>,
        max_bytes: Option<u64>,
    ) {
        let stream = self.stream.as_str();
        if let Some(error) = fewer_because {
            let error = error.to_string().escape_debug().to_string();
            tracing::warn!(stream, replicas, %error, "made a stream with fewer than {USUAL_REPLICAS} replicas");
        }
        if let Some(max_bytes) = max_bytes {
            tracing::info!(
                stream,
                max_bytes,
                "made a stream with a size limit, as the account requires"
            );
        }
    }
}
