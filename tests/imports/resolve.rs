//! Follows each path that a module mentions, through re-exports, to the file that defines it.

use std::collections::{BTreeMap, BTreeSet};

use crate::modules::{self, Binding, Meaning, Modules, Namespace, Path, Reader};

/// For each importer, what it imports from, and the names.
pub type Graph = BTreeMap<String, BTreeMap<String, BTreeSet<String>>>;

#[derive(Default)]
pub struct Imports {
    /// From files to files, without the edges between a module and its own children.
    pub files: Graph,
    /// From files to top-level modules, be it only for a name that the module re-exports.
    pub top_level: Graph,
    /// The top-level module that each file is part of.
    pub owners: BTreeMap<String, String>,
}

impl Imports {
    pub fn read(read: Reader) -> Self {
        let modules = modules::parse(read);
        let mut resolver = Resolver { modules: &modules, open: Vec::new() };
        let mut imports = Self::default();
        for (from, module) in &modules {
            if let Some(owner) = from.first() {
                imports.owners.insert(module.file.clone(), owner.clone());
            }
            for path in &module.mentions {
                let name = &path[path.len() - 1];
                for (to, name) in resolver.definitions(from, path) {
                    let file = &modules[to].file;
                    if !closely_related(&module.file, file) {
                        add(&mut imports.files, &module.file, file, name);
                    }
                    if let Some(owner) = to.first() {
                        add(&mut imports.top_level, &module.file, owner, name);
                    }
                }
                if let Some([owner, ..]) = resolver.last_module(from, path).map(Vec::as_slice) {
                    add(&mut imports.top_level, &module.file, owner, name);
                }
            }
        }
        imports
    }
}

fn add(graph: &mut Graph, from: &str, to: &str, name: &str) {
    let edges = graph.entry(from.into()).or_default();
    edges.entry(to.into()).or_default().insert(name.into());
}

/// Whether the files are one, or a parent module and its child.
fn closely_related(one: &str, other: &str) -> bool {
    let folder = |file: &str| match file {
        "src/lib.rs" => "src/".to_owned(),
        _ => file.replace("/mod.rs", "/").replace(".rs", "/"),
    };
    let (one, other) = (folder(one), folder(other));
    let within = |inner: &str, outer: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.matches('/').count() <= 1)
    };
    within(&one, &other) || within(&other, &one)
}

pub fn list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    Vec::from_iter(names.into_iter().map(String::as_str)).join(", ")
}

#[derive(Clone, Copy)]
enum Target<'a> {
    Module(&'a Path),
    /// The module that defines it, and its name there.
    Item(&'a Path, &'a str),
    OtherCrate,
}

struct Resolver<'a> {
    modules: &'a Modules,
    /// The bindings that are being followed. Globs may lead back to themselves.
    open: Vec<&'a Binding>,
}

impl<'a> Resolver<'a> {
    fn definitions(&mut self, from: &'a Path, path: &'a [String]) -> Vec<(&'a Path, &'a str)> {
        let targets = [Namespace::Types, Namespace::Values].map(|n| self.path(from, path, n));
        if let [None, None] = targets {
            // A macro may have defined the name, out of sight.
            let module = self.last_module(from, path);
            return Vec::from_iter(module.map(|module| (module, &*path[path.len() - 1])));
        }
        let items = targets.into_iter().filter_map(|target| match target? {
            Target::Item(module, name) => Some((module, name)),
            _ => None,
        });
        items.collect()
    }

    /// The module that the path takes a name from, before re-exports are followed.
    fn last_module(&mut self, from: &'a Path, path: &[String]) -> Option<&'a Path> {
        (1..path.len()).rev().find_map(|end| self.module(from, &path[..end]))
    }

    fn module(&mut self, from: &'a Path, path: &[String]) -> Option<&'a Path> {
        match self.path(from, path, Namespace::Types)? {
            Target::Module(module) => Some(module),
            _ => None,
        }
    }

    fn path(&mut self, from: &'a Path, path: &[String], last: Namespace) -> Option<Target<'a>> {
        let mut at = from;
        for (index, segment) in path.iter().enumerate() {
            let namespace = if index + 1 == path.len() { last } else { Namespace::Types };
            let target = match segment.as_str() {
                "self" => Some(Target::Module(at)),
                "crate" => self.at(&[]),
                "super" => self.at(at.split_last()?.1),
                name => self.name(at, name, namespace, from),
            };
            match target {
                Some(Target::Module(module)) => at = module,
                None if index == 0 => return Some(Target::OtherCrate),
                _ => return target,
            }
        }
        Some(Target::Module(at))
    }

    fn at(&self, path: &[String]) -> Option<Target<'a>> {
        Some(Target::Module(self.modules.get_key_value(path)?.0))
    }

    /// What `name` means in `module`, as `viewer` sees it. A glob is hidden by any other binding.
    fn name(
        &mut self,
        module: &'a Path,
        name: &str,
        namespace: Namespace,
        viewer: &Path,
    ) -> Option<Target<'a>> {
        let bindings = &self.modules[module].bindings;
        let named = |name| bindings.iter().filter(move |binding| binding.name == name);
        named(name).chain(named("*")).find_map(|binding| {
            let visible = binding.public || viewer.starts_with(module);
            if !visible || self.open.iter().any(|open| std::ptr::eq(*open, binding)) {
                return None;
            }
            self.open.push(binding);
            let target = match &binding.meaning {
                Meaning::Child if namespace == Namespace::Types => {
                    self.at(&[module, &[name.to_owned()][..]].concat())
                }
                Meaning::Item(own) if *own == namespace => {
                    Some(Target::Item(module, &binding.name))
                }
                Meaning::Child | Meaning::Item(_) => None,
                Meaning::Use(path) => self.path(module, path, namespace),
                Meaning::Glob(path) => self
                    .module(module, path)
                    .and_then(|source| self.name(source, name, namespace, module)),
            };
            self.open.pop();
            target
        })
    }
}
