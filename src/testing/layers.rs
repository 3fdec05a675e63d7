//! Holds the source to the table of layers in `design/architecture.md`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The library's modules, from the top of the table to its end.
fn layers() -> Vec<String> {
    let page = fs::read_to_string(root().join("design/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| layer"));
    let rows = rows.take_while(|line| line.starts_with('|'));
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2));
    names.map(str::to_owned).collect()
}

/// The files of a module such as `protocol/send`, without their comments.
fn sources(module: &Path) -> Vec<(PathBuf, String)> {
    let file = root().join("src").join(module).with_extension("rs");
    let text = fs::read_to_string(&file).unwrap();
    let code = text.lines().filter(|line| !line.trim().starts_with("//"));
    let children = fs::read_dir(file.with_extension("")).into_iter().flatten();
    let children = children.map(|entry| entry.unwrap().path());
    let children = children.filter(|path| path.extension().is_some());
    let children = children.flat_map(|path| sources(&path.with_extension("")));
    children.chain([(file, code.collect())]).collect()
}

/// The first word of each path in what follows a `::`, which may be a group in braces.
fn heads(tree: &str) -> Vec<&str> {
    let word = |at: usize| {
        let mut words = tree[at..]
            .trim_start()
            .split(|c: char| !c.is_alphanumeric() && c != '_');
        words.next().filter(|word| !word.is_empty())
    };
    let (mut heads, mut depth) = (Vec::from_iter(word(0)), 0);
    for (at, c) in tree.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (0, _) => break,
            (1, '{' | ',') => heads.extend(word(at + 1)),
            _ => {}
        }
    }
    heads
}

#[test]
fn paths_are_found_in_nested_groups() {
    assert_eq!(
        heads("{ Node, codec::{Json, Raw},\n id::X, }; y"),
        ["Node", "codec", "id"]
    );
    assert_eq!(heads("node::{A, B};"), ["node"]);
}

#[test]
fn each_module_imports_only_those_after_it_in_the_table() {
    let lib = fs::read_to_string(root().join("src/lib.rs")).unwrap();
    let mut homes = BTreeMap::new();
    for export in lib.split("\npub use ").skip(1) {
        let path = export.split(';').next().unwrap();
        if let Some((module, names)) = path.split_once("::") {
            homes.extend(heads(names).into_iter().map(|name| (name, module)));
        }
    }
    let layers = layers();
    let modules = lib
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod "));
    let mut upward = Vec::new();
    for module in modules.map(|rest| rest.trim_end_matches(';')) {
        let place = layers.iter().position(|layer| layer == module);
        let above = &layers[..place.unwrap_or_else(|| panic!("the table lacks {module}"))];
        for (file, code) in sources(module.as_ref()) {
            for name in code.split("crate::").skip(1).flat_map(heads) {
                let home = homes.get(name).copied().unwrap_or(name);
                // Unit tests at any height take their seeds from there.
                if home != "testing" && above.iter().any(|layer| layer == home) {
                    upward.push(format!("{} imports {name}", file.display()));
                }
            }
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn the_two_ends_of_the_protocol_meet_only_on_the_wire() {
    for (part, strangers) in [
        ("send", &["recv"][..]),
        ("recv", &["send"]),
        ("wire", &["send", "recv"]),
    ] {
        for (file, code) in sources(&Path::new("protocol").join(part)) {
            for stranger in strangers {
                assert!(
                    !code.contains(&format!("{stranger}::")),
                    "{} imports {stranger}",
                    file.display()
                );
            }
        }
    }
}
