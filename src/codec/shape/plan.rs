//! Matches the writer's fields or variants with the reader's.
//!
//! They match by name. The one exception is a pure rename: both lists are equally long, and wherever they differ, each
//! has a name that the other lacks. Then they match by position, as they do in plain bincode.

use std::{iter::zip, sync::OnceLock};

use super::node::{Header, Name, Struct};

/// What a reader's `Deserialize` lists.
pub(super) type Names = &'static [&'static str];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Plan {
    /// Both have the same names in the same order.
    Same,
    ByName,
    /// A rename, with the members written in the reader's order and none left out.
    RenamedInOrder,
    /// A rename, where each member has to be looked up among the declared ones.
    Renamed,
}

/// The plan for the first reader that came by. A consumer has one type, so that is nearly always the present one.
#[derive(Clone, Debug, Default)]
pub(super) struct CachedPlan(OnceLock<(Names, Plan)>);

impl CachedPlan {
    #[inline]
    fn get(&self, reader: Names, make: impl Fn() -> Plan) -> Plan {
        match *self.0.get_or_init(|| (reader, make())) {
            (known, plan) if std::ptr::eq(known, reader) || known == reader => plan,
            _ => make(),
        }
    }
}

fn compare<'a>(writer: impl ExactSizeIterator<Item = &'a Name> + Clone, reader: Names) -> Plan {
    let mut changed = zip(writer.clone(), reader)
        .filter(|(old, new)| !old.is(new))
        .peekable();
    let is_rename = |(old, new): (&Name, &&str)| {
        !reader.contains(&&**old) && !writer.clone().any(|name| name.is(new))
    };
    if writer.len() != reader.len() {
        Plan::ByName
    } else if changed.peek().is_none() {
        Plan::Same
    } else if changed.all(is_rename) {
        Plan::Renamed
    } else {
        Plan::ByName
    }
}

impl Struct {
    #[inline]
    pub(super) fn plan(&self, reader: Names) -> Plan {
        self.header.plan.get(reader, || {
            let written = self.fields.iter().map(|(name, _)| name);
            let in_order = compare(written.clone(), reader);
            let declared = self.header.declared.get();
            // Without the declared names, a field that was skipped could pass for one that was renamed.
            let Some(declared) = declared.filter(|_| in_order != Plan::Same) else {
                return if in_order == Plan::Same {
                    in_order
                } else {
                    Plan::ByName
                };
            };
            let is_whole = written.len() == declared.len();
            match (compare(declared.iter(), reader), in_order) {
                (Plan::Same | Plan::Renamed, Plan::Renamed) if is_whole => Plan::RenamedInOrder,
                (Plan::Renamed, _) => Plan::Renamed,
                _ => Plan::ByName,
            }
        })
    }
}

impl Header {
    /// For an enum. Its variants are never read in order.
    #[inline]
    pub(super) fn plan(&self, reader: Names) -> Plan {
        let by_declared = |declared: &[Name]| compare(declared.iter(), reader);
        let make = || {
            self.declared
                .get()
                .map_or(Plan::ByName, |it| by_declared(it))
        };
        self.plan.get(reader, make)
    }

    /// The reader's name for a member, under [`Plan::Renamed`].
    pub(super) fn renamed<'a>(&self, name: &'a str, reader: Names) -> &'a str {
        let declared = self.declared.get().map_or(&[][..], |declared| declared);
        let pair = zip(declared, reader).find(|(old, _)| old.is(name));
        pair.map_or(name, |(_, new)| new)
    }
}
