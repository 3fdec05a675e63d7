//! The numbers and strings that payloads and shapes are made of, in bincode's standard configuration.

use bincode::{Decode, Encode, config::standard, enc::write::Writer, error::EncodeError};

use super::error::{Error, Result};

pub(super) struct Input<'de>(pub(super) &'de [u8]);

impl<'de> Input<'de> {
    /// Only for scalars, which allocate nothing.
    #[inline]
    pub(super) fn scalar<T: Decode<()>>(&mut self) -> Result<T> {
        let (value, len) =
            bincode::decode_from_slice(self.0, standard()).map_err(Error::damaged)?;
        self.0 = &self.0[len..];
        Ok(value)
    }

    #[inline]
    pub(super) fn bytes(&mut self) -> Result<&'de [u8]> {
        let len = self.scalar()?;
        let bytes = self.0.split_off(..len);
        bytes.ok_or_else(|| Error::damaged("it is cut short"))
    }

    #[inline]
    pub(super) fn text(&mut self) -> Result<&'de str> {
        str::from_utf8(self.bytes()?).map_err(Error::damaged)
    }

    #[inline]
    pub(super) fn end(&self) -> Result<()> {
        match self.0.len() {
            0 => Ok(()),
            rest => Err(Error::damaged(format_args!("{rest} bytes follow its end"))),
        }
    }
}

#[inline]
pub(super) fn put(out: &mut Vec<u8>, value: impl Encode) {
    bincode::encode_into_writer(value, Output(out), standard()).expect("a vector takes any scalar");
}

/// Quicker than bincode's own way through `io::Write`, which counts the bytes and has errors to pass on.
struct Output<'a>(&'a mut Vec<u8>);

impl Writer for Output<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> std::result::Result<(), EncodeError> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}
