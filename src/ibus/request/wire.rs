//! A request's JSON, written and read as Go does.

use std::{collections::BTreeMap, fmt};

use base64::{
    Engine, alphabet,
    engine::{GeneralPurpose, GeneralPurposeConfig},
};
use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{Error, IgnoredAny, MapAccess, Visitor},
};

use super::{Method, Request};
use crate::ibus::json;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// A method's number is its place here.
const METHODS: [Method; 5] = [
    Method::Get,
    Method::Post,
    Method::Put,
    Method::Patch,
    Method::Delete,
];

/// The order of the fields is part of the format.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Fields<'a> {
    method: Option<usize>,
    #[serde(rename = "QueueID")]
    queue: &'a str,
    #[serde(rename = "WSID")]
    wsid: i64,
    partition_number: u32,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    header: &'a BTreeMap<String, Vec<String>>,
    resource: &'a str,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    query: &'a BTreeMap<String, Vec<String>>,
    #[serde(skip_serializing_if = "String::is_empty")]
    body: String,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attachments: &'a BTreeMap<String, String>,
}

impl Request {
    pub(crate) fn encode(&self) -> Bytes {
        let fields = Fields {
            method: METHODS.iter().position(|&method| method == self.method),
            queue: &self.queue,
            wsid: self.wsid,
            partition_number: self.partition,
            header: &self.headers,
            resource: &self.resource,
            query: &self.query,
            body: BASE64.encode(&self.body),
            attachments: &self.attachments,
        };
        json::to_bytes(&fields).expect("strings, integers and maps of them always serialize")
    }

    pub(crate) fn parse(json: &[u8]) -> serde_json::Result<Self> {
        let mut input = serde_json::Deserializer::from_slice(json);
        let request = input.deserialize_map(RequestVisitor)?;
        input.end()?;
        Ok(request)
    }
}

/// Takes field names in any case, skips unknown fields, and reads a missing field or a `null` as empty.
struct RequestVisitor;

impl<'de> Visitor<'de> for RequestVisitor {
    type Value = Request;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a request object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Request, A::Error> {
        let mut request = Request::new(Method::Get, "", 0, "");
        while let Some(name) = fields.next_key::<String>()? {
            let fields = &mut fields;
            match name.to_ascii_lowercase().as_str() {
                "method" => request.method = method(or_empty(fields)?)?,
                "queueid" => request.queue = or_empty(fields)?,
                "wsid" => request.wsid = or_empty(fields)?,
                "partitionnumber" => request.partition = or_empty(fields)?,
                "header" => request.headers = lists(or_empty(fields)?),
                "resource" => request.resource = or_empty(fields)?,
                "query" => request.query = lists(or_empty(fields)?),
                "body" => request.body = body(or_empty(fields)?)?,
                "attachments" => request.attachments = values(or_empty(fields)?).collect(),
                _ => drop(fields.next_value::<IgnoredAny>()?),
            }
        }
        Ok(request)
    }
}

fn or_empty<'de, T, A>(fields: &mut A) -> Result<T, A::Error>
where
    T: Deserialize<'de> + Default,
    A: MapAccess<'de>,
{
    Ok(fields.next_value::<Option<T>>()?.unwrap_or_default())
}

fn values<T: Default>(map: BTreeMap<String, Option<T>>) -> impl Iterator<Item = (String, T)> {
    let entries = map.into_iter();
    entries.map(|(name, value)| (name, value.unwrap_or_default()))
}

fn lists(map: BTreeMap<String, Option<Vec<Option<String>>>>) -> BTreeMap<String, Vec<String>> {
    let strings = |list: Vec<_>| list.into_iter().map(Option::unwrap_or_default).collect();
    let lists = values(map).map(|(name, list)| (name, strings(list)));
    lists.collect()
}

fn method<E: Error>(number: i64) -> Result<Method, E> {
    let method = usize::try_from(number).ok().and_then(|at| METHODS.get(at));
    method
        .copied()
        .ok_or_else(|| E::custom(format_args!("Method is {number}, not 0 to 4")))
}

fn body<E: Error>(mut base64: String) -> Result<Bytes, E> {
    base64.retain(|character| !matches!(character, '\r' | '\n'));
    match BASE64.decode(base64) {
        Ok(body) => Ok(body.into()),
        Err(error) => Err(E::custom(format_args!("Body is not base64: {error}"))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::Index};

    use super::*;

    prop_compose! {
        fn requests()(
            method in prop::sample::select(&METHODS[..]),
            (queue, resource) in ("(?s).{0,8}", "(?s).{0,8}"),
            (wsid, partition, body) in any::<(i64, u32, Vec<u8>)>(),
            pairs in prop::collection::vec((".{0,2}", "(?s).{0,8}"), 0..4),
        ) -> Request {
            let request = Request::new(method, queue, partition, resource);
            let request = request.with_wsid(wsid).with_body(body);
            pairs.iter().fold(request, |request, (a, b)| {
                request.with_header(a, b).with_query(b, a).with_attachment(a, a)
            })
        }
    }

    proptest! {
        #[test]
        fn a_request_reads_back_as_written(request in requests()) {
            prop_assert_eq!(Request::parse(&request.encode()).unwrap(), request);
        }

        #[test]
        fn a_damaged_request_is_refused_or_is_another_request(request in requests(), at: Index, byte: u8) {
            let mut json = request.encode().to_vec();
            let at = at.index(json.len());
            prop_assert!(Request::parse(&json[..at]).is_err());
            json[at] = byte;
            if let Ok(other) = Request::parse(&json) {
                prop_assert_eq!(Request::parse(&other.encode()).unwrap(), other);
            }
        }
    }
}
