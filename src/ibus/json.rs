//! JSON as Go's `encoding/json` writes it.

use std::{
    fmt::{Display, LowerExp},
    io::{self, Write},
};

use bytes::Bytes;
use serde::Serialize;
use serde_json::{Serializer, ser::Formatter};

use crate::codec::CodecError;

pub(super) fn to_bytes(value: &(impl Serialize + ?Sized)) -> Result<Bytes, CodecError> {
    let mut json = Vec::with_capacity(128);
    let written = value.serialize(&mut Serializer::with_formatter(&mut json, GoFormatter));
    written.map_err(CodecError::new)?;
    Ok(json.into())
}

struct GoFormatter;

impl Formatter for GoFormatter {
    /// Go also escapes what would be unsafe inside HTML or JavaScript.
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        let mut written = 0;
        for (at, character) in text.char_indices() {
            if matches!(character, '<' | '>' | '&' | '\u{2028}' | '\u{2029}') {
                write!(out, "{}\\u{:04x}", &text[written..at], character as u32)?;
                written = at + character.len_utf8();
            }
        }
        out.write_all(&text.as_bytes()[written..])
    }

    fn write_f32<W: Write + ?Sized>(&mut self, out: &mut W, value: f32) -> io::Result<()> {
        write_float(out, value, value.abs(), [0.0, 1e-6, 1e21])
    }

    fn write_f64<W: Write + ?Sized>(&mut self, out: &mut W, value: f64) -> io::Result<()> {
        write_float(out, value, value.abs(), [0.0, 1e-6, 1e21])
    }
}

/// Go writes `3`, not `3.0`, and an exponent only outside `small..large`, always with its sign.
fn write_float<F: Display + LowerExp + PartialOrd>(
    out: &mut (impl Write + ?Sized),
    value: F,
    magnitude: F,
    [zero, small, large]: [F; 3],
) -> io::Result<()> {
    if magnitude >= large {
        out.write_all(format!("{value:e}").replace('e', "e+").as_bytes())
    } else if magnitude < small && magnitude != zero {
        write!(out, "{value:e}")
    } else {
        write!(out, "{value}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_and_line_separators_are_escaped() {
        assert_eq!(
            to_bytes("<é>&\u{2028}\u{2029}\"\n\u{1}/").unwrap(),
            r#""\u003cé\u003e\u0026\u2028\u2029\"\n\u0001/""#
        );
    }

    #[test]
    fn floats_have_an_exponent_only_when_huge_or_tiny() {
        assert_eq!(
            to_bytes(&([0.0, 3.0, -2.5, 1e-6, 1e-7, 1e20, -1.5e21], 0.1f32, 1e-6f32)).unwrap(),
            "[[0,3,-2.5,0.000001,1e-7,100000000000000000000,-1.5e+21],0.1,0.000001]"
        );
    }
}
