//! Any bytes as the payload of a type that has every shape that serde knows, and may nest without end.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{Check, Script};
use crate::codec::{Bincode, Catalog, Codec, Json, MAX_DEPTH, Written, decode_with_shape};

const CODECS: [&dyn Codec<Tree>; 2] = [&Bincode, &Json];

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Unit,
    Scalars(bool, char, i8, u32, i64, u128, ()),
    Text(String, Bytes),
    Newtype(Wrapper),
    Struct { maybe: Option<Box<Tree>> },
    List(Vec<Tree>),
    Map(BTreeMap<String, Tree>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Wrapper(Box<Tree>);

pub(super) const PAYLOAD: Check = Check {
    run: |mut script| {
        let codec = CODECS[script.below(CODECS.len())];
        if let Ok(tree) = codec.decode(&script.rest()) {
            let again = encode(codec, &tree).into();
            assert_eq!(codec.decode(&again).unwrap(), tree);
        }
    },
    seeds: || {
        let [wide, deep] = samples();
        let seeds =
            |(index, codec)| [&wide, &deep].map(|tree| [vec![index], encode(codec, tree)].concat());
        (0..).zip(CODECS).flat_map(seeds).collect()
    },
};

/// Any bytes as a shape, and a payload for it. What is read can be sent again, with a shape of our own making.
pub(super) const SHAPE: Check = Check {
    run: |mut script| {
        let (shape, payload) = (script.chunk(), script.rest());
        let _ = decode_with_shape::<Value>(&Bincode, &payload, Some(&shape));
        if let Ok(tree) = decode_with_shape::<Tree>(&Bincode, &payload, Some(&shape))
            && let Some((shape, payload)) = encode_shaped(&tree)
        {
            let again = decode_with_shape::<Tree>(&Bincode, &payload, Some(&shape));
            assert_eq!(again.unwrap(), tree);
        }
    },
    seeds: || {
        let untidy =
            encode_shaped(&json!({ "List": ["Unit", { "Text": ["a", "b"] }, [1, -1.5, null]] }));
        let all = samples()
            .map(|tree| encode_shaped(&tree))
            .into_iter()
            .chain([untidy]);
        all.flatten()
            .map(|(shape, payload)| [Script::chunk_of(&shape), payload.into()].concat())
            .collect()
    },
};

fn samples() -> [Tree; 2] {
    let maybe = Some(Box::new(Tree::Newtype(Wrapper(Box::new(Tree::Unit)))));
    let wide = Tree::List(vec![
        Tree::Scalars(true, 'é', -1, 300, i64::MIN, u128::MAX, ()),
        Tree::Text("text".into(), "bytes".into()),
        Tree::Map([("key".into(), Tree::Struct { maybe })].into()),
    ]);
    [
        wide,
        (1..MAX_DEPTH / 2).fold(Tree::Unit, |tree, _| Tree::List(vec![tree])),
    ]
}

/// The shape and the payload, unless the value is past a limit.
fn encode_shaped<T: Serialize + DeserializeOwned>(value: &T) -> Option<(Bytes, Bytes)> {
    let mut payload = Vec::new();
    let shape = match Bincode
        .encode_shaped(value, &mut payload, &Catalog::new(None))
        .ok()?
    {
        Written::Shared(shape) => shape.bytes().clone(),
        Written::Unique(shape) => shape.into(),
        Written::Unknown => panic!("a derived type reads what it writes"),
    };
    Some((shape, payload.into()))
}

fn encode(codec: &dyn Codec<Tree>, tree: &Tree) -> Vec<u8> {
    let mut out = Vec::new();
    codec.encode(tree, &mut out).unwrap();
    out
}
