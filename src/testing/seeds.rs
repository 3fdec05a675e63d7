//! Which seeds the simulators run.

use std::ops::Range;

/// The first `usual` seeds, unless `ACKLINE_SEEDS` names one (`1234`) or a range (`0..1000000`).
pub(crate) fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("ACKLINE_SEEDS") else {
        return 0..usual;
    };
    let number = |text: &str| {
        text.parse::<u64>()
            .expect("ACKLINE_SEEDS is a number or a range")
    };
    match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}
