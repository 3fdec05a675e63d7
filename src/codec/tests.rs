use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
};

use serde::Deserialize;

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Newtype(Box<Tree>),
    Tuple(u8, Box<Tree>),
    Struct { child: Box<Tree> },
    Many(Vec<Tree>, BTreeMap<String, Option<Tree>>),
}

fn encode<T: 'static>(codec: &dyn Codec<T>, message: &T) -> Result<Bytes, CodecError> {
    let mut out = Vec::new();
    codec.encode(message, &mut out).map(|()| out.into())
}

#[test]
fn the_deepest_message_that_encodes_also_decodes() {
    let wrappers: [fn(Box<Tree>) -> Tree; 3] = [
        Tree::Newtype,
        |child| Tree::Tuple(1, child),
        |child| Tree::Struct { child },
    ];
    for codec in [&Bincode as &dyn Codec<Tree>, &Json] {
        for wrap in wrappers {
            let deepest = (1..MAX_DEPTH).fold(Tree::Leaf, |tree, _| wrap(Box::new(tree)));
            let bytes = encode(codec, &deepest).unwrap();
            assert_eq!(codec.decode(&bytes).unwrap(), deepest);
            let error = encode(codec, &wrap(Box::new(deepest))).unwrap_err();
            assert!(error.to_string().contains("256 levels"), "{error}");
        }
    }
}

#[test]
fn collections_round_trip() {
    let map = [("a".into(), Some(Tree::Leaf)), ("b".into(), None)];
    let tree = Tree::Many(vec![Tree::Leaf, Tree::Leaf], map.into());
    for codec in [&Bincode as &dyn Codec<Tree>, &Json] {
        assert_eq!(codec.decode(&encode(codec, &tree).unwrap()).unwrap(), tree);
    }
}

#[test]
fn endless_nesting_is_an_error() {
    let errors = [
        Codec::<Tree>::decode(&Bincode, &vec![1; 1 << 20].into()).unwrap_err(),
        Codec::<serde_json::Value>::decode(&Json, &vec![b'['; 1 << 20].into()).unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("256 levels"), "{error}");
    }
}

#[test]
fn a_claimed_length_is_not_believed() {
    let huge = encode(&Bincode, &(1u64 << 60)).unwrap();
    assert!(Codec::<String>::decode(&Bincode, &huge).is_err());
    assert!(Codec::<Bytes>::decode(&Bincode, &huge).is_err());
    assert!(Codec::<Vec<()>>::decode(&Bincode, &huge).is_err());
    assert!(Codec::<BTreeMap<(), ()>>::decode(&Bincode, &huge).is_err());
}

#[test]
fn bytes_after_the_message_are_an_error() {
    let pair = encode(&Bincode, &(1u8, 2u8)).unwrap();
    assert!(Codec::<u8>::decode(&Bincode, &pair).is_err());
    assert!(Codec::<u8>::decode(&Json, &"1 2".into()).is_err());
}

#[test]
fn raw_text_must_be_utf8() {
    assert!(Codec::<String>::decode(&Raw, &vec![0xff].into()).is_err());
    assert_eq!(encode(&Raw, &"é".to_owned()).unwrap(), "é");
}

thread_local! {
    static VISITS: Cell<usize> = const { Cell::new(0) };
}

/// Takes no bytes, and counts how often it is decoded.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Counted;

impl<'de> Deserialize<'de> for Counted {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        VISITS.set(VISITS.get() + 1);
        <()>::deserialize(deserializer).map(|()| Self)
    }
}

/// What an encoder without limits writes.
fn unchecked(message: impl Serialize) -> Bytes {
    let bytes = bincode::serde::encode_to_vec(message, bincode::config::standard());
    bytes.unwrap().into()
}

#[test]
fn nested_collections_of_nothing_are_refused_after_linear_work() {
    /// `claims` has a length where `T` has an inner collection.
    #[track_caller]
    fn assert_linear<T: Serialize + DeserializeOwned>(claims: impl Serialize) {
        let payload = unchecked(claims);
        VISITS.set(0);
        let error = Codec::<T>::decode(&Bincode, &payload).err().unwrap();
        assert!(error.to_string().contains("together"), "{error}");
        assert!((1..=(1 << 20) + 16 * payload.len()).contains(&VISITS.get()));
    }

    let lengths = || (0..500_u16).map(|key| (key, 60_000_u64));
    let rows: Vec<_> = lengths().map(|(_, len)| len).collect();
    assert_linear::<Vec<Vec<Counted>>>(&rows);
    assert_linear::<Vec<BTreeSet<Counted>>>(&rows);
    assert_linear::<Vec<BTreeMap<Counted, ()>>>(&rows);
    assert_linear::<Vec<Vec<(Counted, [u8; 0])>>>(&rows);
    assert_linear::<Vec<Vec<Vec<Counted>>>>(rows.chunks(2).collect::<Vec<_>>());
    assert_linear::<Vec<Option<Vec<Counted>>>>(rows.iter().map(Some).collect::<Vec<_>>());
    assert_linear::<BTreeMap<u16, Vec<Counted>>>(lengths().collect::<Vec<_>>());
}

#[test]
fn the_encoder_refuses_exactly_the_empty_elements_that_the_decoder_does() {
    #[track_caller]
    fn passes(rows: Vec<Vec<()>>) -> bool {
        let decoded = Codec::<Vec<Vec<()>>>::decode(&Bincode, &unchecked(&rows));
        // What the buffer already holds buys no elements.
        let encoded = Bincode.encode(&rows, &mut vec![0; 1000]);
        assert_eq!(encoded.is_ok(), decoded.is_ok());
        decoded.is_ok_and(|decoded| decoded == rows)
    }

    assert!(passes(vec![vec![(); 1000]; 1000]));

    // These have 6 bytes.
    assert!(passes(vec![vec![(); 65_536 + 6]]));
    assert!(!passes(vec![vec![(); 65_536 + 7]]));

    // These have 18 rows in 55 bytes.
    let with_total = |total: usize| {
        let mut rows = vec![vec![(); 60_000]; 17];
        rows.push(vec![(); total - 18 - 17 * 60_000]);
        rows
    };
    assert!(passes(with_total((1 << 20) + 16 * 55)));
    assert!(!passes(with_total((1 << 20) + 16 * 55 + 1)));
}

#[test]
fn the_encoder_counts_the_entries_of_maps() {
    struct Entries(usize);

    impl Serialize for Entries {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map((0..self.0).map(|_| ((), ())))
        }
    }

    impl<'de> Deserialize<'de> for Entries {
        fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            BTreeMap::<(), ()>::deserialize(deserializer).map(|map| Self(map.len()))
        }
    }

    let maps = |count| (0..count).map(|_| Entries(60_000)).collect::<Vec<_>>();
    assert!(encode(&Bincode, &maps(17)).is_ok());
    assert!(encode(&Bincode, &maps(18)).is_err());
}

#[test]
fn fields_do_not_count_as_elements() {
    let rows = vec![(7_u8, [(); 31]); 100_000];
    let payload = encode(&Bincode, &rows).unwrap();
    assert!(Codec::<Vec<(u8, [(); 31])>>::decode(&Bincode, &payload).unwrap() == rows);
}
