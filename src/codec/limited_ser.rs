//! Wraps any serde serializer so that a deeply nested value is an error, not a stack overflow, and counts the elements
//! that a decoder will be asked to believe in.

use serde::ser::{self, Error, Serialize, Serializer};

use super::elements::Tally;

/// A value, a serializer or one of its parts, with the levels that may still follow.
pub(super) struct Limited<'a, T> {
    inner: T,
    levels: usize,
    tally: &'a Tally,
}

impl<'a, T> Limited<'a, T> {
    pub(super) fn new(inner: T, tally: &'a Tally) -> Self {
        limited(inner, super::MAX_DEPTH, tally)
    }
}

fn limited<T>(inner: T, levels: usize, tally: &Tally) -> Limited<'_, T> {
    Limited {
        inner,
        levels,
        tally,
    }
}

impl<T: Serialize + ?Sized> Serialize for Limited<'_, &T> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.levels.checked_sub(1) {
            Some(levels) => self
                .inner
                .serialize(limited(serializer, levels, self.tally)),
            None => Err(S::Error::custom(super::too_deep())),
        }
    }
}

macro_rules! leaves {
    ($($method:ident($($arg:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method(self, $($arg: $type),*) -> Result<S::Ok, S::Error> {
            self.inner.$method($($arg),*)
        }
    )*};
}

macro_rules! wrappers {
    ($($method:ident($($arg:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<T: Serialize + ?Sized>(self, $($arg: $type,)* value: &T) -> Result<S::Ok, S::Error> {
            self.inner.$method($($arg,)* &limited(value, self.levels, self.tally))
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($arg:ident: $type:ty),*) -> $part:ident $(, $count:ident($len:ident))?;)*) => {$(
        type $part = Limited<'a, S::$part>;

        #[inline]
        fn $method(self, $($arg: $type),*) -> Result<Self::$part, S::Error> {
            $(self.tally.$count($len);)?
            Ok(limited(self.inner.$method($($arg),*)?, self.levels, self.tally))
        }
    )*};
}

type Label = &'static str;

impl<'a, S: Serializer> Serializer for Limited<'a, S> {
    type Ok = S::Ok;
    type Error = S::Error;

    leaves! {
        serialize_i8(v: i8) serialize_i16(v: i16) serialize_i32(v: i32) serialize_i64(v: i64) serialize_i128(v: i128)
        serialize_u8(v: u8) serialize_u16(v: u16) serialize_u32(v: u32) serialize_u64(v: u64) serialize_u128(v: u128)
        serialize_bool(v: bool) serialize_f32(v: f32) serialize_f64(v: f64)
        serialize_char(v: char) serialize_str(v: &str) serialize_bytes(v: &[u8])
        serialize_none() serialize_unit() serialize_unit_struct(name: Label)
        serialize_unit_variant(name: Label, index: u32, variant: Label)
    }

    wrappers! {
        serialize_some()
        serialize_newtype_struct(name: Label)
        serialize_newtype_variant(name: Label, index: u32, variant: Label)
    }

    compounds! {
        serialize_seq(len: Option<usize>) -> SerializeSeq, add_collection(len);
        serialize_map(len: Option<usize>) -> SerializeMap, add_collection(len);
        serialize_tuple(len: usize) -> SerializeTuple, add_tuple(len);
        serialize_struct(name: Label, len: usize) -> SerializeStruct;
        serialize_tuple_struct(name: Label, len: usize) -> SerializeTupleStruct;
        serialize_tuple_variant(name: Label, index: u32, variant: Label, len: usize) -> SerializeTupleVariant;
        serialize_struct_variant(name: Label, index: u32, variant: Label, len: usize) -> SerializeStructVariant;
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! parts {
    ($($part:ident { $($method:ident($($key:ident)?))* })*) => {$(
        impl<S: ser::$part> ser::$part for Limited<'_, S> {
            type Ok = S::Ok;
            type Error = S::Error;

            $(
                #[inline]
                fn $method<T: Serialize + ?Sized>(&mut self, $($key: Label,)? value: &T) -> Result<(), S::Error> {
                    self.inner.$method($($key,)? &limited(value, self.levels, self.tally))
                }
            )*

            $($(
                fn skip_field(&mut self, $key: Label) -> Result<(), S::Error> {
                    self.inner.skip_field($key)
                }
            )?)*

            fn end(self) -> Result<S::Ok, S::Error> {
                self.inner.end()
            }
        }
    )*};
}

parts! {
    SerializeSeq { serialize_element() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeTuple { serialize_element() }
    SerializeStruct { serialize_field(key) }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeStructVariant { serialize_field(key) }
}
