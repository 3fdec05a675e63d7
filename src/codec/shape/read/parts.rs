//! The parts of collections, structs and enums, as serde's visitors ask for them.
//!
//! Nothing marks where a value ends, so a visitor that leaves a part unread is an error.

use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, IgnoredAny, IntoDeserializer, MapAccess,
    SeqAccess, VariantAccess, Visitor,
};

use super::{Reader, State, not_in_shape};
use crate::codec::shape::{
    error::{Error, Result},
    node::{Elements, Enum, Node, Scalar, Struct, Variant},
    plan::{Names, Plan},
};

#[inline]
fn expect_end(left: usize) -> Result<()> {
    match left {
        0 => Ok(()),
        _ => Err(de::Error::custom("found more elements than expected")),
    }
}

/// Values in order. `node` gives the shape of each.
pub(super) struct Items<'a, 'de, F> {
    state: &'a mut State<'de>,
    node: F,
    taken: usize,
    len: usize,
}

impl<'a, 'de, 'n, F: Fn(usize) -> Option<&'n Node>> Items<'a, 'de, F> {
    #[inline]
    pub(super) fn new(state: &'a mut State<'de>, len: usize, node: F) -> Self {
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
        let value = visitor.visit_seq(&mut *self)?;
        expect_end(self.len - self.taken).map(|()| value)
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
    state: &'a mut State<'de>,
    entries: &'a Elements,
    taken: usize,
    len: usize,
}

impl<'a, 'de> Entries<'a, 'de> {
    pub(super) fn new(state: &'a mut State<'de>, entries: &'a Elements) -> Result<Self> {
        Ok(Self {
            len: state.len()?,
            state,
            entries,
            taken: 0,
        })
    }

    pub(super) fn visit<T>(mut self, visit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = visit(&mut self)?;
        expect_end(self.len.saturating_sub(self.taken)).map(|()| value)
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
    state: &'a mut State<'de>,
    known: &'a Struct,
    /// The reader's names, if it has renamed some.
    renamed: Option<Names>,
    taken: usize,
}

impl<'a, 'de> Members<'a, 'de> {
    pub(super) fn new(
        state: &'a mut State<'de>,
        known: &'a Struct,
        renamed: Option<Names>,
    ) -> Self {
        Self {
            state,
            known,
            renamed,
            taken: 0,
        }
    }

    pub(super) fn visit<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        let value = visitor.visit_map(&mut self);
        let value =
            value.map_err(|error| error.at(format_args!("{}", &*self.known.header.name)))?;
        expect_end(self.known.fields.len() - self.taken).map(|()| value)
    }
}

impl<'de> MapAccess<'de> for Members<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some((name, _)) = self.known.fields.get(self.taken) else {
            return Ok(None);
        };
        self.state.spend(1 + name.len())?;
        let name = self
            .renamed
            .map_or(&**name, |reader| self.known.header.renamed(name, reader));
        seed.deserialize(name.into_deserializer()).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let (name, node) = self.known.fields.get(self.taken).ok_or_else(not_in_shape)?;
        self.taken += 1;
        let value = seed.deserialize(self.state.reader(node));
        value.map_err(|error| error.at(format_args!("{}.{}", &*self.known.header.name, &**name)))
    }
}

/// The variant that a payload holds, with its content still to be read.
pub(super) struct Chosen<'a, 'de> {
    state: &'a mut State<'de>,
    known: &'a Enum,
    variant: &'a Variant,
    /// What the reader is told: the index, or else this name. It is taken when told as a map's key.
    name: Option<&'a str>,
    reader: Names,
}

impl<'a, 'de> Chosen<'a, 'de> {
    #[inline]
    pub(super) fn read(state: &'a mut State<'de>, known: &'a Enum) -> Result<Self> {
        let position = known.position(state.input.scalar()?);
        let variant = &known.variants[position.map_err(|_| not_in_shape())?];
        Ok(Self {
            state,
            known,
            variant,
            name: Some(&variant.name),
            reader: &[],
        })
    }

    #[inline]
    pub(super) fn visit<V: Visitor<'de>>(
        mut self,
        plan: Plan,
        reader: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let Variant { index, name, .. } = self.variant;
        // Aliases and skipped variants move the indices. A name that its own type does not list has only its index.
        let has_index = || {
            reader.get(*index as usize).is_some_and(|at| name.is(at)) || !reader.contains(&&**name)
        };
        self.reader = reader;
        self.name = match plan {
            Plan::Same if has_index() => None,
            Plan::Renamed => Some(self.known.header.renamed(name, reader)),
            _ => Some(name),
        };
        visitor.visit_enum(self)
    }

    /// As JSON has it: a unit variant is its name, and any other a map of one entry.
    pub(super) fn visit_any<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        self.state.spend(self.variant.name.len())?;
        if self.variant.content.is_none() {
            return visitor.visit_str(&self.variant.name);
        }
        let value = visitor.visit_map(&mut self)?;
        expect_end(self.name.into_iter().len()).map(|()| value)
    }

    #[inline]
    fn content<T>(&mut self, read: impl FnOnce(Reader<'_, 'de>) -> Result<T>) -> Result<T> {
        let value = match &self.variant.content {
            Some(node) => read(self.state.reader(node)),
            None => Err(de::Error::custom(
                "found a unit variant, expected one with content",
            )),
        };
        let (outer, inner) = (&*self.known.header.name, &*self.variant.name);
        value.map_err(|error| error.at(format_args!("{outer}::{inner}")))
    }
}

impl<'de> EnumAccess<'de> for Chosen<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        let tag: Result<_> = match self.name {
            Some(name) => seed.deserialize(name.into_deserializer()),
            None => seed.deserialize(self.variant.index.into_deserializer()),
        };
        Ok((tag?, self))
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
        let is_other = self.name.is_some_and(|name| !self.reader.contains(&name));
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
        let key = self
            .name
            .take()
            .map(|name| seed.deserialize(name.into_deserializer()));
        key.transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.content(|content| seed.deserialize(content))
    }
}
