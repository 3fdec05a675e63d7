//! Wraps any serde deserializer so that no payload can overflow the stack, or allocate or loop by a length that it
//! merely claims.

use std::fmt;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::elements::Allowance;

#[derive(Clone, Copy)]
struct Limits<'a> {
    levels: usize,
    elements: &'a Allowance,
}

impl<'a> Limits<'a> {
    fn on<T>(self, inner: T) -> Limited<'a, T> {
        Limited {
            inner,
            limits: self,
        }
    }

    fn on_collection<V>(self, visitor: V) -> Limited<'a, V, true> {
        Limited {
            inner: visitor,
            limits: self,
        }
    }

    #[inline]
    fn descend<E: Error>(self) -> Result<Self, E> {
        match self.levels.checked_sub(1) {
            Some(levels) => Ok(Self { levels, ..self }),
            None => Err(E::custom(super::too_deep())),
        }
    }

    #[inline]
    fn claim<E: Error>(self, len: Option<usize>, is_collection: bool) -> Result<Self, E> {
        let claimed = match len {
            Some(len) if is_collection => self.elements.take(len),
            Some(len) => self.elements.check_len(len),
            None => Ok(()),
        };
        claimed.map(|()| self).map_err(E::custom)
    }
}

/// A seed, a deserializer or one of its parts, with the limits that hold for it.
///
/// A visitor sees tuples and structs as sequences too. `IS_COLLECTION` marks one whose length comes from the payload.
pub(super) struct Limited<'a, T, const IS_COLLECTION: bool = false> {
    inner: T,
    limits: Limits<'a>,
}

impl<'a, T> Limited<'a, T> {
    pub(super) fn new(seed: T, elements: &'a Allowance) -> Self {
        let levels = super::MAX_DEPTH;
        Limits { levels, elements }.on(seed)
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Limited<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        self.inner
            .deserialize(self.limits.descend()?.on(deserializer))
    }
}

macro_rules! forward {
    ($error:ty: $($method:ident($($arg:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($arg: $type,)* visitor: V) -> Result<V::Value, $error> {
            self.inner.$method($($arg,)* self.limits.on(visitor))
        }
    )*};
}

type Label = &'static str;

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Limited<'_, D> {
    type Error = D::Error;

    forward! { D::Error:
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_bool() deserialize_f32() deserialize_f64() deserialize_char() deserialize_str()
        deserialize_bytes() deserialize_option() deserialize_unit()
        deserialize_any() deserialize_identifier() deserialize_ignored_any() deserialize_tuple(len: usize)
        deserialize_unit_struct(name: Label) deserialize_newtype_struct(name: Label)
        deserialize_tuple_struct(name: Label, len: usize)
        deserialize_struct(name: Label, fields: &'static [Label])
        deserialize_enum(name: Label, variants: &'static [Label])
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.inner
            .deserialize_seq(self.limits.on_collection(visitor))
    }

    #[inline]
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.inner
            .deserialize_map(self.limits.on_collection(visitor))
    }

    // Asked for an owned value, bincode allocates the claimed length first. Asked for a borrowed one, it checks.
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_bytes(visitor)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! leaves {
    ($($method:ident($($arg:ident: $type:ty)?))*) => {$(
        #[inline]
        fn $method<E: Error>(self, $($arg: $type)?) -> Result<V::Value, E> {
            self.inner.$method($($arg)?)
        }
    )*};
}

impl<'de, V: Visitor<'de>, const IS_COLLECTION: bool> Visitor<'de>
    for Limited<'_, V, IS_COLLECTION>
{
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    leaves! {
        visit_i8(v: i8) visit_i16(v: i16) visit_i32(v: i32) visit_i64(v: i64) visit_i128(v: i128)
        visit_u8(v: u8) visit_u16(v: u16) visit_u32(v: u32) visit_u64(v: u64) visit_u128(v: u128)
        visit_bool(v: bool) visit_f32(v: f32) visit_f64(v: f64) visit_char(v: char) visit_none() visit_unit()
        visit_str(v: &str) visit_borrowed_str(v: &'de str) visit_string(v: String)
        visit_bytes(v: &[u8]) visit_borrowed_bytes(v: &'de [u8]) visit_byte_buf(v: Vec<u8>)
    }

    fn visit_some<D: Deserializer<'de>>(self, content: D) -> Result<V::Value, D::Error> {
        self.inner.visit_some(self.limits.descend()?.on(content))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, content: D) -> Result<V::Value, D::Error> {
        self.inner
            .visit_newtype_struct(self.limits.descend()?.on(content))
    }

    #[inline]
    fn visit_seq<A: SeqAccess<'de>>(self, seq: A) -> Result<V::Value, A::Error> {
        self.inner
            .visit_seq(self.limits.claim(seq.size_hint(), IS_COLLECTION)?.on(seq))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<V::Value, A::Error> {
        self.inner
            .visit_map(self.limits.claim(map.size_hint(), IS_COLLECTION)?.on(map))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, data: A) -> Result<V::Value, A::Error> {
        self.inner.visit_enum(self.limits.on(data))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Limited<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.limits.on(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Limited<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(self.limits.on(seed))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.limits.on(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Limited<'a, A> {
    type Error = A::Error;
    type Variant = Limited<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (tag, variant) = self.inner.variant_seed(seed)?;
        Ok((tag, self.limits.on(variant)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Limited<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.newtype_variant_seed(self.limits.on(seed))
    }

    forward! { A::Error: tuple_variant(len: usize) struct_variant(fields: &'static [Label]) }
}
