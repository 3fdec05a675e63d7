//! Stored messages that the client cannot receive.
//!
//! async-nats takes a header that is not UTF-8 for a broken connection, and would do so each time that the server sent it
//! again. So when the connection has dropped, the next message is first fetched through the API, where it is base64.

use std::time::Duration;

use async_nats::{
    HeaderMap, HeaderName, HeaderValue, Message,
    datetime::DateTime,
    jetstream::{message::StreamMessage, stream::RawMessage},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::json;
use tokio::time::timeout;

use super::attach::Target;

/// A borrowed client hears of no denial, and must not wait long for one.
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) enum Next {
    Readable,
    Unreadable(Box<Unreadable>),
    /// The server did not say, as when the user may not ask.
    Unknown,
}

pub(super) struct Unreadable {
    pub(super) sequence: u64,
    pub(super) stored: DateTime,
    /// With U+FFFD for what is not UTF-8, and without the header lines that are not valid even then.
    pub(super) lossy: Message,
}

impl Target {
    /// Looks at the first message that a consumer would send from `sequence` on.
    pub(super) async fn inspect(&self, sequence: u64) -> Next {
        let subject = self.filter.as_deref().unwrap_or(">");
        let query = json!({ "seq": sequence, "next_by_subj": subject });
        match timeout(TIMEOUT, self.api.get_raw(&query)).await {
            Ok(Ok(Some(raw))) if StreamMessage::try_from(raw.clone()).is_err() => {
                unreadable(raw).map_or(Next::Unknown, Next::Unreadable)
            }
            // The server puts U+FFFD into its answer where a subject is not UTF-8, but a subject may also hold one.
            Ok(Ok(Some(raw))) if raw.subject.contains(char::REPLACEMENT_CHARACTER) => Next::Unknown,
            Ok(Ok(_)) => Next::Readable,
            _ => Next::Unknown,
        }
    }

    /// The same on a connection of its own, if it has none and can have one.
    pub(super) async fn isolated(&self) -> Option<Self> {
        let dialer = self.api.connection.dialer().filter(|_| !self.is_isolated)?;
        let mut target = self.clone();
        (target.api.connection, target.is_isolated) = (dialer.connect().await.ok()?, true);
        target.api.requester = Default::default();
        Some(target)
    }
}

fn unreadable(raw: RawMessage) -> Option<Box<Unreadable>> {
    let block = BASE64_STANDARD
        .decode(raw.headers.unwrap_or_default())
        .ok()?;
    let payload = BASE64_STANDARD.decode(raw.payload).ok()?;
    let mut headers = HeaderMap::new();
    for line in String::from_utf8_lossy(&block).lines().skip(1) {
        if let Some((name, value)) = line.split_once(':')
            && let (Ok(name), Ok(value)) = (
                name.parse::<HeaderName>(),
                value.trim().parse::<HeaderValue>(),
            )
        {
            headers.append(name, value);
        }
    }
    let lossy = Message {
        subject: raw.subject.into(),
        reply: None,
        length: block.len() + payload.len(),
        payload: payload.into(),
        headers: Some(headers),
        status: None,
        description: None,
    };
    Some(Box::new(Unreadable {
        sequence: raw.sequence,
        stored: raw.time,
        lossy,
    }))
}
