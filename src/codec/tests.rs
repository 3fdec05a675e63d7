use std::collections::BTreeMap;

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
