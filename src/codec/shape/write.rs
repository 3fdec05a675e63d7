//! Writes a value as bincode does, and fails unless a given shape describes all that it writes.
//!
//! Unlike bincode, it also takes a collection whose length is not known beforehand, as `flatten` makes.

use std::slice;

use serde::ser::{self, Serialize};

use super::{
    input::put,
    node::{Elements, Layout, Name, Node, Scalar},
};
use crate::codec::{elements::Tally, limited_ser::Limited};

/// The shape does not fit. It also stands for the value's own errors, which describing the value brings to light.
#[derive(Debug, thiserror::Error)]
#[error("the value is serialized differently each time, or misstates a collection's length")]
pub(super) struct Unfit;

impl ser::Error for Unfit {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

type Result<T> = std::result::Result<T, Unfit>;

/// Appends the value, or nothing. Returns the elements that it has claimed.
#[inline(always)]
pub(super) fn write(value: &impl Serialize, layout: &Layout, out: &mut Vec<u8>) -> Result<Tally> {
    let (start, tally) = (out.len(), Tally::default());
    let written = Limited::new(value, &tally).serialize(Writer {
        out,
        node: &layout.root,
        is_readable: layout.is_readable,
    });
    written.inspect_err(|_| out.truncate(start))?;
    Ok(tally)
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    node: &'a Node,
    is_readable: bool,
}

#[inline]
fn require(holds: bool) -> Result<()> {
    holds.then_some(()).ok_or(Unfit)
}

type Label = &'static str;

impl<'a> Writer<'a> {
    #[inline]
    fn part<'b>(&'b mut self, node: &'b Node) -> Writer<'b> {
        Writer {
            out: self.out,
            node,
            is_readable: self.is_readable,
        }
    }

    #[inline]
    fn expect(&self, scalar: Scalar) -> Result<()> {
        require(matches!(self.node, Node::Scalar(found) if *found == scalar))
    }

    /// Writes the tag, and returns the writer for what follows it. So does `variant`.
    #[inline]
    fn option(self, is_some: bool) -> Result<Self> {
        let Node::Option(node) = self.node else {
            return Err(Unfit);
        };
        self.out.push(is_some.into());
        Ok(Self { node, ..self })
    }

    #[inline]
    fn variant(self, name: Label, index: u32, it: Label) -> Result<Option<Self>> {
        let Node::Enum(known) = self.node else {
            return Err(Unfit);
        };
        let variant = &known.variants[known.position(index).map_err(|_| Unfit)?];
        require(known.header.name.is(name) && variant.name.is(it))?;
        put(self.out, index);
        Ok(variant.content.as_ref().map(|node| Self { node, ..self }))
    }

    #[inline]
    fn collection(self, elements: &'a Elements, claimed: Option<usize>) -> Collection<'a> {
        claimed.into_iter().for_each(|len| put(self.out, len));
        Collection {
            start: self.out.len(),
            writer: self,
            elements,
            claimed,
            len: 0,
        }
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) $scalar:ident)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<()> {
            self.expect(Scalar::$scalar).map(|()| put(self.out, value))
        }
    )*};
}

impl<'a> ser::Serializer for Writer<'a> {
    type Ok = ();
    type Error = Unfit;
    type SerializeSeq = Collection<'a>;
    type SerializeMap = Collection<'a>;
    type SerializeTuple = Fields<'a, Node>;
    type SerializeTupleStruct = Fields<'a, Node>;
    type SerializeTupleVariant = Fields<'a, Node>;
    type SerializeStruct = Fields<'a, (Name, Node)>;
    type SerializeStructVariant = Fields<'a, (Name, Node)>;

    scalars! {
        serialize_u8(u8) U8 serialize_u16(u16) U16 serialize_u32(u32) U32 serialize_u64(u64) U64 serialize_u128(u128) U128
        serialize_i8(i8) I8 serialize_i16(i16) I16 serialize_i32(i32) I32 serialize_i64(i64) I64 serialize_i128(i128) I128
        serialize_f32(f32) F32 serialize_f64(f64) F64 serialize_bool(bool) Bool serialize_char(char) Char
        serialize_str(&str) Str serialize_bytes(&[u8]) Bytes
    }

    fn serialize_unit(self) -> Result<()> {
        self.expect(Scalar::Unit)
    }

    fn serialize_unit_struct(self, _: Label) -> Result<()> {
        self.expect(Scalar::Unit)
    }

    #[inline]
    fn serialize_none(self) -> Result<()> {
        self.option(false).map(drop)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        value.serialize(self.option(true)?)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Label, value: &T) -> Result<()> {
        value.serialize(self)
    }

    #[inline]
    fn serialize_unit_variant(self, name: Label, index: u32, it: Label) -> Result<()> {
        require(self.variant(name, index, it)?.is_none())
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Label,
        index: u32,
        it: Label,
        value: &T,
    ) -> Result<()> {
        value.serialize(self.variant(name, index, it)?.ok_or(Unfit)?)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Collection<'a>> {
        match self.node {
            Node::Seq(elements) => Ok(self.collection(elements, len)),
            _ => Err(Unfit),
        }
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Collection<'a>> {
        match self.node {
            Node::Map(entries) => Ok(self.collection(entries, len)),
            _ => Err(Unfit),
        }
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Fields<'a, Node>> {
        match self.node {
            Node::Tuple(nodes) => Ok(Fields(self, nodes.iter())),
            _ => Err(Unfit),
        }
    }

    #[inline]
    fn serialize_tuple_struct(self, _: Label, len: usize) -> Result<Fields<'a, Node>> {
        self.serialize_tuple(len)
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: Label,
        index: u32,
        it: Label,
        len: usize,
    ) -> Result<Fields<'a, Node>> {
        self.variant(name, index, it)?
            .ok_or(Unfit)?
            .serialize_tuple(len)
    }

    #[inline]
    fn serialize_struct(self, name: Label, _: usize) -> Result<Self::SerializeStruct> {
        match self.node {
            Node::Struct(known) if known.header.name.is(name) => {
                Ok(Fields(self, known.fields.iter()))
            }
            _ => Err(Unfit),
        }
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        name: Label,
        index: u32,
        it: Label,
        len: usize,
    ) -> Result<Self::SerializeStruct> {
        self.variant(name, index, it)?
            .ok_or(Unfit)?
            .serialize_struct(it, len)
    }

    fn is_human_readable(&self) -> bool {
        self.is_readable
    }
}

struct Collection<'a> {
    writer: Writer<'a>,
    elements: &'a Elements,
    /// The length that stands before `start`.
    claimed: Option<usize>,
    start: usize,
    len: usize,
}

impl Collection<'_> {
    /// Writes the key (0) or the value (1) of the present entry.
    #[inline]
    fn half(&mut self, half: usize, value: &(impl Serialize + ?Sized)) -> Result<()> {
        let Some(Node::Tuple(entry)) = self.elements.get(self.len) else {
            return Err(Unfit);
        };
        self.len += half;
        value.serialize(self.writer.part(entry.get(half).ok_or(Unfit)?))
    }

    #[inline]
    fn finish(self) -> Result<()> {
        if let Some(claimed) = self.claimed {
            return require(claimed == self.len);
        }
        let (end, out) = (self.writer.out.len(), self.writer.out);
        put(out, self.len);
        let prefix = out.len() - end;
        out[self.start..].rotate_right(prefix);
        Ok(())
    }
}

impl ser::SerializeSeq for Collection<'_> {
    type Ok = ();
    type Error = Unfit;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let node = self.elements.get(self.len).ok_or(Unfit)?;
        self.len += 1;
        value.serialize(self.writer.part(node))
    }

    #[inline]
    fn end(self) -> Result<()> {
        self.finish()
    }
}

impl ser::SerializeMap for Collection<'_> {
    type Ok = ();
    type Error = Unfit;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.half(0, key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.half(1, value)
    }

    fn end(self) -> Result<()> {
        self.finish()
    }
}

/// The fields of a tuple or a struct that are still to come.
struct Fields<'a, F>(Writer<'a>, slice::Iter<'a, F>);

impl Fields<'_, Node> {
    #[inline]
    fn next(&mut self) -> Result<Writer<'_>> {
        Ok(self.0.part(self.1.next().ok_or(Unfit)?))
    }
}

impl Fields<'_, (Name, Node)> {
    #[inline]
    fn next(&mut self, key: Label) -> Result<Writer<'_>> {
        let field = self.1.next().filter(|(name, _)| name.is(key));
        Ok(self.0.part(&field.ok_or(Unfit)?.1))
    }
}

macro_rules! fields {
    ($($part:ident::$method:ident($($key:ident)?) for $field:ty;)*) => {$(
        impl ser::$part for Fields<'_, $field> {
            type Ok = ();
            type Error = Unfit;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($key: Label,)? value: &T) -> Result<()> {
                value.serialize(self.next($($key)?)?)
            }

            #[inline]
            fn end(self) -> Result<()> {
                require(self.1.len() == 0)
            }
        }
    )*};
}

fields! {
    SerializeTuple::serialize_element() for Node;
    SerializeTupleStruct::serialize_field() for Node;
    SerializeTupleVariant::serialize_field() for Node;
    SerializeStruct::serialize_field(key) for (Name, Node);
    SerializeStructVariant::serialize_field(key) for (Name, Node);
}
