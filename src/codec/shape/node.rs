//! A shape as a tree, and how the shapes of two values become one that covers both.

use std::{
    iter::zip,
    ops::Deref,
    sync::{Arc, OnceLock},
};

use super::plan::{CachedPlan, Declared};

#[derive(Clone, Debug)]
pub(super) struct Layout {
    /// What the value was told when it asked whether the format is human-readable.
    pub(super) is_readable: bool,
    pub(super) root: Node,
}

/// A newtype struct has the node of what it holds, and a unit struct that of `()`.
#[derive(Clone, Debug)]
pub(super) enum Node {
    /// No value has had anything here yet: it is inside a `None` or an empty collection.
    Unknown,
    Scalar(Scalar),
    Option(Box<Node>),
    Seq(Box<Elements>),
    /// Each element is a tuple of key and value.
    Map(Box<Elements>),
    Tuple(Vec<Node>),
    Struct(Box<Struct>),
    Enum(Box<Enum>),
}

/// The order is part of the format.
#[derive(Clone, Copy, Debug, PartialEq)]
#[rustfmt::skip]
pub(super) enum Scalar {
    Unit, Bool, U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64, Char, Str, Bytes,
}

#[derive(Clone, Debug)]
pub(super) struct Elements {
    /// Never empty.
    pub(super) kinds: Vec<Node>,
    /// If the elements are of several kinds, which one each has. The shape then fits no longer collection.
    pub(super) choices: Vec<u32>,
}

#[derive(Clone, Debug)]
pub(super) struct Struct {
    pub(super) header: Header,
    /// Those that were written, in that order.
    pub(super) fields: Vec<(Name, Node)>,
    /// `skip_serializing_if` has left a field out.
    pub(super) has_skipped: bool,
    pub(super) plan: CachedPlan,
}

#[derive(Clone, Debug)]
pub(super) struct Enum {
    pub(super) header: Header,
    /// Those that have been seen, by ascending index.
    pub(super) variants: Vec<Variant>,
}

#[derive(Clone, Debug)]
pub(super) struct Variant {
    pub(super) index: u32,
    pub(super) name: Name,
    /// `None` for a unit variant.
    pub(super) content: Option<Node>,
}

/// What a struct and an enum have in common.
#[derive(Clone, Debug)]
pub(super) struct Header {
    pub(super) name: Name,
    pub(super) declared: OnceLock<Arc<Declared>>,
}

#[derive(Clone, Debug)]
pub(super) enum Name {
    Static(&'static str),
    Parsed(Arc<str>),
}

impl Deref for Name {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        match self {
            Self::Static(name) => name,
            Self::Parsed(name) => name,
        }
    }
}

impl Name {
    /// A writer meets the same few strings again and again, so their addresses mostly decide.
    #[inline]
    pub(super) fn is(&self, other: &str) -> bool {
        std::ptr::eq(&**self, other) || **self == *other
    }
}

impl Header {
    pub(super) fn new(name: Name) -> Self {
        Self {
            name,
            declared: OnceLock::new(),
        }
    }

    fn merge(&mut self, other: Self) {
        if let Some(declared) = other.declared.into_inner() {
            let _ = self.declared.set(declared);
        }
    }
}

impl Enum {
    #[inline]
    pub(super) fn position(&self, index: u32) -> Result<usize, usize> {
        self.variants
            .binary_search_by_key(&index, |variant| variant.index)
    }
}

impl Elements {
    /// A new element is compared with so many kinds at most, which keeps the work linear.
    const KINDS_TRIED: usize = 256;

    pub(super) fn new() -> Self {
        Self {
            kinds: vec![Node::Unknown],
            choices: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn get(&self, position: usize) -> Option<&Node> {
        match self.choices.is_empty() {
            true => self.kinds.first(),
            false => self.kinds.get(*self.choices.get(position)? as usize),
        }
    }

    /// Adds the element at `position`, which comes after all so far.
    pub(super) fn push(&mut self, position: usize, node: Node) {
        let mut tried = self.kinds.iter().take(Self::KINDS_TRIED);
        let fitting = tried.position(|kind| kind.can_merge(&node));
        let choice = fitting.unwrap_or(self.kinds.len());
        match self.kinds.get_mut(choice) {
            Some(kind) => kind.merge(node),
            None => self.kinds.push(node),
        }
        if self.kinds.len() > 1 {
            self.choices.resize(position, 0);
            self.choices.push(choice as u32);
        }
    }

    fn is_unknown(&self) -> bool {
        matches!(self.kinds[..], [Node::Unknown])
    }
}

impl Node {
    /// Whether one shape can cover the values of both.
    pub(super) fn can_merge(&self, other: &Self) -> bool {
        let all =
            |a: &[Self], b: &[Self]| a.len() == b.len() && zip(a, b).all(|(a, b)| a.can_merge(b));
        match (self, other) {
            (Self::Unknown, _) | (_, Self::Unknown) => true,
            (Self::Scalar(a), Self::Scalar(b)) => a == b,
            (Self::Option(a), Self::Option(b)) => a.can_merge(b),
            (Self::Seq(a), Self::Seq(b)) | (Self::Map(a), Self::Map(b)) => {
                a.is_unknown()
                    || b.is_unknown()
                    || (a.choices == b.choices && all(&a.kinds, &b.kinds))
            }
            (Self::Tuple(a), Self::Tuple(b)) => all(a, b),
            (Self::Struct(a), Self::Struct(b)) => {
                a.fields.len() == b.fields.len()
                    && a.header.name.is(&b.header.name)
                    && zip(&a.fields, &b.fields).all(|(a, b)| a.0.is(&b.0) && a.1.can_merge(&b.1))
            }
            (Self::Enum(a), Self::Enum(b)) => {
                let fits = |new: &Variant| {
                    let known = a.position(new.index).ok().map(|at| &a.variants[at]);
                    known.is_none_or(|known| {
                        known.name.is(&new.name)
                            && all(known.content.as_slice(), new.content.as_slice())
                    })
                };
                a.header.name.is(&b.header.name) && b.variants.iter().all(fits)
            }
            _ => false,
        }
    }

    /// Ask [`can_merge`](Self::can_merge) first.
    pub(super) fn merge(&mut self, other: Self) {
        match (self, other) {
            (this @ Self::Unknown, other) => *this = other,
            (Self::Option(a), Self::Option(b)) => a.merge(*b),
            (Self::Seq(a), Self::Seq(b)) | (Self::Map(a), Self::Map(b)) => match a.is_unknown() {
                true => *a = b,
                false => zip(&mut a.kinds, b.kinds).for_each(|(a, b)| a.merge(b)),
            },
            (Self::Tuple(a), Self::Tuple(b)) => zip(a, b).for_each(|(a, b)| a.merge(b)),
            (Self::Struct(a), Self::Struct(b)) => {
                a.header.merge(b.header);
                a.has_skipped |= b.has_skipped;
                zip(&mut a.fields, b.fields).for_each(|(a, b)| a.1.merge(b.1));
            }
            (Self::Enum(a), Self::Enum(b)) => {
                a.header.merge(b.header);
                for new in b.variants {
                    match a.position(new.index) {
                        Ok(at) => zip(&mut a.variants[at].content, new.content)
                            .for_each(|(a, b)| a.merge(b)),
                        Err(at) => a.variants.insert(at, new),
                    }
                }
            }
            _ => {}
        }
    }
}
