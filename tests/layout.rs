//! Keeps imports going down the floors that `docs/architecture.md` gives, and out of circles.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::support::project;

/// The lowest floor is first. Modules on one floor do not import each other.
const CONSOLE: &[&str] = &[
    "base",
    "config recording",
    "analysis serve",
    "run",
    "ui",
    "cli internals",
];
const COMMON: &[&str] = &[
    "time",
    "prefetch secrets text",
    "detector",
    "lazy",
    "model",
    "groups mesh protocol",
    "picture",
    "engine merge",
];

/// A file's path as a module, such as `["run", "hub"]`.
type Module = Vec<String>;
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// Tests and comments are left out, since they may name anything.
fn read_code(folder: &Path, module: &Module, code: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let mut inner = module.clone();
        inner.extend((stem != "mod" && stem != "lib").then(|| stem.to_owned()));
        if stem == "tests" || stem == "main" {
        } else if path.is_dir() {
            read_code(&path, &inner, code);
        } else if path.extension().is_some_and(|end| end == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            code.insert(
                inner,
                lines
                    .filter(|line| !line.trim().starts_with("//"))
                    .collect(),
            );
        }
    }
}

/// Every path that the code spells, with `a::{b, c}` opened into `a::b` and `a::c`.
fn paths(code: &str) -> Vec<String> {
    let (mut found, mut path, mut open) = (Vec::new(), String::new(), Vec::<String>::new());
    for c in code.chars() {
        if c.is_alphanumeric() || c == '_' || c == ':' {
            path.push(c);
            continue;
        }
        let whole = open.last().cloned().unwrap_or_default() + &std::mem::take(&mut path);
        match c {
            '{' if whole.ends_with("::") => open.push(whole),
            _ if whole.contains("::") && !whole.ends_with("::") => found.push(whole),
            _ => {}
        }
        if c == '}' {
            open.pop();
        }
    }
    found
}

fn imports(code: &BTreeMap<Module, String>) -> Imports {
    let file_named = |from: &Module, path: &str| {
        let mut file = from.clone();
        for (index, word) in path.split("::").enumerate() {
            match word {
                "crate" => file.clear(),
                "super" => drop(file.pop()),
                "self" => {}
                _ if code.contains_key(&[&file[..], &[word.to_owned()]].concat()) => {
                    file.push(word.to_owned())
                }
                _ if index == 0 => return None,
                _ => break,
            }
        }
        (file != *from).then_some(file)
    };
    let of = |(from, text): (&Module, &String)| {
        (
            from.clone(),
            paths(text)
                .iter()
                .filter_map(|path| file_named(from, path))
                .collect(),
        )
    };
    code.iter().map(of).collect()
}

fn code_of(krate: &str) -> BTreeMap<Module, String> {
    let mut code = BTreeMap::new();
    read_code(&project(krate).join("src"), &Vec::new(), &mut code);
    code
}

fn wrong_way(imports: &Imports, floors: &[&str]) -> Vec<String> {
    let floor = |wing: &String| {
        let found = floors
            .iter()
            .position(|floor| floor.split(' ').any(|name| name == wing));
        found.unwrap_or_else(|| panic!("{wing} has no floor"))
    };
    let pairs = imports
        .iter()
        .flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    pairs
        .filter(|(from, to)| {
            from.first()
                .zip(to.first())
                .is_some_and(|(a, b)| a != b && floor(a) <= floor(b))
        })
        .map(|(from, to)| format!("{} imports {}", from.join("/"), to.join("/")))
        .collect()
}

/// Takes away the files that import nothing or that nothing imports, until only circles are left.
fn in_circles(mut imports: Imports) -> Vec<String> {
    loop {
        let before = imports.clone();
        imports.retain(|file, to| {
            to.iter().any(|to| before.contains_key(to))
                && before.values().any(|to| to.contains(file))
        });
        if imports.len() == before.len() {
            return imports.keys().map(|file| file.join("/")).collect();
        }
    }
}

#[test]
fn imports_go_down_only() {
    for (krate, floors) in [("console", CONSOLE), ("common", COMMON)] {
        assert_eq!(
            wrong_way(&imports(&code_of(krate)), floors),
            [""; 0],
            "{krate}"
        );
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for krate in ["common", "agent", "console"] {
        assert_eq!(in_circles(imports(&code_of(krate))), [""; 0], "{krate}");
    }
}

#[test]
fn only_the_command_line_uses_clap() {
    let mut code = code_of("console");
    code.retain(|file, text| text.contains("clap::") && file[0] != "cli");
    assert_eq!(code.into_keys().collect::<Vec<_>>(), [[""]; 0]);
}

#[test]
fn a_circle_and_an_import_upward_are_found() {
    let files = [
        ("base", "pub use log::Log;"),
        ("base/log", "use crate::{ui::{self, Pen}};"),
        ("ui", "fn draw(_: super::base::Log) {}"),
        ("cli", "use crate::ui::Pen; use std::base::Other;"),
    ];
    let module = |path: &str| path.split('/').map(String::from).collect();
    let imports = imports(
        &files
            .map(|(path, text)| (module(path), text.to_owned()))
            .into(),
    );
    assert_eq!(wrong_way(&imports, CONSOLE), ["base/log imports ui"]);
    assert_eq!(in_circles(imports), ["base", "base/log", "ui"]);
}
