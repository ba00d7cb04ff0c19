//! The code's own structure: modules that do not depend on each other in circles, and a manual that
//! points at real code.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The code in a file or under a directory, without comments and unit tests.
fn code(path: &Path) -> String {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return entries.map(|entry| code(&entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    product
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect()
}

/// The names that follow `crate::` in `code`, also inside `crate::{...}`.
fn named_from_root(code: &str) -> BTreeSet<String> {
    let first_word = |text: &str| {
        text.trim_start()
            .chars()
            .take_while(|&c| c.is_alphanumeric() || c == '_')
            .collect()
    };
    let paths = code
        .split("crate::")
        .skip(1)
        .flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split(';').next().unwrap().split(',').collect(),
            None => vec![rest],
        });
    // The core's root hands these on from its `lab`.
    let module = |name: String| match name.as_str() {
        "sim" | "node_with_scheme" => "lab".to_owned(),
        _ => name,
    };
    paths.map(first_word).map(module).collect()
}

/// For each top-level module of a crate, the others that it names.
fn dependencies(source: &str) -> BTreeMap<String, BTreeSet<String>> {
    let mut graph = BTreeMap::new();
    for entry in fs::read_dir(project(source)).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap().to_owned();
        graph.insert(module, named_from_root(&code(&path)));
    }
    let modules: BTreeSet<_> = graph.keys().cloned().collect();
    for (module, used) in &mut graph {
        used.retain(|other| other != module && modules.contains(other));
    }
    graph
}

#[test]
fn the_daemons_modules_form_no_circle() {
    let mut graph = dependencies("meshd/src");
    assert!(graph["daemon"].contains("web"));
    while let Some((leaf, _)) = graph.iter().find(|(_, used)| used.is_empty()) {
        let leaf = leaf.clone();
        graph.remove(&leaf);
        for used in graph.values_mut() {
            used.remove(&leaf);
        }
    }
    assert!(graph.is_empty(), "{graph:#?}");
}

#[test]
fn wire_formats_depend_on_no_layer_and_no_layer_on_the_simulator() {
    let graph = dependencies("meshcore/src");
    assert!(graph["wire"].contains("identity"));
    assert!(graph["lab"].contains("link"));
    for (module, used) in graph.iter().filter(|(module, _)| *module != "lib") {
        assert!(!used.contains("lab"), "{module} uses lab");
    }
    for layer in [
        "directory",
        "link",
        "multicast",
        "node",
        "routing",
        "session",
    ] {
        assert!(!graph["wire"].contains(layer), "wire uses {layer}");
    }
}

#[test]
fn the_manuals_tables_point_at_code_that_exists() {
    let mut checked = 0;
    for page in ["docs/reference/aodv.md", "docs/reference/architecture.md"] {
        let text = fs::read_to_string(project(page)).unwrap();
        for last_cell in text
            .lines()
            .filter_map(|row| row.strip_suffix("` |")?.rsplit("| `").next())
        {
            let mut quoted = last_cell.split('`').step_by(2);
            let file = quoted.next().unwrap();
            let source = if file.starts_with("engine") {
                "meshd/src"
            } else {
                "meshcore/src"
            };
            let code = fs::read_to_string(project(source).join(file)).expect(file);
            for item in quoted {
                let forms = [
                    format!("fn {item}("),
                    format!("fn {item}<"),
                    format!("const {item}:"),
                ];
                assert!(
                    forms.iter().any(|form| code.contains(form)),
                    "{page}: {file} has no {item}"
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 50);
}
