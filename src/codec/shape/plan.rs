//! Matches the writer's fields or variants with the reader's.
//!
//! They match by name. The one exception is a pure rename: both lists are equally long, and wherever they differ, each
//! has a name that the other lacks. Then they match by position, as they do in plain bincode.

use std::{borrow::Cow, iter::zip, sync::OnceLock};

use super::node::{Enum, Struct};

/// What a reader's `Deserialize` lists.
pub(super) type Names = &'static [&'static str];

/// All fields or variants of a type, with their aliases, as the writer's own `Deserialize` lists them. It tells a name
/// that was changed from one that was added or removed.
#[derive(Debug)]
pub(super) struct Declared {
    /// Checksums, as an enum may have hundreds of names that no message has used.
    pub(super) names: Vec<u32>,
    plan: CachedPlan,
}

fn checksum(name: &str) -> u32 {
    crc32fast::hash(name.as_bytes())
}

impl Declared {
    pub(super) fn new(names: Vec<u32>) -> Self {
        let plan = CachedPlan::default();
        Self { names, plan }
    }

    pub(super) fn of(names: Names) -> Self {
        Self::new(names.iter().copied().map(checksum).collect())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Plan {
    /// A struct's fields were written in just the order that the reader has.
    InOrder,
    ByName,
    /// By name, after each of these checksums is replaced by the reader's name.
    Renamed(Vec<(u32, &'static str)>),
}

impl Plan {
    /// The reader's name for a member that it has renamed.
    #[inline]
    pub(super) fn new_name(&self, name: &str) -> Option<&'static str> {
        let Self::Renamed(pairs) = self else {
            return None;
        };
        let name = checksum(name);
        pairs
            .iter()
            .find(|(old, _)| *old == name)
            .map(|(_, new)| *new)
    }
}

/// The plan for the first reader that came by. A consumer has one type, so that is nearly always the present one.
#[derive(Clone, Debug, Default)]
pub(super) struct CachedPlan(OnceLock<(Names, Plan)>);

impl CachedPlan {
    #[inline]
    fn get(&self, reader: Names, make: impl Fn() -> Plan) -> Cow<'_, Plan> {
        match self.0.get_or_init(|| (reader, make())) {
            (known, plan) if std::ptr::eq(*known, reader) || *known == reader => {
                Cow::Borrowed(plan)
            }
            _ => Cow::Owned(make()),
        }
    }
}

fn rename(writer: &[u32], reader: &[&'static str]) -> Option<Plan> {
    if writer.len() != reader.len() {
        return None;
    }
    let checksums = Vec::from_iter(reader.iter().copied().map(checksum));
    let changed = || {
        zip(writer, &checksums)
            .zip(reader)
            .filter(|((old, new), _)| old != new)
    };
    let is_pure =
        changed().all(|((old, new), _)| !checksums.contains(old) && !writer.contains(new));
    let pairs = Vec::from_iter(changed().map(|((old, _), name)| (*old, *name)));
    (is_pure && !pairs.is_empty()).then_some(Plan::Renamed(pairs))
}

impl Struct {
    #[inline]
    pub(super) fn plan(&self, reader: Names) -> Cow<'_, Plan> {
        self.plan.get(reader, || {
            if self
                .fields
                .iter()
                .map(|(name, _)| &**name)
                .eq(reader.iter().copied())
            {
                return Plan::InOrder;
            }
            let declared = self
                .header
                .declared
                .get()
                .filter(|it| it.names.len() == reader.len());
            let renamed = declared.map(|it| &it.names).and_then(|names| {
                rename(names, reader).or_else(|| self.rename_beside_aliases(names, reader))
            });
            renamed.unwrap_or(Plan::ByName)
        })
    }

    /// serde sorts a field's aliases in with its name, so a rename can move them. They are what is declared and not written.
    fn rename_beside_aliases(&self, declared: &[u32], reader: Names) -> Option<Plan> {
        if self.has_skipped || self.fields.len() > declared.len() {
            return None;
        }
        let written = Vec::from_iter(self.fields.iter().map(|(name, _)| checksum(name)));
        let is_alias = |name: u32| declared.contains(&name) && !written.contains(&name);
        let proper = Vec::from_iter(
            reader
                .iter()
                .copied()
                .filter(|name| !is_alias(checksum(name))),
        );
        rename(&written, &proper).filter(|_| written.iter().all(|name| declared.contains(name)))
    }
}

impl Enum {
    #[inline]
    pub(super) fn plan(&self, reader: Names) -> Cow<'_, Plan> {
        match self.header.declared.get() {
            Some(it) => it
                .plan
                .get(reader, || rename(&it.names, reader).unwrap_or(Plan::ByName)),
            None => Cow::Owned(Plan::ByName),
        }
    }
}
