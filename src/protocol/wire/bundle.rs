//! Bundles: the frames of many sessions in one NATS message.
//!
//! A sharded producer has a session for each shard, and so hundreds with one region. Their frames are small, and a NATS
//! message costs far more than a frame does. A bundle changes nothing else: to lose one is to lose each of its frames.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{
    fields::{Reader, Writer},
    frame::{FULL_FRAME, MAGIC, VERSION},
};
use crate::protocol::{Destination, Transmit};

const HEADER: [u8; 4] = [MAGIC[0], MAGIC[1], VERSION, 8];
/// The most that the length of a bundled frame takes.
const PREFIX_LEN: usize = 3;

#[derive(Debug)]
struct Bundle {
    bytes: Vec<u8>,
    /// Its first frame, for as long as that is the only one. Such a frame goes out as it is.
    only: Option<Bytes>,
    len: usize,
}

impl Bundle {
    fn new(frame: Bytes) -> Self {
        Self {
            bytes: Vec::new(),
            len: HEADER.len() + PREFIX_LEN + frame.len(),
            only: Some(frame),
        }
    }

    fn push(&mut self, frame: &[u8]) {
        if let Some(first) = self.only.take() {
            self.bytes.extend(HEADER);
            self.bytes.bytes(&first);
        }
        self.bytes.bytes(frame);
        self.len = self.bytes.len();
    }

    fn finish(self, to: Destination) -> Transmit {
        let frame = self.only.unwrap_or_else(|| self.bytes.into());
        Transmit { to, frame }
    }
}

/// Gathers frames by destination, and holds at most one unfinished bundle for each.
///
/// After each `push`, take what `pop_full` has. When there is nothing more to push, take all that `flush` has. A
/// heartbeat never leaves before data that was pushed before it, which its consumer would take for a gap.
#[derive(Debug, Default)]
pub(crate) struct Bundler {
    unfinished: BTreeMap<Destination, Bundle>,
    full: VecDeque<Transmit>,
}

impl Bundler {
    pub(crate) fn push(&mut self, Transmit { to, frame }: Transmit, max_frame: usize) {
        let fits = |bundle: &&mut Bundle| {
            bundle.len + PREFIX_LEN + frame.len() <= max_frame.min(FULL_FRAME)
        };
        if let Some(bundle) = self.unfinished.get_mut(&to).filter(fits) {
            return bundle.push(&frame);
        }
        if let Some(bundle) = self.unfinished.insert(to, Bundle::new(frame)) {
            if let Destination::Consumer(consumer) = to {
                let is_its_data = |to: &_, _: &mut _| matches!(to, Destination::Bundles(run, _) if *run == consumer);
                let data = self.unfinished.extract_if(.., is_its_data);
                self.full.extend(data.map(|(to, data)| data.finish(to)));
            }
            self.full.push_back(bundle.finish(to));
        }
    }

    #[inline]
    pub(crate) fn pop_full(&mut self) -> Option<Transmit> {
        self.full.pop_front()
    }

    /// Destinations sort with data first.
    #[inline]
    pub(crate) fn flush(&mut self) -> Option<Transmit> {
        let (to, bundle) = self.unfinished.pop_first()?;
        Some(bundle.finish(to))
    }
}

/// The frames in a NATS message: those of a bundle, or else the message itself. Where a bundle is damaged, it ends with
/// an empty frame, which does not decode.
pub(crate) fn unbundle(message: Bytes) -> impl Iterator<Item = Bytes> {
    let mut position = message.starts_with(&HEADER).then_some(HEADER.len());
    let mut message = Some(message);
    std::iter::from_fn(move || {
        let Some(position) = &mut position else {
            return message.take();
        };
        let bytes = message.as_ref().filter(|bytes| *position < bytes.len())?;
        let mut reader = Reader(&bytes[*position..]);
        let Ok(frame) = reader.block() else {
            return message.take().map(|_| Bytes::new());
        };
        *position = bytes.len() - reader.0.len();
        Some(bytes.slice_ref(frame.0))
    })
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::protocol::wire::RunId;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn frames_fit_keep_their_order_and_no_heartbeat_overtakes_data(
            frames in vec((0..3u64, any::<bool>(), 1..300usize), 0..200),
            max_frame in 300..2000usize,
        ) {
            let (mut bundler, mut sent) = (Bundler::default(), Vec::new());
            for (index, &(consumer, is_data, len)) in frames.iter().enumerate() {
                let to = match is_data {
                    true => Destination::Bundles(RunId(consumer), RunId(9)),
                    false => Destination::Consumer(RunId(consumer)),
                };
                bundler.push(Transmit { to, frame: vec![index as u8; len].into() }, max_frame);
                sent.extend(std::iter::from_fn(|| bundler.pop_full()));
            }
            sent.extend(std::iter::from_fn(|| bundler.flush()));

            let mut has_arrived = vec![false; frames.len()];
            for Transmit { frame, .. } in sent {
                prop_assert!(frame.len() <= max_frame);
                for frame in unbundle(frame) {
                    let index = usize::from(frame[0]);
                    let (consumer, is_data, len) = frames[index];
                    prop_assert_eq!(frame, vec![index as u8; len]);
                    for (earlier, &(its_consumer, was_data, _)) in frames[..index].iter().enumerate() {
                        prop_assert!(has_arrived[earlier] || its_consumer != consumer || (is_data && !was_data));
                    }
                    prop_assert!(!std::mem::replace(&mut has_arrived[index], true));
                }
            }
            prop_assert!(has_arrived.iter().all(|&it| it));
        }
    }

    #[test]
    fn a_damaged_bundle_gives_its_whole_frames_and_one_that_is_invalid() {
        let frames = Vec::from_iter(unbundle(Bytes::from_static(b"AK\x01\x08\x02ab\x09cd")));
        assert_eq!(frames, [&b"ab"[..], b""]);
    }
}
