//! Types that are made at run time, and treat serde as derived ones do.

use std::{cell::RefCell, collections::HashSet, fmt};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeSeed, Error, IgnoredAny, VariantAccess, Visitor},
    ser::SerializeStruct,
};

/// A variant of this name is `#[serde(other)]`.
pub(super) const OTHER: &str = "other";

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Type {
    Unit,
    /// 0 to 3 are `u8` to `u64`, and 4 to 7 are `i8` to `i64`.
    Integer(usize),
    Float,
    Text,
    Option(Box<Type>),
    List(Box<Type>),
    /// Its keys are the positions, as text.
    Map(Box<Type>),
    Named(Kind, Vec<Member>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Struct,
    /// A variant of `Unit` is a unit variant.
    Enum,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Member {
    pub(super) name: &'static str,
    pub(super) ty: Type,
    pub(super) alias: Option<&'static str>,
    pub(super) has_default: bool,
    pub(super) skips_none: bool,
}

impl Member {
    pub(super) fn new(name: &'static str, ty: Type) -> Self {
        Self {
            name,
            ty,
            alias: None,
            has_default: false,
            skips_none: false,
        }
    }

    fn when_missing<E: Error>(&self) -> Result<Data, E> {
        match self.ty {
            Type::Option(_) => Ok(Data::Option(None)),
            _ if self.has_default => Ok(Data::Default),
            _ => Err(E::missing_field(self.name)),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Data {
    Default,
    Unit,
    Integer(i128),
    Float(f64),
    Text(String),
    Option(Option<Box<Data>>),
    Many(Vec<Data>),
    Variant(usize, Box<Data>),
}

thread_local! {
    static TYPES: RefCell<Vec<Type>> = RefCell::default();
    static LISTS: RefCell<HashSet<&'static [&'static str]>> = RefCell::default();
}

/// A value of the type that [`with_type`] gives for `N`.
#[derive(Debug)]
pub(super) struct Typed<const N: usize>(pub(super) Data);

pub(super) fn with_type<R>(types: [&Type; 2], work: impl FnOnce() -> R) -> R {
    TYPES.set(types.map(Type::clone).into());
    work()
}

impl<const N: usize> Serialize for Typed<N> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        TYPES.with_borrow(|types| Value(&types[N], &self.0).serialize(out))
    }
}

impl<'de, const N: usize> Deserialize<'de> for Typed<N> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        TYPES.with_borrow(|types| types[N].deserialize(input).map(Self))
    }
}

struct Value<'a>(&'a Type, &'a Data);

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match (self.0, self.1) {
            (Type::Unit, _) => out.serialize_unit(),
            (Type::Integer(width), &Data::Integer(n)) => match width {
                0 => out.serialize_u8(n as _),
                1 => out.serialize_u16(n as _),
                2 => out.serialize_u32(n as _),
                3 => out.serialize_u64(n as _),
                4 => out.serialize_i8(n as _),
                5 => out.serialize_i16(n as _),
                6 => out.serialize_i32(n as _),
                _ => out.serialize_i64(n as _),
            },
            (_, Data::Float(number)) => number.serialize(out),
            (_, Data::Text(text)) => text.serialize(out),
            (Type::Option(ty), Data::Option(it)) => {
                it.as_ref().map(|it| Value(ty, it)).serialize(out)
            }
            (Type::List(ty), Data::Many(all)) => {
                out.collect_seq(all.iter().map(|it| Value(ty, it)))
            }
            (Type::Map(ty), Data::Many(all)) => out.collect_map(
                all.iter()
                    .enumerate()
                    .map(|(at, it)| (at.to_string(), Value(ty, it))),
            ),
            (Type::Named(_, fields), Data::Many(all)) => {
                let mut out = out.serialize_struct("Struct", all.len())?;
                for (field, it) in fields.iter().zip(all) {
                    match field.skips_none && *it == Data::Option(None) {
                        true => out.skip_field(field.name)?,
                        false => out.serialize_field(field.name, &Value(&field.ty, it))?,
                    }
                }
                out.end()
            }
            (Type::Named(_, variants), Data::Variant(at, it)) => match &variants[*at] {
                Member {
                    name,
                    ty: Type::Unit,
                    ..
                } => out.serialize_unit_variant("Enum", *at as u32, name),
                Member { name, ty, .. } => {
                    out.serialize_newtype_variant("Enum", *at as u32, name, &Value(ty, it))
                }
            },
            _ => Err(serde::ser::Error::custom("the data is not of this type")),
        }
    }
}

fn names(members: &[Member]) -> &'static [&'static str] {
    let names: Vec<_> = members
        .iter()
        .flat_map(|it| it.alias.into_iter().chain([it.name]))
        .collect();
    LISTS.with_borrow_mut(|lists| {
        let list = lists
            .get(&names[..])
            .copied()
            .unwrap_or_else(|| names.leak());
        lists.insert(list);
        list
    })
}

impl<'de> DeserializeSeed<'de> for &Type {
    type Value = Data;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Data, D::Error> {
        fn integer<'de, T: Deserialize<'de> + Into<i128>, D: Deserializer<'de>>(
            input: D,
        ) -> Result<Data, D::Error> {
            T::deserialize(input).map(|number| Data::Integer(number.into()))
        }
        match self {
            Type::Unit => <()>::deserialize(input).map(|()| Data::Unit),
            Type::Integer(0) => integer::<u8, D>(input),
            Type::Integer(1) => integer::<u16, D>(input),
            Type::Integer(2) => integer::<u32, D>(input),
            Type::Integer(3) => integer::<u64, D>(input),
            Type::Integer(4) => integer::<i8, D>(input),
            Type::Integer(5) => integer::<i16, D>(input),
            Type::Integer(6) => integer::<i32, D>(input),
            Type::Integer(_) => integer::<i64, D>(input),
            Type::Float => f64::deserialize(input).map(Data::Float),
            Type::Text => String::deserialize(input).map(Data::Text),
            Type::Option(ty) => input.deserialize_option(Contents(ty)),
            Type::List(ty) => input.deserialize_seq(Contents(ty)),
            Type::Map(ty) => input.deserialize_map(Contents(ty)),
            Type::Named(Kind::Struct, all) => {
                input.deserialize_struct("Struct", names(all), Members(all))
            }
            Type::Named(Kind::Enum, all) => {
                input.deserialize_enum("Enum", names(all), Members(all))
            }
        }
    }
}

struct Contents<'a>(&'a Type);

impl<'de> Visitor<'de> for Contents<'_> {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an option or a collection")
    }

    fn visit_none<E>(self) -> Result<Data, E> {
        Ok(Data::Option(None))
    }

    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<Data, D::Error> {
        Ok(Data::Option(Some(self.0.deserialize(input)?.into())))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<Data, A::Error> {
        let all = std::iter::from_fn(|| seq.next_element_seed(self.0).transpose());
        all.collect::<Result<_, _>>().map(Data::Many)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
        let mut all = Vec::new();
        while map.next_key::<String>()?.is_some() {
            all.push(map.next_value_seed(self.0)?);
        }
        Ok(Data::Many(all))
    }
}

struct Members<'a>(&'a [Member]);

impl<'de> Visitor<'de> for Members<'_> {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a struct or an enum")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<Data, A::Error> {
        let next = |field: &Member| {
            seq.next_element_seed(&field.ty)?
                .ok_or(Error::invalid_length(0, &self))
        };
        self.0
            .iter()
            .map(next)
            .collect::<Result<_, _>>()
            .map(Data::Many)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
        let mut found = vec![None; self.0.len()];
        while let Some(at) = map.next_key_seed(Position(self.0))? {
            match at {
                Some(at) => found[at] = Some(map.next_value_seed(&self.0[at].ty)?),
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        let all = found
            .into_iter()
            .zip(self.0)
            .map(|(it, field)| it.map_or_else(|| field.when_missing(), Ok));
        all.collect::<Result<_, _>>().map(Data::Many)
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, data: A) -> Result<Data, A::Error> {
        let (at, content) = data.variant_seed(Position(self.0))?;
        let other = self.0.iter().position(|variant| variant.name == OTHER);
        let at = at.or(other).ok_or(Error::unknown_variant("?", &[]))?;
        let content = match &self.0[at].ty {
            Type::Unit => content.unit_variant().map(|()| Data::Unit)?,
            ty => content.newtype_variant_seed(ty)?,
        };
        Ok(Data::Variant(at, content.into()))
    }
}

/// Finds a field or a variant by its name, its alias or its index.
struct Position<'a>(&'a [Member]);

impl<'de> DeserializeSeed<'de> for Position<'_> {
    type Value = Option<usize>;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Option<usize>, D::Error> {
        input.deserialize_identifier(self)
    }
}

impl Visitor<'_> for Position<'_> {
    type Value = Option<usize>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an identifier")
    }

    fn visit_u64<E>(self, index: u64) -> Result<Option<usize>, E> {
        Ok(Some(index as usize).filter(|&index| index < self.0.len()))
    }

    fn visit_str<E>(self, name: &str) -> Result<Option<usize>, E> {
        Ok(self
            .0
            .iter()
            .position(|it| it.name == name || it.alias == Some(name)))
    }
}
