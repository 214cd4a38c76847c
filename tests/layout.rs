//! Checks that the modules of a crate import each other in one direction only.
//!
//! The rule: **sibling modules form no circle**, at any level of the module tree.
//!
//! - A module stands for everything below it. If `a::x` names `b::y::Item`, then `a` imports `b`.
//! - A name is traced to the module that defines it, through re-exports and globs. If `a` uses
//!   `super::Item`, which the parent re-exports from `b`, then `a` imports `b`.
//! - A module and its descendants are one unit: a child may use an item of its parent, and the
//!   parent may use the child. The crate root has no such exception, or any circle could be routed
//!   through it. Its own items count as one more top-level module; its `pub use` lines do not count.
//! - `use` items count, and so do paths in code and `crate::` or `super::` paths in macros. Items
//!   under `#[cfg(test)]` do not. A method call names no module, and is not seen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use syn::buffer::{Cursor, TokenBuffer};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree, Visibility};

/// The root file of each crate that is checked.
const CRATES: &[&str] = &[
    "crates/api/src/lib.rs",
    "crates/cli/main.rs",
    "crates/client/src/lib.rs",
    "crates/cluster/src/lib.rs",
    "crates/commands/src/lib.rs",
    "crates/console/src/lib.rs",
    "crates/core/src/lib.rs",
    "crates/format/src/lib.rs",
    "crates/fuzz/src/lib.rs",
    "crates/server/src/lib.rs",
    "crates/types/src/lib.rs",
    "crates/unpack/src/lib.rs",
];

/// What the crate root is called among the top-level modules.
const ROOT: &str = "crate";

/// The segments of a path. For a module they start below the crate root, whose own list is empty.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    /// The names of the items that it defines.
    items: BTreeSet<String>,
    /// The path behind each name that a `use` brings in.
    imports: BTreeMap<String, Segments>,
    /// The paths of its `use path::*` items.
    globs: Vec<Segments>,
    /// Every path that counts as an import, as written.
    paths: Vec<Segments>,
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        if !is_for_tests(describe(item).0) {
            visit::visit_item(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.paths.extend(flatten(&item.tree, Vec::new()).into_iter().map(|(_, path)| path));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.paths.push(path.segments.iter().map(|part| part.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        paths_in_tokens(TokenBuffer::new2(call.tokens.clone()).begin(), &mut self.paths);
    }

    /// `pub(super)` holds a path, but imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_attribute(&mut self, _: &Attribute) {}
}

/// An item's attributes, and its name if it has one.
fn describe(item: &Item) -> (&[Attribute], Option<&syn::Ident>) {
    match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
        Item::Mod(item) => (&item.attrs, None),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let mut conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions.any(|cfg| cfg.parse_args::<syn::Ident>().is_ok_and(|name| name == "test"))
}

/// Each path in a `use` tree, with the name that it brings in, or `None` for a glob.
fn flatten(tree: &UseTree, mut path: Segments) -> Vec<(Option<String>, Segments)> {
    let (last, alias) = match tree {
        UseTree::Glob(_) => return vec![(None, path)],
        UseTree::Group(group) => {
            return group.items.iter().flat_map(|tree| flatten(tree, path.clone())).collect();
        }
        UseTree::Path(step) => {
            path.push(step.ident.to_string());
            return flatten(&step.tree, path);
        }
        UseTree::Name(leaf) => (&leaf.ident, None),
        UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
    };
    path.extend((last != "self").then(|| last.to_string()));
    vec![(alias.or(path.last().cloned()), path)]
}

/// Finds the `crate::` and `super::` paths in a macro's arguments, which `syn` leaves unparsed.
fn paths_in_tokens(mut cursor: Cursor, paths: &mut Vec<Segments>) {
    let colon = |at| Cursor::punct(at).filter(|(mark, _)| mark.as_char() == ':').map(|(_, at)| at);
    while let Some((_, mut rest)) = cursor.token_tree() {
        if let Some((inside, ..)) = cursor.any_group() {
            paths_in_tokens(inside, paths);
        } else if let Some((first, _)) = cursor.ident()
            && (first == "crate" || first == "super")
        {
            let mut path = vec![first.to_string()];
            while let Some((name, after)) = colon(rest).and_then(colon).and_then(Cursor::ident) {
                path.push(name.to_string());
                rest = after;
            }
            paths.extend((path.len() > 1).then_some(path));
        }
        cursor = rest;
    }
}

/// What a path leads to.
enum Target {
    Module(Segments),
    ItemIn(Segments),
}

/// For each module, the siblings that it imports, each with one example.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Default)]
struct Crate {
    modules: BTreeMap<Segments, Module>,
}

impl Crate {
    fn read(root_file: &Path) -> Self {
        let mut this = Self::default();
        this.add(Vec::new(), &parse(root_file), root_file.parent().expect("a file has a folder"));
        this
    }

    /// Adds the module with these `items`, and its descendants, whose files are in `folder`.
    fn add(&mut self, name: Segments, items: &[Item], folder: &Path) {
        let mut module = Module::default();
        for item in items.iter().filter(|item| !is_for_tests(describe(item).0)) {
            module.items.extend(describe(item).1.map(ToString::to_string));
            if let Item::Use(import) = item {
                for (alias, path) in flatten(&import.tree, Vec::new()) {
                    match alias {
                        Some(alias) => _ = module.imports.insert(alias, path),
                        None => module.globs.push(path),
                    }
                }
            }
            match item {
                Item::Use(import)
                    if name.is_empty() && !matches!(import.vis, Visibility::Inherited) => {}
                Item::Mod(child) => {
                    let folder = folder.join(child.ident.to_string());
                    let name = [&name[..], &[child.ident.to_string()]].concat();
                    let flat = folder.with_extension("rs");
                    match &child.content {
                        Some((_, items)) => self.add(name, items, &folder),
                        None if flat.exists() => self.add(name, &parse(&flat), &folder),
                        None => self.add(name, &parse(&folder.join("mod.rs")), &folder),
                    }
                }
                _ => module.visit_item(item),
            }
        }
        self.modules.insert(name, module);
    }

    /// Follows `path`, as written in the module `from`. `None` is a local name or another crate.
    /// `pending` holds the lookups under way, since globs and `use x::x` can lead back to them.
    fn resolve(&self, from: &Segments, path: &[String], pending: &[Segments]) -> Option<Target> {
        let mut at = from.clone();
        for segment in path {
            match segment.as_str() {
                "crate" => at.clear(),
                "super" => _ = at.pop(),
                "self" => {}
                name => match self.look_up(&at, name, pending)? {
                    Target::Module(inner) => at = inner,
                    item => return Some(item),
                },
            }
        }
        Some(Target::Module(at))
    }

    fn look_up(&self, at: &Segments, name: &str, pending: &[Segments]) -> Option<Target> {
        let (module, full) = (&self.modules[at], [&at[..], &[name.into()]].concat());
        if self.modules.contains_key(&full) {
            return Some(Target::Module(full));
        } else if module.items.contains(name) {
            return Some(Target::ItemIn(at.clone()));
        } else if pending.contains(&full) {
            return None;
        }
        let pending = [pending, &[full]].concat();
        if let Some(path) = module.imports.get(name) {
            return self.resolve(at, path, &pending);
        }
        let mut through_globs =
            module.globs.iter().map(|glob| [&glob[..], &[name.into()]].concat());
        through_globs.find_map(|path| self.resolve(at, &path, &pending))
    }

    fn imports_between_siblings(&self) -> Graph {
        let mut graph = Graph::new();
        for (from, module) in &self.modules {
            for path in &module.paths {
                let to = match self.resolve(from, path, &[]) {
                    // A lone name that is also a module's is a variable.
                    Some(Target::Module(_)) if path.len() == 1 => continue,
                    Some(Target::Module(to) | Target::ItemIn(to)) => to,
                    None => continue,
                };
                let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
                let is_one_unit = shared > 0 && shared == from.len().min(to.len());
                if *from != to && !is_one_unit {
                    let sibling = |module: &Segments| label(module.get(..=shared).unwrap_or(&[]));
                    let example = format!("{} uses {}", label(from), path.join("::"));
                    graph.entry(sibling(from)).or_default().entry(sibling(&to)).or_insert(example);
                }
            }
        }
        graph
    }
}

fn parse(file: &Path) -> Vec<Item> {
    let name = file.display();
    let text = std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{name}: {error}"));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{name}: {error}")).items
}

fn label(module: &[String]) -> String {
    if module.is_empty() { ROOT.into() } else { module.join("::") }
}

/// The shortest circle through each module that is on one. Each starts at its least name.
fn circles(graph: &Graph) -> BTreeSet<Vec<&str>> {
    let mut found = BTreeSet::new();
    for start in graph.keys() {
        let (mut routes, mut seen) = (VecDeque::from([vec![start.as_str()]]), BTreeSet::new());
        while let Some(mut route) = routes.pop_front() {
            let Some(imported) = graph.get(route[route.len() - 1]) else { continue };
            if imported.contains_key(start) {
                let least = (0..route.len()).min_by_key(|at| route[*at]).unwrap_or(0);
                route.rotate_left(least);
                route.push(route[0]);
                found.insert(route);
                break;
            }
            let unseen = imported.keys().filter(|next| seen.insert(*next));
            routes.extend(unseen.map(|next| [&route[..], &[next]].concat()));
        }
    }
    found
}

fn graph_of(root_file: &str) -> Graph {
    Crate::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(root_file)).imports_between_siblings()
}

#[test]
fn no_crate_has_a_circle_of_imports() {
    let mut report = String::new();
    for root_file in CRATES {
        let graph = graph_of(root_file);
        for circle in circles(&graph) {
            report += &format!("{root_file}: {}\n", circle.join(" -> "));
            report
                .extend(circle.windows(2).map(|step| format!("    {}\n", graph[step[0]][step[1]])));
        }
    }
    assert!(report.is_empty(), "modules import each other in a circle:\n{report}");
}

#[test]
fn no_screen_of_the_console_imports_another() {
    let graph = graph_of("crates/console/src/lib.rs");
    assert!(graph["screens"].contains_key("widgets"), "the screens were not found");
    let by_screens = graph.iter().filter(|(module, _)| module.starts_with("screens::"));
    let imports = by_screens.filter(|(module, _)| module.matches("::").count() == 1);
    let examples: Vec<_> = imports.flat_map(|(_, imported)| imported.values()).collect();
    assert!(examples.is_empty(), "move what screens share into widgets: {examples:#?}");
}

/// The circles of a crate made of these files.
fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    let folder = tempfile::tempdir().expect("a temporary folder");
    for (name, text) in files {
        let file = folder.path().join(name);
        std::fs::create_dir_all(file.parent().expect("a folder")).expect("a new folder");
        std::fs::write(file, text).expect("a new file");
    }
    let graph = Crate::read(&folder.path().join("lib.rs")).imports_between_siblings();
    circles(&graph).iter().map(|circle| circle.join(" -> ")).collect()
}

#[test]
fn the_checker_finds_a_circle_however_the_import_is_written() {
    let with_b = |b| {
        circles_in(&[
            ("lib.rs", "mod a; mod b; pub use a::A as Renamed; pub use a::*;"),
            ("a/mod.rs", "mod inner; pub struct A;"),
            ("a/inner.rs", "use crate::b::B;"),
            ("b.rs", &format!("pub struct B; {b}")),
        ])
    };
    for import in [
        "use crate::a::A;",
        "use super::{a::{self}};",
        "use crate::a::*;",
        "use crate::Renamed;",
        "use crate::A;",
        "use super::*; fn f(_: A) {}",
        "fn f() { use crate::a::A; }",
        "fn f() -> Vec<crate::a::A> { todo!() }",
        "fn f() { vec![(1, super::a::A)]; }",
        "mod nested { use super::super::a::A; }",
    ] {
        assert_eq!(with_b(import), ["a -> b -> a"], "{import}");
    }
    for harmless in [
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "#[cfg(test)] use crate::a::A;",
        "/// See [`crate::a::A`].\npub(super) fn f(a: u8) -> u8 { a }",
        "use other::a::A; use anyhow::anyhow;",
    ] {
        assert_eq!(with_b(harmless), [""; 0], "{harmless}");
    }
}

#[test]
fn the_checker_finds_long_circles_and_those_below_the_top_level() {
    let nested = "mod p {
        pub use self::x::X;
        mod x { pub struct X(super::y::Y); }
        mod y { pub struct Y(crate::p::z::Z); }
        mod z { pub struct Z(Box<super::X>); }
    }";
    assert_eq!(circles_in(&[("lib.rs", nested)]), ["p::x -> p::y -> p::z -> p::x"]);
}

#[test]
fn a_parent_and_its_child_may_use_each_other_unless_the_parent_is_the_crate_root() {
    let pair =
        "pub struct Parent(child::Child); mod child { pub struct Child(Box<super::Parent>); }";
    assert_eq!(circles_in(&[("lib.rs", "mod p;"), ("p.rs", pair)]), [""; 0]);
    assert_eq!(circles_in(&[("lib.rs", pair)]), ["child -> crate -> child"]);
}
