//! Why a payload could not be read along its shape.

use std::fmt::{self, Display};

use serde::de::{self, Expected, Unexpected};

use crate::codec::CodecError;

/// Why a message did not decode.
#[derive(Clone, Debug)]
pub enum DecodeError {
    /// No consumer could read it.
    Damaged(CodecError),
    /// It is sound, but this end's type or codec does not take it. Another version may.
    Mismatch(CodecError),
}

impl From<DecodeError> for CodecError {
    fn from(error: DecodeError) -> Self {
        let (DecodeError::Damaged(error) | DecodeError::Mismatch(error)) = error;
        error
    }
}

pub(super) type Result<T> = std::result::Result<T, Error>;

/// Boxed, so that a result is no larger than its value.
#[derive(Debug)]
pub(super) struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    is_damage: bool,
    is_wrong_type: bool,
    /// The innermost field or variant in which it arose.
    place: Option<String>,
    text: String,
}

impl Error {
    #[cold]
    pub(super) fn damaged(text: impl Display) -> Self {
        let mut error: Self = de::Error::custom(text);
        error.0.is_damage = true;
        error
    }

    #[cold]
    pub(super) fn at(mut self, place: fmt::Arguments<'_>) -> Self {
        self.0.place.get_or_insert_with(|| place.to_string());
        self
    }

    /// Whether the value is of another type altogether, and not just some field or variant inside it.
    pub(super) fn is_wrong_type(&self) -> bool {
        self.0.is_wrong_type && self.0.place.is_none()
    }

    pub(super) fn is_damage(&self) -> bool {
        self.0.is_damage
    }
}

impl From<Error> for DecodeError {
    fn from(error: Error) -> Self {
        match error.is_damage() {
            true => Self::Damaged(CodecError::new(error)),
            false => Self::Mismatch(CodecError::new(error)),
        }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.place {
            Some(place) => write!(f, "{place}: {}", self.0.text),
            None => f.write_str(&self.0.text),
        }
    }
}

impl std::error::Error for Error {}

impl serde::ser::Error for Error {
    fn custom<T: Display>(text: T) -> Self {
        de::Error::custom(text)
    }
}

/// serde's own texts quote the value. These do not, as they reach statuses and group the messages that fail alike.
impl de::Error for Error {
    #[cold]
    fn custom<T: Display>(text: T) -> Self {
        Self(Box::new(Details {
            is_damage: false,
            is_wrong_type: false,
            place: None,
            text: text.to_string(),
        }))
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let mut error = Self::custom(format_args!("found {}, expected {expected}", Kind(found)));
        error.0.is_wrong_type = true;
        error
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::custom(format_args!(
            "found {} that does not fit {expected}",
            Kind(found)
        ))
    }

    fn unknown_variant(name: &str, _: &'static [&'static str]) -> Self {
        Self::custom(format_args!("unknown variant `{name}`"))
    }

    fn unknown_field(name: &str, _: &'static [&'static str]) -> Self {
        Self::custom(format_args!("unknown field `{name}`"))
    }
}

struct Kind<'a>(Unexpected<'a>);

impl Display for Kind<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Unexpected::Bool(_) => "a boolean",
            Unexpected::Unsigned(_) | Unexpected::Signed(_) => "an integer",
            Unexpected::Float(_) => "a float",
            Unexpected::Char(_) => "a character",
            Unexpected::Str(_) => "a string",
            Unexpected::Unit => "nothing",
            Unexpected::Other(_) => "a value",
            other => return other.fmt(f),
        })
    }
}
