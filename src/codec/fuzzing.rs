//! Any bytes as the payload of a type that has every shape that serde knows, and may nest without end.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Bincode, Codec, Json, MAX_DEPTH};
use crate::fuzzing::Check;

const CODECS: [&dyn Codec<Shape>; 2] = [&Bincode, &Json];

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Scalars(bool, char, i8, u32, i64, u128, ()),
    Text(String, Bytes),
    Newtype(Wrapper),
    Struct { maybe: Option<Box<Shape>> },
    List(Vec<Shape>),
    Map(BTreeMap<String, Shape>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Wrapper(Box<Shape>);

pub(crate) const PAYLOAD: Check = Check {
    run: |mut script| {
        let codec = CODECS[script.below(CODECS.len())];
        if let Ok(shape) = codec.decode(&script.rest()) {
            let again = encode(codec, &shape).into();
            assert_eq!(codec.decode(&again).unwrap(), shape);
        }
    },
    seeds: || {
        let maybe = Some(Box::new(Shape::Newtype(Wrapper(Box::new(Shape::Unit)))));
        let wide = Shape::List(vec![
            Shape::Scalars(true, 'é', -1, 300, i64::MIN, u128::MAX, ()),
            Shape::Text("text".into(), "bytes".into()),
            Shape::Map([("key".into(), Shape::Struct { maybe })].into()),
        ]);
        let deep = (1..MAX_DEPTH / 2).fold(Shape::Unit, |shape, _| Shape::List(vec![shape]));
        let seeds = |(index, codec)| {
            [&wide, &deep].map(|shape| [vec![index], encode(codec, shape)].concat())
        };
        (0..).zip(CODECS).flat_map(seeds).collect()
    },
};

fn encode(codec: &dyn Codec<Shape>, shape: &Shape) -> Vec<u8> {
    let mut out = Vec::new();
    codec.encode(shape, &mut out).unwrap();
    out
}
