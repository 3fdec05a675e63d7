//! Scalars, and numbers that the reader has in another type.
//!
//! serde checks that an integer fits a narrower one. It rounds to a float without a word, so that is checked here.

use std::fmt;

use serde::de::{Deserializer, Error as _, IntoDeserializer, Unexpected, Visitor};

use super::Reader;
use crate::codec::shape::{
    error::{Error, Result},
    input::Input,
    node::{Node, Scalar},
};

pub(super) fn visit<'de, V: Visitor<'de>>(
    scalar: Scalar,
    input: &mut Input<'de>,
    visitor: V,
) -> Result<V::Value> {
    match scalar {
        Scalar::Unit => visitor.visit_unit(),
        Scalar::Bool => visitor.visit_bool(input.scalar()?),
        Scalar::Char => visitor.visit_char(input.scalar()?),
        Scalar::Str => visitor.visit_borrowed_str(input.text()?),
        Scalar::Bytes => visitor.visit_borrowed_bytes(input.bytes()?),
        // Most visitors know no 128-bit integers, so those come last.
        _ => match read(&Node::Scalar(scalar), input)? {
            Some(Number::Float(value)) if scalar == Scalar::F32 => visitor.visit_f32(value as f32),
            Some(Number::Float(value)) => visitor.visit_f64(value),
            Some(Number::Unsigned(value)) => match value.try_into() {
                Ok(value) => visitor.visit_u64(value),
                Err(_) => visitor.visit_u128(value),
            },
            Some(Number::Negative(value)) => match value.try_into() {
                Ok(value) => visitor.visit_i64(value),
                Err(_) => visitor.visit_i128(value),
            },
            None => Err(super::not_in_shape()),
        },
    }
}

#[derive(Clone, Copy)]
pub(super) enum Number {
    Unsigned(u128),
    Negative(i128),
    Float(f64),
}

/// `None`, with nothing read, if the node is no number.
pub(super) fn read(node: &Node, input: &mut Input<'_>) -> Result<Option<Number>> {
    let signed = |value: i128| {
        value
            .try_into()
            .map_or(Number::Negative(value), Number::Unsigned)
    };
    let Node::Scalar(scalar) = node else {
        return Ok(None);
    };
    Ok(Some(match scalar {
        Scalar::U8 => Number::Unsigned(input.scalar::<u8>()?.into()),
        Scalar::U16 => Number::Unsigned(input.scalar::<u16>()?.into()),
        Scalar::U32 => Number::Unsigned(input.scalar::<u32>()?.into()),
        Scalar::U64 => Number::Unsigned(input.scalar::<u64>()?.into()),
        Scalar::U128 => Number::Unsigned(input.scalar()?),
        Scalar::I8 => signed(input.scalar::<i8>()?.into()),
        Scalar::I16 => signed(input.scalar::<i16>()?.into()),
        Scalar::I32 => signed(input.scalar::<i32>()?.into()),
        Scalar::I64 => signed(input.scalar::<i64>()?.into()),
        Scalar::I128 => signed(input.scalar()?),
        Scalar::F32 => Number::Float(input.scalar::<f32>()?.into()),
        Scalar::F64 => Number::Float(input.scalar()?),
        _ => return Ok(None),
    }))
}

impl Number {
    fn to_f64(self) -> Option<f64> {
        let is_exact = |magnitude: u128| {
            magnitude == 0 || magnitude.ilog2() - magnitude.trailing_zeros() < f64::MANTISSA_DIGITS
        };
        match self {
            Self::Float(value) => Some(value),
            Self::Unsigned(value) => is_exact(value).then_some(value as f64),
            Self::Negative(value) => is_exact(value.unsigned_abs()).then_some(value as f64),
        }
    }

    /// A float also fits if it prints the same, as 0.1 does.
    fn to_f32(self) -> Option<f32> {
        let wide = self.to_f64()?;
        let narrow = wide as f32;
        let prints_alike =
            || matches!(self, Self::Float(_)) && narrow.to_string() == wide.to_string();
        (f64::from(narrow) == wide || prints_alike()).then_some(narrow)
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unsigned(value) => value.fmt(f),
            Self::Negative(value) => value.fmt(f),
            Self::Float(value) => value.fmt(f),
        }
    }
}

impl<'de> Reader<'_, 'de> {
    pub(super) fn convert_to_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.convert(Number::to_f64, V::visit_f64, visitor)
    }

    pub(super) fn convert_to_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.convert(Number::to_f32, V::visit_f32, visitor)
    }

    fn convert<F, V: Visitor<'de>>(
        self,
        to_float: fn(Number) -> Option<F>,
        visit: fn(V, F) -> Result<V::Value>,
        visitor: V,
    ) -> Result<V::Value> {
        match read(self.node, &mut self.state.input)?.map(to_float) {
            Some(Some(float)) => visit(visitor, float),
            Some(None) => Err(Error::invalid_value(Unexpected::Other("number"), &visitor)),
            None => self.deserialize_any(visitor),
        }
    }
}

/// A byte of a string. It is a `u8` for a `Vec<u8>`, and no other kind of number.
pub(super) struct TextByte(pub(super) u8);

impl<'de> Deserializer<'de> for TextByte {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(Error::invalid_type(Unexpected::Str(""), &"a list"))
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u8(self.0)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_, Error> for TextByte {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
