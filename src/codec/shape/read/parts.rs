//! The parts of collections, structs and enums, as serde's visitors ask for them.
//!
//! Nothing marks where a value ends, so a visitor that leaves a part unread is an error.

use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, IgnoredAny, IntoDeserializer, MapAccess,
    SeqAccess, VariantAccess, Visitor,
};

use super::{ReadState, Reader, not_in_shape};
use crate::codec::shape::{
    error::{Error, Result},
    node::{Elements, Enum, Node, Scalar, Struct, Variant},
    plan::{Names, Plan},
};

impl ReadState<'_> {
    /// Takes what a visitor has made of a value, which it has left with so many parts `unread`.
    #[inline]
    fn finish<T>(&mut self, value: Result<T>, unread: usize) -> Result<T> {
        match value {
            Ok(value) if unread == 0 => Ok(value),
            Ok(_) => Err(self.lose(de::Error::custom("found more elements than expected"))),
            Err(error) => Err(self.lose(error)),
        }
    }
}

/// Values in order. `node` gives the shape of each.
pub(super) struct Items<'a, 'de, F> {
    state: &'a mut ReadState<'de>,
    node: F,
    taken: usize,
    len: usize,
}

impl<'a, 'de, 'n, F: Fn(usize) -> Option<&'n Node>> Items<'a, 'de, F> {
    #[inline]
    pub(super) fn new(state: &'a mut ReadState<'de>, len: usize, node: F) -> Self {
        Self {
            state,
            node,
            taken: 0,
            len,
        }
    }

    pub(super) fn taken(&self) -> usize {
        self.taken
    }

    #[inline]
    pub(super) fn visit<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let value = visitor.visit_seq(&mut *self);
        self.state.finish(value, self.len - self.taken)
    }
}

impl<'de, 'n, F: Fn(usize) -> Option<&'n Node>> SeqAccess<'de> for Items<'_, 'de, F> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.taken == self.len {
            return Ok(None);
        }
        let node = (self.node)(self.taken).ok_or_else(not_in_shape)?;
        self.taken += 1;
        seed.deserialize(self.state.reader(node)).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.len - self.taken)
    }
}

/// A map's keys and values.
pub(super) struct Entries<'a, 'de> {
    state: &'a mut ReadState<'de>,
    entries: &'a Elements,
    taken: usize,
    len: usize,
}

impl<'a, 'de> Entries<'a, 'de> {
    pub(super) fn new(state: &'a mut ReadState<'de>, entries: &'a Elements) -> Result<Self> {
        Ok(Self {
            len: state.len()?,
            state,
            entries,
            taken: 0,
        })
    }

    pub(super) fn visit<T>(mut self, visit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = visit(&mut self);
        self.state
            .finish(value, self.len.saturating_sub(self.taken))
    }

    /// The key (0) or the value (1) of the present entry.
    fn half(&mut self, half: usize) -> Result<Reader<'_, 'de>> {
        let Some(Node::Tuple(entry)) = self.entries.get(self.taken) else {
            return Err(not_in_shape());
        };
        self.taken += half;
        Ok(self.state.reader(entry.get(half).ok_or_else(not_in_shape)?))
    }
}

impl<'de> MapAccess<'de> for Entries<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        (self.taken < self.len)
            .then(|| seed.deserialize(self.half(0)?))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(self.half(1)?)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.len.saturating_sub(self.taken))
    }
}

/// A struct's fields by name.
pub(super) struct Members<'a, 'de> {
    state: &'a mut ReadState<'de>,
    known: &'a Struct,
    plan: &'a Plan,
    taken: usize,
}

impl<'a, 'de> Members<'a, 'de> {
    pub(super) fn new(state: &'a mut ReadState<'de>, known: &'a Struct, plan: &'a Plan) -> Self {
        Self {
            state,
            known,
            plan,
            taken: 0,
        }
    }

    pub(super) fn visit<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        let value = visitor.visit_map(&mut self);
        let value = self
            .state
            .finish(value, self.known.fields.len() - self.taken);
        value.map_err(|error| error.at(format_args!("{}", &*self.known.header.name)))
    }
}

impl<'de> MapAccess<'de> for Members<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some((name, _)) = self.known.fields.get(self.taken) else {
            return Ok(None);
        };
        self.state.spend(1 + name.len())?;
        let name = self.plan.new_name(name).unwrap_or(name);
        seed.deserialize(name.into_deserializer()).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let (name, node) = self.known.fields.get(self.taken).ok_or_else(not_in_shape)?;
        self.taken += 1;
        let value = seed.deserialize(self.state.reader(node));
        if value.as_ref().is_err_and(Error::is_wrong_type) && self.plan.new_name(name).is_some() {
            self.state.disprove(&self.known.header);
        }
        value.map_err(|error| error.at(format_args!("{}.{}", &*self.known.header.name, &**name)))
    }
}

/// The variant that a payload holds, with its content still to be read.
pub(super) struct Chosen<'a, 'de> {
    state: &'a mut ReadState<'de>,
    known: &'a Enum,
    variant: &'a Variant,
    /// What the reader calls it.
    name: &'a str,
    is_name_told: bool,
    reader: Names,
}

impl<'a, 'de> Chosen<'a, 'de> {
    #[inline]
    pub(super) fn read(state: &'a mut ReadState<'de>, known: &'a Enum) -> Result<Self> {
        let position = known.position(state.input.scalar()?);
        let variant = &known.variants[position.map_err(|_| not_in_shape())?];
        Ok(Self {
            state,
            known,
            variant,
            name: &variant.name,
            is_name_told: false,
            reader: &[],
        })
    }

    #[inline]
    pub(super) fn visit<V: Visitor<'de>>(
        mut self,
        plan: &Plan,
        reader: Names,
        visitor: V,
    ) -> Result<V::Value> {
        // Never by its index, which aliases and skipped variants move.
        (self.name, self.reader) = (plan.new_name(self.name).unwrap_or(self.name), reader);
        visitor.visit_enum(self)
    }

    /// As JSON has it: a unit variant is its name, and any other a map of one entry.
    pub(super) fn visit_any<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        self.state.spend(self.variant.name.len())?;
        if self.variant.content.is_none() {
            return visitor.visit_str(&self.variant.name);
        }
        let value = visitor.visit_map(&mut self);
        self.state.finish(value, (!self.is_name_told).into())
    }

    #[inline]
    fn content<T>(&mut self, read: impl FnOnce(Reader<'_, 'de>) -> Result<T>) -> Result<T> {
        let value = match &self.variant.content {
            Some(node) => read(self.state.reader(node)),
            None => Err(de::Error::custom(
                "found a unit variant, expected one with content",
            )),
        };
        let value = self.state.finish(value, 0);
        let (outer, inner) = (&*self.known.header.name, &*self.variant.name);
        value.map_err(|error| error.at(format_args!("{outer}::{inner}")))
    }
}

impl<'de> EnumAccess<'de> for Chosen<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        match seed.deserialize(self.name.into_deserializer()) {
            Ok(tag) => Ok((tag, self)),
            Err(error) if self.variant.content.is_some() => Err(self.state.lose(error)),
            Err(error) => Err(error),
        }
    }
}

impl<'de> VariantAccess<'de> for Chosen<'_, 'de> {
    type Error = Error;

    #[inline]
    fn unit_variant(mut self) -> Result<()> {
        if matches!(
            self.variant.content,
            None | Some(Node::Scalar(Scalar::Unit))
        ) {
            return Ok(());
        }
        // Only `#[serde(other)]` takes a name that the reader does not list, and it wants none of the content.
        let is_other = !self.reader.contains(&self.name);
        if !self.variant.name.is(self.name) {
            self.state.disprove(&self.known.header);
        }
        self.content(|content| match is_other {
            true => content.deserialize_ignored_any(IgnoredAny).map(drop),
            false => Err(de::Error::custom("found content, expected a unit variant")),
        })
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<S::Value> {
        self.content(|content| seed.deserialize(content))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(mut self, len: usize, visitor: V) -> Result<V::Value> {
        self.content(|content| content.deserialize_tuple(len, visitor))
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(mut self, fields: Names, visitor: V) -> Result<V::Value> {
        self.content(|content| content.deserialize_struct("a struct variant", fields, visitor))
    }
}

impl<'de> MapAccess<'de> for Chosen<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let is_due = !std::mem::replace(&mut self.is_name_told, true);
        is_due
            .then(|| seed.deserialize(self.name.into_deserializer()))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.content(|content| seed.deserialize(content))
    }
}
