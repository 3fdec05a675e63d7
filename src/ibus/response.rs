//! A reply in one piece.

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::{json, packet::Packet};
use crate::codec::CodecError;

/// A reply in one piece: a status, a content type and a body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    status: u16,
    content_type: String,
    body: Bytes,
}

impl Response {
    /// A response with an HTTP status. The content type may have up to 255 bytes.
    pub fn new(status: u16, content_type: impl Into<String>, body: impl Into<Bytes>) -> Self {
        Self {
            status,
            content_type: content_type.into(),
            body: body.into(),
        }
    }

    /// A `text/plain` response.
    pub fn from_text(status: u16, text: impl Into<String>) -> Self {
        Self::new(status, "text/plain", text.into())
    }

    /// An `application/json` response.
    pub fn from_json(status: u16, value: &(impl Serialize + ?Sized)) -> Result<Self, CodecError> {
        let body = json::to_bytes(value)?;
        Ok(Self::new(status, "application/json", body))
    }

    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The content type, which may be empty.
    pub fn content_type(&self) -> &str {
        &self.content_type
    }

    /// The body as it was sent.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// Reads the body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, CodecError> {
        serde_json::from_slice(&self.body).map_err(CodecError::new)
    }

    pub(super) fn into_packet(self) -> Packet {
        Packet::Response {
            content_type: self.content_type,
            status: self.status,
            data: self.body,
        }
    }
}
