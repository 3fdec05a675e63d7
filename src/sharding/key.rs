//! Keys, and the shard that each belongs to.

use std::sync::Arc;

use crate::protocol::envelope::Envelope;

/// The most bytes that a key may have.
pub const MAX_KEY_LEN: usize = 1024;

pub(super) type Key = Arc<[u8]>;

/// The shard of `key` among `shards`: the key's CRC-32, as zlib computes it, modulo the count. This never changes.
///
/// # Panics
/// If `shards` is zero.
pub fn shard_of(key: &[u8], shards: u32) -> u32 {
    crc32fast::hash(key) % shards
}

/// A body that is damaged counts under the empty key, and is refused when it comes to be decoded.
#[inline]
pub(super) fn key_of(body: &[u8]) -> &[u8] {
    Envelope::read(body)
        .and_then(Envelope::key)
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_fixed() {
        assert_eq!(shard_of(b"123456789", u32::MAX), 0xCBF4_3926);
        assert_eq!(shard_of(b"123456789", 64), 38);
        assert_eq!(shard_of(b"", 64), 0);
    }

    #[test]
    fn numbered_keys_spread_evenly() {
        for shards in [10, 64, 100] {
            let mut counts = vec![0; shards as usize];
            for n in 0..shards * 1000 {
                counts[shard_of(format!("user-{n}").as_bytes(), shards) as usize] += 1;
            }
            assert!(counts.iter().all(|n| (850..1150).contains(n)), "{counts:?}");
        }
    }
}
