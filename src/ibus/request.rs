//! What a requester asks, and the subject that it asks on.

mod wire;

use std::{collections::BTreeMap, fmt};

use async_nats::Subject;
use bytes::Bytes;

use crate::name::{InvalidName, Name};

/// The HTTP method of a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// `GET`
    Get,
    /// `POST`
    Post,
    /// `PUT`
    Put,
    /// `PATCH`
    Patch,
    /// `DELETE`
    Delete,
}

/// A request to one partition of a queue.
#[derive(Clone, PartialEq, Eq)]
#[must_use]
pub struct Request {
    method: Method,
    queue: String,
    wsid: i64,
    partition: u32,
    headers: BTreeMap<String, Vec<String>>,
    resource: String,
    query: BTreeMap<String, Vec<String>>,
    body: Bytes,
    attachments: BTreeMap<String, String>,
}

impl Request {
    /// A request for `resource`, with workspace id 0 and nothing else.
    pub fn new(
        method: Method,
        queue: impl Into<String>,
        partition: u32,
        resource: impl Into<String>,
    ) -> Self {
        Self {
            method,
            queue: queue.into(),
            wsid: 0,
            partition,
            headers: BTreeMap::new(),
            resource: resource.into(),
            query: BTreeMap::new(),
            body: Bytes::new(),
            attachments: BTreeMap::new(),
        }
    }

    /// Sets the workspace id (`WSID`).
    pub fn with_wsid(mut self, wsid: i64) -> Self {
        self.wsid = wsid;
        self
    }

    /// Adds a value to a header. The name is sent as it is given.
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        let values = self.headers.entry(name.into()).or_default();
        values.push(value.into());
        self
    }

    /// Adds a value to a query parameter.
    pub fn with_query(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        let values = self.query.entry(name.into()).or_default();
        values.push(value.into());
        self
    }

    /// Sets the body. It travels in base64, so it takes a third more of the server's `max_payload`.
    pub fn with_body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets the id of an attachment.
    pub fn with_attachment(mut self, name: impl Into<String>, id: impl Into<String>) -> Self {
        self.attachments.insert(name.into(), id.into());
        self
    }

    /// The HTTP method.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The queue's name (`QueueID`).
    pub fn queue(&self) -> &str {
        &self.queue
    }

    /// The workspace id (`WSID`).
    pub fn wsid(&self) -> i64 {
        self.wsid
    }

    /// The partition that the request names (`PartitionNumber`).
    pub fn partition(&self) -> u32 {
        self.partition
    }

    /// What is asked for, such as a URL's path.
    pub fn resource(&self) -> &str {
        &self.resource
    }

    /// The values of each header.
    pub fn headers(&self) -> &BTreeMap<String, Vec<String>> {
        &self.headers
    }

    /// The values of each query parameter.
    pub fn query(&self) -> &BTreeMap<String, Vec<String>> {
        &self.query
    }

    /// The body, which may be empty.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The id of each attachment, by name.
    pub fn attachments(&self) -> &BTreeMap<String, String> {
        &self.attachments
    }
}

/// Leaves out the values of headers and parameters, and the body: they may hold credentials.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("method", &self.method)
            .field("queue", &self.queue)
            .field("partition", &self.partition)
            .field("wsid", &self.wsid)
            .field("resource", &self.resource)
            .field("headers", &self.headers.keys())
            .field("query", &self.query.keys())
            .finish_non_exhaustive()
    }
}

/// The queue's name followed directly by the partition number.
pub(super) fn subject(queue: &str, partition: u32) -> Result<Subject, InvalidName> {
    // The number completes the last word, so the name may end in a dot.
    Name::new(queue.strip_suffix('.').unwrap_or(queue))?;
    Ok(format!("{queue}{partition}").into())
}
