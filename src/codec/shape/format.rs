//! A shape as bytes, for the wire and for stores. `design/wire-format.md` specifies it.

use std::{collections::HashMap, sync::Arc};

use super::{
    error::{DecodeError, Error, Result},
    input::{Input, put},
    node::{Elements, Enum, Header, Layout, Name, Node, Scalar, Struct, Variant},
    plan::{CachedPlan, Declared},
};
use crate::codec::{CodecError, MAX_DEPTH};

const VERSION: u8 = 1;

/// A variant and an entry of a map each take two nodes for one level of the value, and a `None` one more at the end.
const MAX_NODE_DEPTH: usize = 2 * MAX_DEPTH + 2;
/// Bounds the memory of a parsed shape, which is up to 150 bytes for a node. Each name counts as a node.
pub(super) const MAX_NODES: usize = 1 << 22;

#[rustfmt::skip]
const SCALARS: [Scalar; 17] = {
    use Scalar::*;
    [Unit, Bool, U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64, Char, Str, Bytes]
};

/// A node's first byte. Those below these are scalars.
const UNKNOWN: u8 = 32;
const OPTION: u8 = 33;
const SEQ: u8 = 34;
const MAP: u8 = 35;
const TUPLE: u8 = 36;
const STRUCT: u8 = 37;
const ENUM: u8 = 38;

#[derive(Debug)]
pub(super) struct Description {
    /// The codec's [name](crate::codec::Codec::format_name).
    pub(super) format: Box<str>,
    pub(super) layout: Option<Layout>,
}

/// `None` if the layout has more than [`MAX_NODES`].
pub(super) fn encode(format: &str, layout: Option<&Layout>) -> Option<Vec<u8>> {
    let mut encoder = Encoder::default();
    put(
        &mut encoder.out,
        (VERSION, format, layout.map(|layout| layout.is_readable)),
    );
    layout
        .into_iter()
        .for_each(|layout| encoder.node(&layout.root));
    (encoder.nodes <= MAX_NODES).then_some(encoder.out)
}

/// A name or a list of names is spelled out once, after a 0. From then on its number stands for it, counted from 1.
#[derive(Default)]
struct Encoder<'a> {
    out: Vec<u8>,
    nodes: usize,
    names: HashMap<&'a str, usize>,
    lists: Vec<&'a Declared>,
}

impl<'a> Encoder<'a> {
    fn name(&mut self, name: &'a str) {
        self.nodes += 1;
        match self.names.get(name) {
            Some(number) => put(&mut self.out, number),
            None => {
                self.names.insert(name, self.names.len() + 1);
                put(&mut self.out, (0u8, name));
            }
        }
    }

    fn header(&mut self, header: &'a Header) {
        self.name(&header.name);
        let declared = header.declared.get();
        put(&mut self.out, declared.is_some());
        let Some(declared) = declared else { return };
        let is_it =
            |&list: &&Declared| std::ptr::eq(list, &**declared) || list.names == declared.names;
        if let Some(index) = self.lists.iter().position(is_it) {
            return put(&mut self.out, index + 1);
        }
        self.lists.push(declared);
        put(&mut self.out, (0u8, declared.names.len()));
        self.out
            .extend(declared.names.iter().flat_map(|name| name.to_le_bytes()));
    }

    fn nodes(&mut self, tag: u8, nodes: &'a [Node]) {
        put(&mut self.out, (tag, nodes.len()));
        nodes.iter().for_each(|node| self.node(node));
    }

    fn node(&mut self, node: &'a Node) {
        self.nodes += 1;
        match node {
            Node::Scalar(scalar) => self.out.push(*scalar as u8),
            Node::Unknown => self.out.push(UNKNOWN),
            Node::Option(content) => {
                self.out.push(OPTION);
                self.node(content);
            }
            Node::Seq(elements) | Node::Map(elements) => {
                let tag = if matches!(node, Node::Seq(_)) {
                    SEQ
                } else {
                    MAP
                };
                self.nodes(tag, &elements.kinds);
                put(&mut self.out, &elements.choices);
            }
            Node::Tuple(nodes) => self.nodes(TUPLE, nodes),
            Node::Struct(known) => {
                self.out.push(STRUCT);
                self.header(&known.header);
                put(&mut self.out, (known.has_skipped, known.fields.len()));
                for (name, node) in &known.fields {
                    self.name(name);
                    self.node(node);
                }
            }
            Node::Enum(known) => {
                self.out.push(ENUM);
                self.header(&known.header);
                put(&mut self.out, known.variants.len());
                for variant in &known.variants {
                    self.name(&variant.name);
                    put(&mut self.out, (variant.index, variant.content.is_some()));
                    variant.content.iter().for_each(|node| self.node(node));
                }
            }
        }
    }
}

pub(super) fn parse(bytes: &[u8]) -> std::result::Result<Description, DecodeError> {
    if let Some(version) = bytes.first().filter(|&&version| version > VERSION) {
        let text = format!(
            "its shape has format version {version}, and this release reads only {VERSION}"
        );
        return Err(DecodeError::Mismatch(CodecError::new(text)));
    }
    let mut parser = Parser {
        input: Input(bytes),
        nodes: 0,
        names: Vec::new(),
        lists: Vec::new(),
    };
    let parsed = parser.description();
    Ok(parsed.map_err(|error| error.at(format_args!("its shape is damaged")))?)
}

struct Parser<'de> {
    input: Input<'de>,
    nodes: usize,
    names: Vec<Name>,
    lists: Vec<Arc<Declared>>,
}

fn require(holds: bool, flaw: &str) -> Result<()> {
    holds.then_some(()).ok_or_else(|| Error::damaged(flaw))
}

fn earlier<T: Clone>(items: &[T], number: usize) -> Result<T> {
    let item = items.get(number - 1).cloned();
    item.ok_or_else(|| Error::damaged("it refers to a name that it lacks"))
}

impl Parser<'_> {
    fn description(&mut self) -> Result<Description> {
        require(self.input.scalar::<u8>()? == VERSION, "it has no version")?;
        let format = self.input.text()?.into();
        let layout = self.optional(|this| {
            Ok(Layout {
                is_readable: this.input.scalar()?,
                root: this.node(0)?,
            })
        })?;
        self.input.end().map(|()| Description { format, layout })
    }

    fn count(&mut self) -> Result<()> {
        self.nodes += 1;
        require(self.nodes <= MAX_NODES, "it has too many parts")
    }

    fn optional<T>(&mut self, item: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        self.input.scalar::<bool>()?.then(|| item(self)).transpose()
    }

    /// Each item takes a byte or more, and nothing is allocated for a length that is merely claimed.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        for _ in 0..self.input.scalar::<usize>()? {
            items.push(item(self)?);
        }
        items.shrink_to_fit();
        Ok(items)
    }

    fn name(&mut self) -> Result<Name> {
        self.count()?;
        match self.input.scalar()? {
            0 => self.names.push(Name::Parsed(self.input.text()?.into())),
            number => return earlier(&self.names, number),
        }
        earlier(&self.names, self.names.len())
    }

    fn declared(&mut self) -> Result<Arc<Declared>> {
        match self.input.scalar()? {
            0 => {
                let names = self.list(|this| this.input.scalar().map(u32::from_le_bytes))?;
                self.lists.push(Arc::new(Declared::new(names)));
            }
            number => return earlier(&self.lists, number),
        }
        earlier(&self.lists, self.lists.len())
    }

    fn header(&mut self) -> Result<Header> {
        let mut header = Header::new(self.name()?);
        if let Some(declared) = self.optional(Self::declared)? {
            header.declared = declared.into();
        }
        Ok(header)
    }

    fn elements(&mut self, depth: usize) -> Result<Box<Elements>> {
        let kinds = self.list(|this| this.node(depth))?;
        require(!kinds.is_empty(), "a collection has no kind of element")?;
        let choices = self.list(|this| this.input.scalar())?;
        Ok(Box::new(Elements { kinds, choices }))
    }

    fn fields(&mut self, depth: usize) -> Result<Box<Struct>> {
        let (header, has_skipped) = (self.header()?, self.input.scalar()?);
        let fields = self.list(|this| Ok((this.name()?, this.node(depth)?)))?;
        Ok(Box::new(Struct {
            header,
            fields,
            has_skipped,
            plan: CachedPlan::default(),
        }))
    }

    fn variants(&mut self, depth: usize) -> Result<Box<Enum>> {
        let header = self.header()?;
        let variants = self.list(|this| {
            Ok(Variant {
                name: this.name()?,
                index: this.input.scalar()?,
                content: this.optional(|this| this.node(depth))?,
            })
        })?;
        require(
            variants.is_sorted_by(|a, b| a.index < b.index),
            "its variants are out of order",
        )?;
        Ok(Box::new(Enum { header, variants }))
    }

    fn node(&mut self, depth: usize) -> Result<Node> {
        require(depth < MAX_NODE_DEPTH, "it is nested too deep")?;
        self.count()?;
        let depth = depth + 1;
        match self.input.scalar::<u8>()? {
            UNKNOWN => Ok(Node::Unknown),
            OPTION => self.node(depth).map(Box::new).map(Node::Option),
            SEQ => self.elements(depth).map(Node::Seq),
            MAP => self.elements(depth).map(Node::Map),
            TUPLE => self.list(|this| this.node(depth)).map(Node::Tuple),
            STRUCT => self.fields(depth).map(Node::Struct),
            ENUM => self.variants(depth).map(Node::Enum),
            tag => match SCALARS.get(usize::from(tag)) {
                Some(&scalar) => Ok(Node::Scalar(scalar)),
                None => Err(Error::damaged("it has a part of an unknown kind")),
            },
        }
    }
}
