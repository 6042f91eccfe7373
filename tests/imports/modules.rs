//! Parses a crate into its modules: the names that each one has, and the paths that it mentions.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::{
    Attribute, Ident, UseTree, Visibility,
    visit::{self, Visit},
};

/// The segments of a path, such as `["super", "Client"]`.
pub type Path = Vec<String>;

/// Each module by its path from the crate's root, whose own path is empty.
pub type Modules = BTreeMap<Path, Module>;

/// Gives the text of a file such as `src/lib.rs`, if there is one.
pub type Reader<'a> = &'a dyn Fn(&str) -> Option<String>;

/// A module and a function may have the same name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Namespace {
    Types,
    Values,
}

pub enum Meaning {
    Child,
    Item(Namespace),
    Use(Path),
    Glob(Path),
}

pub struct Binding {
    pub name: String,
    pub meaning: Meaning,
    pub public: bool,
}

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// A `use` in a block counts for the whole module. Other items in blocks are left out.
    pub bindings: Vec<Binding>,
    pub mentions: BTreeSet<Path>,
}

pub fn parse(read: Reader) -> Modules {
    let mut parser = Parser {
        read,
        modules: Modules::new(),
        current: Path::new(),
        variables: Vec::new(),
        open_blocks: 0,
    };
    parser.file(&["src/lib.rs".into()]);
    parser.modules
}

struct Parser<'a> {
    read: Reader<'a>,
    modules: Modules,
    current: Path,
    /// Those in scope, which hide functions of the same name.
    variables: Vec<String>,
    open_blocks: usize,
}

impl Parser<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn file(&mut self, candidates: &[String]) {
        let (file, text) = candidates
            .iter()
            .find_map(|file| Some((file, (self.read)(file)?)))
            .unwrap_or_else(|| panic!("cannot read {}", candidates.join(" or ")));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        self.module().file.clone_from(file);
        if !only_for_tests(&syntax.attrs) {
            self.visit_file(&syntax);
        }
    }

    fn bind(&mut self, name: impl ToString, meaning: Meaning, public: bool) {
        self.module().bindings.push(Binding { name: name.to_string(), meaning, public });
    }

    fn define(&mut self, name: &Ident, namespace: Namespace, public: bool) {
        if self.open_blocks == 0 {
            self.bind(name, Meaning::Item(namespace), public);
        }
    }

    fn mention(&mut self, path: Path) {
        if !matches!(&path[..], [name] if self.variables.contains(name)) {
            self.module().mentions.insert(path);
        }
    }

    fn use_tree(&mut self, tree: &UseTree, mut path: Path, public: bool) {
        let (last, rename) = match tree {
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
            UseTree::Glob(_) => return self.bind("*", Meaning::Glob(path), public),
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.use_tree(&step.tree, path, public);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.use_tree(tree, path.clone(), public);
                }
                return;
            }
        };
        if last != "self" {
            path.push(last.to_string());
        }
        let name = rename.unwrap_or_else(|| path[path.len() - 1].clone());
        self.mention(path.clone());
        self.bind(name, Meaning::Use(path), public);
    }

    /// Finds the paths among the arguments of a macro or an attribute, whose grammar is unknown.
    fn tokens(&mut self, stream: TokenStream) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let mut rest = &tokens[..];
        while let [first, after @ ..] = rest {
            rest = after;
            match (first, after) {
                (TokenTree::Group(group), _) => self.tokens(group.stream()),
                // A range, as opposed to the field or method of the next arm.
                (_, [second, after @ ..]) if is(first, '.') && is(second, '.') => rest = after,
                (_, [TokenTree::Ident(name), after @ ..])
                    if is(first, '.') || is(first, '$') && name != "crate" =>
                {
                    rest = after;
                }
                (TokenTree::Ident(_), [TokenTree::Punct(colon), ..])
                    if colon.as_char() == ':' && colon.spacing() == Spacing::Alone => {}
                (TokenTree::Ident(name), _) => {
                    let mut path = vec![name.to_string()];
                    while let [one, two, TokenTree::Ident(name), after @ ..] = rest
                        && is(one, ':')
                        && is(two, ':')
                    {
                        path.push(name.to_string());
                        rest = after;
                    }
                    self.mention(path);
                }
                // A format string names what it captures.
                (TokenTree::Literal(text), _) => {
                    for piece in text.to_string().split('{').skip(1) {
                        self.mention(piece.split([':', '}']).take(1).map(String::from).collect());
                    }
                }
                _ => {}
            }
        }
    }

    /// Finds what a call such as `bitflags! { pub struct Flags .. }` declares.
    fn declared_by_macro(&mut self, stream: TokenStream) {
        let tokens: Vec<_> = stream.into_iter().collect();
        for pair in tokens.windows(2) {
            if let [TokenTree::Ident(keyword), TokenTree::Ident(name)] = pair {
                match &*keyword.to_string() {
                    "enum" | "struct" | "type" => self.define(name, Namespace::Types, true),
                    "const" | "fn" | "static" => self.define(name, Namespace::Values, true),
                    _ => {}
                }
            }
        }
    }

    fn scoped(&mut self, visit: impl FnOnce(&mut Self)) {
        let outer = self.variables.len();
        visit(self);
        self.variables.truncate(outer);
    }
}

/// Visits these kinds of node unless they are only for tests, and notes the name that each defines.
macro_rules! unless_for_tests {
    ($($visit:ident($node:ident) $(defines $($name:ident).+ in $namespace:ident)?,)*) => {$(
        fn $visit(&mut self, node: &syn::$node) {
            if !only_for_tests(&node.attrs) {
                $(self.define(&node.$($name).+, Namespace::$namespace, is_public(&node.vis));)?
                self.scoped(|parser| visit::$visit(parser, node));
            }
        }
    )*};
}

impl Visit<'_> for Parser<'_> {
    unless_for_tests! {
        visit_item_const(ItemConst) defines ident in Values,
        visit_item_enum(ItemEnum) defines ident in Types,
        visit_item_fn(ItemFn) defines sig.ident in Values,
        visit_item_static(ItemStatic) defines ident in Values,
        visit_item_struct(ItemStruct) defines ident in Types,
        visit_item_trait(ItemTrait) defines ident in Types,
        visit_item_type(ItemType) defines ident in Types,
        visit_item_union(ItemUnion) defines ident in Types,
        visit_item_impl(ItemImpl),
        visit_impl_item_const(ImplItemConst),
        visit_impl_item_fn(ImplItemFn),
        visit_trait_item_fn(TraitItemFn),
        visit_field(Field),
        visit_field_value(FieldValue),
        visit_variant(Variant),
        visit_arm(Arm),
        visit_stmt_macro(StmtMacro),
        visit_expr_block(ExprBlock),
        visit_expr_call(ExprCall),
        visit_expr_closure(ExprClosure),
        visit_expr_if(ExprIf),
        visit_expr_method_call(ExprMethodCall),
    }

    fn visit_item_mod(&mut self, node: &syn::ItemMod) {
        if only_for_tests(&node.attrs) {
            return;
        }
        self.bind(&node.ident, Meaning::Child, is_public(&node.vis));
        let file = self.module().file.clone();
        self.current.push(node.ident.to_string());
        if node.content.is_some() {
            self.module().file = file;
            visit::visit_item_mod(self, node);
        } else {
            let stem = format!("src/{}", self.current.join("/"));
            self.file(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]);
        }
        self.current.pop();
    }

    fn visit_item_use(&mut self, node: &syn::ItemUse) {
        if !only_for_tests(&node.attrs) {
            self.use_tree(&node.tree, Path::new(), is_public(&node.vis));
        }
    }

    fn visit_item_macro(&mut self, node: &syn::ItemMacro) {
        if only_for_tests(&node.attrs) {
            return;
        }
        match &node.ident {
            Some(name) => self.define(name, Namespace::Values, false),
            None => self.declared_by_macro(node.mac.tokens.clone()),
        }
        self.visit_macro(&node.mac);
    }

    fn visit_macro(&mut self, node: &syn::Macro) {
        self.visit_path(&node.path);
        self.tokens(node.tokens.clone());
    }

    fn visit_attribute(&mut self, node: &Attribute) {
        if let syn::Meta::List(list) = &node.meta {
            self.tokens(list.tokens.clone());
        }
    }

    fn visit_path(&mut self, node: &syn::Path) {
        if node.leading_colon.is_none() {
            self.mention(node.segments.iter().map(|s| s.ident.to_string()).collect());
        }
        visit::visit_path(self, node);
    }

    fn visit_block(&mut self, node: &syn::Block) {
        self.open_blocks += 1;
        self.scoped(|parser| visit::visit_block(parser, node));
        self.open_blocks -= 1;
    }

    // The value comes first: in `let slot = slot(key)`, the variable does not yet hide the function.
    fn visit_local(&mut self, node: &syn::Local) {
        if !only_for_tests(&node.attrs) {
            node.init.iter().for_each(|value| self.visit_local_init(value));
            self.visit_pat(&node.pat);
        }
    }

    fn visit_expr_let(&mut self, node: &syn::ExprLet) {
        self.visit_expr(&node.expr);
        self.visit_pat(&node.pat);
    }

    fn visit_pat_ident(&mut self, node: &syn::PatIdent) {
        let name = node.ident.to_string();
        if name.starts_with(char::is_uppercase) {
            self.mention(vec![name]);
        } else {
            self.variables.push(name);
        }
        visit::visit_pat_ident(self, node);
    }
}

fn is(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

fn is_public(visibility: &Visibility) -> bool {
    !matches!(visibility, Visibility::Inherited)
}

/// Code under `cfg(any(test, ..))` is in other builds too, so it counts.
fn only_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        let syn::Meta::List(list) = &attribute.meta else {
            return false;
        };
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}
