//! Any bytes as a stored dead letter. What can be read can be stored again without loss.

use super::Check;
use crate::consumer::dead_letter::stored::{decode, encode};

pub(super) const DEAD_LETTER: Check = Check {
    run: |script| {
        let record = script.rest();
        if let Ok(letter) = decode(record.clone()) {
            assert!(record.ends_with(&letter.payload));
            let again = decode(encode(&letter)).unwrap();
            assert_eq!(format!("{again:?}"), format!("{letter:?}"));
        }
    },
    seeds: || {
        let seed = |reason| {
            let names = r#""flow":"orders","producer_id":"checkout","id":"0123456789abcdef-7""#;
            let rest = r#""attempts":3,"shape":"AQRqc29uAA==","detail":"no\nstock","headers":[["trace","abc"]]"#;
            format!("{{{names},\"reason\":\"{reason}\",{rest}}}\npay\nload").into()
        };
        Vec::from(["rejected", "out_of_attempts", "undecodable"].map(seed))
    },
};
