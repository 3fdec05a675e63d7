//! Finds the shape of one value.

use std::cell::Cell;

use serde::ser::{self, Serialize};

use super::{
    error::{Error, Result},
    node::{Elements, Enum, Header, Layout, Name, Node, Scalar, Struct, Variant},
    plan::CachedPlan,
};
use crate::codec::{elements::Tally, limited_ser::Limited};

/// Also returns whether the value asked if the format is human-readable.
pub(super) fn describe(value: &impl Serialize, is_readable: bool) -> Result<(Layout, bool)> {
    let has_asked = &Cell::new(false);
    let describer = Describer {
        is_readable,
        has_asked,
    };
    let root = Limited::new(value, &Tally::default()).serialize(describer)?;
    Ok((Layout { is_readable, root }, has_asked.get()))
}

#[derive(Clone, Copy)]
struct Describer<'a> {
    is_readable: bool,
    has_asked: &'a Cell<bool>,
}

type Label = &'static str;

/// An enum's name, and the index and name of its variant.
type Tag = (Label, u32, Label);

fn variant((name, index, variant): Tag, content: Option<Node>) -> Node {
    Node::Enum(Box::new(Enum {
        header: Header::new(Name::Static(name)),
        variants: vec![Variant {
            index,
            name: Name::Static(variant),
            content,
        }],
    }))
}

macro_rules! scalars {
    ($($method:ident($($type:ty)?) $scalar:ident)*) => {$(
        fn $method(self $(, _: $type)?) -> Result<Node> {
            Ok(Node::Scalar(Scalar::$scalar))
        }
    )*};
}

impl<'a> ser::Serializer for Describer<'a> {
    type Ok = Node;
    type Error = Error;
    type SerializeSeq = Collection<'a>;
    type SerializeMap = Collection<'a>;
    type SerializeTuple = Fields<'a>;
    type SerializeTupleStruct = Fields<'a>;
    type SerializeTupleVariant = Fields<'a>;
    type SerializeStruct = Fields<'a>;
    type SerializeStructVariant = Fields<'a>;

    scalars! {
        serialize_u8(u8) U8 serialize_u16(u16) U16 serialize_u32(u32) U32 serialize_u64(u64) U64 serialize_u128(u128) U128
        serialize_i8(i8) I8 serialize_i16(i16) I16 serialize_i32(i32) I32 serialize_i64(i64) I64 serialize_i128(i128) I128
        serialize_f32(f32) F32 serialize_f64(f64) F64 serialize_bool(bool) Bool serialize_char(char) Char
        serialize_str(&str) Str serialize_bytes(&[u8]) Bytes serialize_unit() Unit serialize_unit_struct(Label) Unit
    }

    fn serialize_none(self) -> Result<Node> {
        Ok(Node::Option(Box::new(Node::Unknown)))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Node> {
        Ok(Node::Option(Box::new(value.serialize(self)?)))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Label, value: &T) -> Result<Node> {
        value.serialize(self)
    }

    fn serialize_unit_variant(self, name: Label, index: u32, it: Label) -> Result<Node> {
        Ok(variant((name, index, it), None))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Label,
        index: u32,
        it: Label,
        value: &T,
    ) -> Result<Node> {
        Ok(variant((name, index, it), Some(value.serialize(self)?)))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Collection<'a>> {
        Ok(Collection {
            describer: self,
            elements: Box::new(Elements::new()),
            len: 0,
            key: None,
        })
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Collection<'a>> {
        self.serialize_seq(len)
    }

    fn serialize_tuple(self, _: usize) -> Result<Fields<'a>> {
        Ok(Fields::new(self, None, None))
    }

    fn serialize_tuple_struct(self, _: Label, _: usize) -> Result<Fields<'a>> {
        Ok(Fields::new(self, None, None))
    }

    fn serialize_tuple_variant(
        self,
        name: Label,
        index: u32,
        it: Label,
        _: usize,
    ) -> Result<Fields<'a>> {
        Ok(Fields::new(self, None, Some((name, index, it))))
    }

    fn serialize_struct(self, name: Label, _: usize) -> Result<Fields<'a>> {
        Ok(Fields::new(self, Some(name), None))
    }

    fn serialize_struct_variant(
        self,
        name: Label,
        index: u32,
        it: Label,
        _: usize,
    ) -> Result<Fields<'a>> {
        Ok(Fields::new(self, Some(it), Some((name, index, it))))
    }

    fn is_human_readable(&self) -> bool {
        self.has_asked.set(true);
        self.is_readable
    }
}

struct Collection<'a> {
    describer: Describer<'a>,
    elements: Box<Elements>,
    len: usize,
    key: Option<Node>,
}

impl Collection<'_> {
    fn push(&mut self, node: Node) {
        self.elements.push(self.len, node);
        self.len += 1;
    }
}

impl ser::SerializeSeq for Collection<'_> {
    type Ok = Node;
    type Error = Error;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        value.serialize(self.describer).map(|node| self.push(node))
    }

    fn end(self) -> Result<Node> {
        Ok(Node::Seq(self.elements))
    }
}

impl ser::SerializeMap for Collection<'_> {
    type Ok = Node;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.key = Some(key.serialize(self.describer)?);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let entry = vec![
            self.key.take().unwrap_or(Node::Unknown),
            value.serialize(self.describer)?,
        ];
        self.push(Node::Tuple(entry));
        Ok(())
    }

    fn end(self) -> Result<Node> {
        Ok(Node::Map(self.elements))
    }
}

/// A struct if it has a `name`, and otherwise a tuple. Either may be the content of a variant.
struct Fields<'a> {
    describer: Describer<'a>,
    name: Option<Label>,
    tag: Option<Tag>,
    fields: Vec<(Name, Node)>,
    has_skipped: bool,
}

impl<'a> Fields<'a> {
    fn new(describer: Describer<'a>, name: Option<Label>, tag: Option<Tag>) -> Self {
        Self {
            describer,
            name,
            tag,
            fields: Vec::new(),
            has_skipped: false,
        }
    }

    fn push(&mut self, key: Label, value: &(impl Serialize + ?Sized)) -> Result<()> {
        let node = value.serialize(self.describer)?;
        self.fields.push((Name::Static(key), node));
        Ok(())
    }

    fn finish(self) -> Node {
        let node = match self.name {
            Some(name) => Node::Struct(Box::new(Struct {
                header: Header::new(Name::Static(name)),
                fields: self.fields,
                has_skipped: self.has_skipped,
                plan: CachedPlan::default(),
            })),
            None => Node::Tuple(self.fields.into_iter().map(|(_, node)| node).collect()),
        };
        match self.tag {
            Some(tag) => variant(tag, Some(node)),
            None => node,
        }
    }
}

macro_rules! fields {
    ($($part:ident::$method:ident($($key:ident)?))*) => {$(
        impl ser::$part for Fields<'_> {
            type Ok = Node;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($key: Label,)? value: &T) -> Result<()> {
                self.push([$($key,)? ""][0], value)
            }

            $(fn skip_field(&mut self, $key: Label) -> Result<()> {
                (_, self.has_skipped) = ($key, true);
                Ok(())
            })?

            fn end(self) -> Result<Node> {
                Ok(self.finish())
            }
        }
    )*};
}

fields! {
    SerializeTuple::serialize_element() SerializeTupleStruct::serialize_field() SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(key) SerializeStructVariant::serialize_field(key)
}
