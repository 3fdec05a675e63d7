//! The integers and strings that frames are made of.

/// Why some bytes are no frame that this release can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FrameError {
    #[error("it is not an ackline frame")]
    Foreign,
    #[error("it is of wire version {0}")]
    Version(u8),
    #[error("it is of the unknown kind {0}")]
    Kind(u8),
    #[error("it is cut short")]
    Truncated,
    #[error("a field is out of range")]
    Invalid,
}

pub(crate) type Result<T> = std::result::Result<T, FrameError>;

/// Numbers stay below this, so adding two of them never overflows.
const NUMBER_LIMIT: u64 = 1 << 62;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(FrameError::Truncated)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk().ok_or(FrameError::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    /// An unsigned LEB128 integer.
    #[inline]
    pub(crate) fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let mut value = 0;
        for shift in (0..63).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(in_range(value)?).map_err(|_| FrameError::Invalid);
            }
        }
        Err(FrameError::Invalid)
    }

    /// The lowest bits of a number, from bit 0.
    #[inline]
    pub(crate) fn flags<const N: usize>(&mut self) -> Result<[bool; N]> {
        let bits: u64 = self.number()?;
        Ok(std::array::from_fn(|bit| bits >> bit & 1 == 1))
    }

    /// Like [`flags`](Self::flags), for a last field that is left out if it is 0.
    pub(crate) fn flags_if_any<const N: usize>(&mut self) -> Result<[bool; N]> {
        match self.0.is_empty() {
            true => Ok([false; N]),
            false => self.flags(),
        }
    }

    /// A length and that many bytes.
    #[inline]
    pub(crate) fn block(&mut self) -> Result<Self> {
        let len = self.number()?;
        self.bytes(len).map(Reader)
    }

    pub(crate) fn text(&mut self) -> Result<&'a str> {
        std::str::from_utf8(self.block()?.0).map_err(|_| FrameError::Invalid)
    }
}

#[inline]
pub(crate) fn in_range(number: u64) -> Result<u64> {
    if number < NUMBER_LIMIT {
        Ok(number)
    } else {
        Err(FrameError::Invalid)
    }
}

/// The number that has these bits, from bit 0.
#[inline]
pub(crate) fn flags<const N: usize>(bits: [bool; N]) -> u64 {
    bits.into_iter()
        .rfold(0, |number, bit| number << 1 | u64::from(bit))
}

pub(crate) trait Writer {
    fn number(&mut self, value: u64);

    fn numbers<const N: usize>(&mut self, values: [u64; N]) {
        values.into_iter().for_each(|value| self.number(value));
    }

    /// Writes the length of what `content` writes, and then that.
    fn block(&mut self, content: impl FnOnce(&mut Self));

    fn bytes(&mut self, bytes: &[u8]);

    fn text(&mut self, text: &str) {
        self.bytes(text.as_bytes());
    }
}

impl Writer for Vec<u8> {
    #[inline]
    fn number(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    fn block(&mut self, content: impl FnOnce(&mut Self)) {
        // Most blocks are short, and their length fits this one byte.
        let start = self.len();
        self.push(0);
        content(self);
        let end = self.len();
        match u8::try_from(end - start - 1) {
            Ok(len @ ..0x80) => self[start] = len,
            _ => {
                self.remove(start);
                self.number((end - start - 1) as u64);
                let prefix = self.len() + 1 - end;
                self[start..].rotate_right(prefix);
            }
        }
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}
