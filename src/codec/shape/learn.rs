//! Finds the form in which a message of a new shape survives the trip, by reading it back.

use serde::{Serialize, de::DeserializeOwned};

use super::{describe::describe, node::Layout, read::read_back, write::write};
use crate::codec::{Bincode, CodecError};

/// A value as it is written.
struct Form {
    layout: Layout,
    payload: Vec<u8>,
    /// The value has asked whether the format is human-readable.
    has_asked: bool,
}

impl Form {
    fn of(value: &impl Serialize, is_readable: bool) -> Result<Self, CodecError> {
        let (layout, has_asked) = describe(value, is_readable).map_err(CodecError::new)?;
        let mut payload = Vec::new();
        let tally = write(value, &layout, &mut payload).map_err(CodecError::new)?;
        tally.check(payload.len()).map_err(CodecError::new)?;
        Ok(Self {
            layout,
            payload,
            has_asked,
        })
    }

    /// Whether `copy` is written with the same bytes. They may come in any order, as those of a `HashMap` do.
    fn is_kept_by(&self, copy: Option<&impl Serialize>) -> bool {
        let counts = |bytes: &[u8]| {
            let mut counts = [0usize; 256];
            bytes
                .iter()
                .for_each(|&byte| counts[usize::from(byte)] += 1);
            counts
        };
        let again = copy.and_then(|copy| Self::of(copy, self.layout.is_readable).ok());
        again.is_some_and(|again| {
            again.payload == self.payload || counts(&again.payload) == counts(&self.payload)
        })
    }
}

/// Appends the message. Returns its layout, and whether a consumer should go by that.
#[cold]
pub(super) fn learn<T: Serialize + DeserializeOwned>(
    message: &T,
    out: &mut Vec<u8>,
) -> Result<(Layout, bool), CodecError> {
    let (form, is_checked) = choose(message)?;
    out.extend_from_slice(&form.payload);
    Ok((form.layout, is_checked))
}

fn choose<T: Serialize + DeserializeOwned>(message: &T) -> Result<(Form, bool), CodecError> {
    let compact = Form::of(message, false)?;
    let (copy, has_stray_field) = read_back::<T>(&compact.payload, &compact.layout);
    // Only a value that has asked can come out better in another form, so the others are spared the comparison.
    if copy.is_some()
        && !has_stray_field
        && (!compact.has_asked || compact.is_kept_by(copy.as_ref()))
    {
        return Ok((compact, true));
    }
    // Its `Deserialize` has other names or types than its `Serialize`, which plain bincode lets pass.
    let plain = Bincode::decode_plain::<T>(&compact.payload).ok();
    if compact.is_kept_by(plain.as_ref()) {
        return Ok((compact, false));
    }
    // What serde buffers for `flatten`, `tag` or `untagged` it reads as human-readable, as an `IpAddr` then must be.
    if compact.has_asked
        && let Ok(readable) = Form::of(message, true)
        && let (Some(again), _) = read_back::<T>(&readable.payload, &readable.layout)
        && (copy.is_none() || readable.is_kept_by(Some(&again)))
    {
        return Ok((readable, true));
    }
    // The type does not keep all that it writes, as with a field that it computes anew.
    let is_checked = copy.is_some() || plain.is_none();
    Ok((compact, is_checked))
}
