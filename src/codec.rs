//! How a message becomes bytes.
//!
//! Both ends of a flow must use the same codec and type. Nothing checks that: under another, a message usually does
//! not decode, but a small one may decode to a wrong value.
//!
//! ```
//! use ackline::{
//!     Node, ProducerController,
//!     bytes::Bytes,
//!     codec::{Codec, CodecError},
//! };
//!
//! struct Decimal;
//!
//! impl Codec<u64> for Decimal {
//!     fn encode(&self, number: &u64, out: &mut Vec<u8>) -> Result<(), CodecError> {
//!         out.extend_from_slice(number.to_string().as_bytes());
//!         Ok(())
//!     }
//!
//!     fn decode(&self, payload: &Bytes) -> Result<u64, CodecError> {
//!         str::from_utf8(payload).map_err(CodecError::new)?.parse().map_err(CodecError::new)
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), ackline::BoxError> {
//! let producer = ProducerController::builder_with_codec(&Node::in_process(), "readings", Decimal).spawn().await?;
//! # Ok(()) }
//! ```

mod elements;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod limited_de;
mod limited_ser;

use std::{fmt, marker::PhantomData, sync::Arc};

use bytes::Bytes;
use serde::{
    Serialize,
    de::{DeserializeOwned, DeserializeSeed},
};

use self::elements::{Allowance, Tally};
use crate::{BoxError, chain::Chain};

/// How many values may lie inside each other under [`Bincode`] and [`Json`]. A field, an element and the content of a
/// `Some` each lie one level below what holds them. Deeper messages are refused by both encoder and decoder.
pub const MAX_DEPTH: usize = 256;

/// Encodes and decodes messages of type `T`.
pub trait Codec<T>: Send + Sync + 'static {
    /// Appends the message to `out`, leaving what `out` already holds as it is.
    fn encode(&self, message: &T, out: &mut Vec<u8>) -> Result<(), CodecError>;

    /// Reads one whole message. The bytes come from a peer, so they may be anything.
    fn decode(&self, payload: &Bytes) -> Result<T, CodecError>;
}

/// Why a message did not encode or decode. Formatted with `{:#}`, it includes its causes.
#[derive(Clone, Debug)]
pub struct CodecError(Arc<BoxError>);

impl CodecError {
    /// Wraps the codec's own error, or a text.
    pub fn new(cause: impl Into<BoxError>) -> Self {
        Self(Arc::new(cause.into()))
    }

    /// The codec's own error.
    pub fn get_ref(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        &**self.0
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if f.alternate() {
            Chain(self.get_ref()).fmt(f)
        } else {
            self.0.fmt(f)
        }
    }
}

impl std::error::Error for CodecError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source()
    }
}

/// The default: serde types in bincode 2's standard configuration.
///
/// It is compact and fast, but names no fields: both ends need the same definition of the type, and serde's `flatten`,
/// `untagged`, `tag` and `skip_serializing_if` do not work. Use [`Json`] for those.
///
/// Elements such as `()` take no bytes, so a few bytes could claim any amount of work. A collection may therefore have
/// 65,536 more elements than the message has bytes, and all collections together 1,048,576 plus 16 for each byte. Both
/// encoder and decoder refuse more. Elements that take a byte or more never reach these limits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bincode;

impl<T: Serialize + DeserializeOwned> Codec<T> for Bincode {
    fn encode(&self, message: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        let tally = Tally::default();
        let message = limited_ser::Limited::new(message, &tally);
        let len = bincode::serde::encode_into_std_write(message, out, bincode::config::standard())
            .map_err(CodecError::new)?;
        tally.check(len).map_err(CodecError::new)
    }

    fn decode(&self, payload: &Bytes) -> Result<T, CodecError> {
        let allowance = Allowance::new(payload.len());
        let seed = limited_de::Limited::new(PhantomData, &allowance);
        let (message, read) =
            bincode::serde::seed_decode_from_slice(seed, payload, bincode::config::standard())
                .map_err(CodecError::new)?;
        match payload.len() - read {
            0 => Ok(message),
            rest => Err(CodecError::new(format!(
                "{rest} bytes follow the message; is it of another type?"
            ))),
        }
    }
}

/// Serde types as JSON.
#[derive(Clone, Copy, Debug, Default)]
pub struct Json;

impl<T: Serialize + DeserializeOwned> Codec<T> for Json {
    fn encode(&self, message: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        // Every element takes a byte here, so the tally needs no check.
        serde_json::to_writer(out, &limited_ser::Limited::new(message, &Tally::default()))
            .map_err(CodecError::new)
    }

    fn decode(&self, payload: &Bytes) -> Result<T, CodecError> {
        let mut json = serde_json::Deserializer::from_slice(payload);
        // Our own limit takes over, so that what encodes also decodes.
        json.disable_recursion_limit();
        limited_de::Limited::new(PhantomData, &Allowance::new(payload.len()))
            .deserialize(&mut json)
            .and_then(|message| json.end().map(|()| message))
            .map_err(CodecError::new)
    }
}

/// [`Bytes`], `Vec<u8>` or `String`, sent as they are.
///
/// Decoded `Bytes` share the connection's read buffer. Copy them if you keep them for long.
#[derive(Clone, Copy, Debug, Default)]
pub struct Raw;

impl Codec<Bytes> for Raw {
    fn encode(&self, message: &Bytes, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.extend_from_slice(message);
        Ok(())
    }

    fn decode(&self, payload: &Bytes) -> Result<Bytes, CodecError> {
        Ok(payload.clone())
    }
}

impl Codec<Vec<u8>> for Raw {
    fn encode(&self, message: &Vec<u8>, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.extend_from_slice(message);
        Ok(())
    }

    fn decode(&self, payload: &Bytes) -> Result<Vec<u8>, CodecError> {
        Ok(payload.to_vec())
    }
}

impl Codec<String> for Raw {
    fn encode(&self, message: &String, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.extend_from_slice(message.as_bytes());
        Ok(())
    }

    fn decode(&self, payload: &Bytes) -> Result<String, CodecError> {
        String::from_utf8(payload.to_vec()).map_err(|error| CodecError::new(error.utf8_error()))
    }
}

fn too_deep() -> String {
    format!("the message is nested more than {MAX_DEPTH} levels deep")
}

#[cfg(test)]
mod tests;
