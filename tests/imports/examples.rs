//! The checks themselves, on small crates in memory.

use crate::{circles, layers, resolve::Imports};

/// Each file is its path under `src`, and its text.
fn imports(files: &[(&str, &str)]) -> Imports {
    Imports::read(&|path| {
        let (_, text) = files.iter().find(|(name, _)| path == format!("src/{name}"))?;
        Some(text.to_string())
    })
}

/// A crate in which `b` imports from `a`. Whether there is a circle is up to the rest of `a`.
fn circles_with(rest_of_a: &str) -> Vec<String> {
    circles::find(&imports(&[
        ("lib.rs", "mod m;"),
        ("m/mod.rs", "mod a; mod b; mod prelude; pub use b::{B, B as Alias};"),
        ("m/a.rs", &format!("pub struct A; {rest_of_a}")),
        (
            "m/b.rs",
            "use super::a::A;
             pub struct B(A);
             pub const LIMIT: u8 = 1;
             pub fn make() {}
             fn private() {}
             bitflags! { pub struct Flags: u8 {} }",
        ),
        ("m/prelude.rs", "pub use super::{b::*, prelude::*};"),
    ]))
}

#[track_caller]
fn assert_imports_from_b(name: &str, rest_of_a: &str) {
    let expected = format!(
        "A circle of 2 files:\n  src/m/a.rs -> src/m/b.rs: {name}\n  src/m/b.rs -> src/m/a.rs: A\n"
    );
    assert_eq!(circles_with(rest_of_a), [expected], "{rest_of_a}");
}

#[track_caller]
fn assert_no_circle(rest_of_a: &str) {
    assert_eq!(circles_with(rest_of_a), [""; 0], "{rest_of_a}");
}

#[test]
fn a_circle_is_found_however_the_path_is_written() {
    assert_imports_from_b("B, make", "use super::b::{B, make as build};");
    assert_imports_from_b("B", "fn f(_: Vec<crate::m::b::B>) {}");
    assert_imports_from_b("B", "fn f() { use super::b::B; }");
    assert_imports_from_b("B", "mod inner { use super::super::b::B; }");
    assert_imports_from_b("make", "use super::b::{self}; fn f() { b::make() }");
    assert_imports_from_b("unseen", "use super::b::unseen;");
}

#[test]
fn a_circle_is_found_among_tokens() {
    assert_imports_from_b("B", "fn f() { vec![(1, super::b::B::new())]; }");
    assert_imports_from_b("LIMIT", "fn f() { assert!(matches!(1, 0..super::b::LIMIT)); }");
    assert_imports_from_b("make", "macro_rules! m { () => { $crate::m::b::make() } }");
    assert_imports_from_b("make", "struct S { #[arg(value_parser = super::b::make)] n: u8 }");
}

#[test]
fn a_re_export_hides_no_circle() {
    assert_imports_from_b("B", "use super::B;");
    assert_imports_from_b("B", "use crate::m::Alias;");
    assert_imports_from_b("B", "use super::*; fn f(_: Alias) {}");
    assert_imports_from_b("Flags", "use super::prelude::*; fn f(_: Flags) {}");
    assert_imports_from_b("make", "use super::prelude::*; fn f() { let make = make(); }");
    assert_imports_from_b("make", "use super::prelude::*; fn f(make: u8) {} fn g() { make() }");
    assert_imports_from_b("LIMIT", "use super::prelude::*; fn f() { let LIMIT = 1 else {}; }");
    assert_imports_from_b("LIMIT", r#"use super::prelude::*; fn f() { panic!("{LIMIT:2}") }"#);
}

#[test]
fn a_glob_imports_only_what_is_used() {
    assert_no_circle("use super::prelude::*;");
    assert_no_circle("use super::prelude::*; struct B; fn f(_: B) {}");
    assert_no_circle("use super::prelude::*; use other::B; fn f(_: B) {}");
    assert_no_circle("use super::prelude::*; fn f(make: u8) -> u8 { make }");
    assert_no_circle("use super::prelude::*; fn f() { dbg!(x.make(), S { make: 1 }); }");
    assert_no_circle("use super::prelude::*; use other::*; fn f() { private() }");
}

#[test]
fn only_code_that_is_just_for_tests_is_left_out() {
    assert_no_circle("#[cfg(test)] use super::B;");
    assert_no_circle("#[cfg(test)] mod tests;");
    assert_no_circle("#[cfg(all(test, unix))] mod tests { use crate::m::B; }");
    assert_no_circle("impl A { #[cfg(test)] fn f(_: super::B) {} }");
    assert_imports_from_b("B", "#[cfg(not(test))] use super::B;");
    assert_imports_from_b("B", r#"#[cfg(any(test, feature = "fuzz"))] use super::B;"#);
}

#[test]
fn a_module_and_its_children_may_import_each_other_but_not_its_grandchildren() {
    let with = |grandchild| {
        circles::find(&imports(&[
            ("lib.rs", "mod m;"),
            ("m.rs", "mod a; pub struct M(a::A, a::Deep);"),
            ("m/a/mod.rs", "mod deep; pub use deep::Deep; pub struct A(super::M);"),
            ("m/a/deep.rs", grandchild),
        ]))
    };
    assert_eq!(with("pub struct Deep(super::A);"), [""; 0]);
    assert_eq!(
        with("pub struct Deep(crate::m::M);"),
        [
            "A circle of 2 files:\n  src/m.rs -> src/m/a/deep.rs: Deep\n  src/m/a/deep.rs -> src/m.rs: M\n"
        ]
    );
}

#[test]
fn each_circle_is_shown_without_the_files_that_only_lead_to_it() {
    let imports = imports(&[
        ("lib.rs", "mod a; mod ab; mod c; mod d; mod e; mod f;"),
        ("a.rs", "pub struct A(crate::ab::B);"),
        ("ab.rs", "pub struct B(crate::c::C);"),
        ("c.rs", "pub struct C(crate::a::A, crate::d::D);"),
        ("d.rs", "pub struct D(crate::e::E);"),
        ("e.rs", "pub struct E(crate::f::F);"),
        ("f.rs", "pub struct F(crate::e::E);"),
    ]);
    let expected = [
        "A circle of 3 files:\n  src/a.rs -> src/ab.rs: B\n  src/ab.rs -> src/c.rs: C\n  src/c.rs -> src/a.rs: A\n",
        "A circle of 2 files:\n  src/e.rs -> src/f.rs: F\n  src/f.rs -> src/e.rs: E\n",
    ];
    assert_eq!(circles::find(&imports), expected);
}

#[test]
fn a_module_imports_from_its_own_row_and_earlier_ones() {
    let imports = imports(&[
        ("lib.rs", "mod a; mod b; mod c; #[cfg(test)] mod testing;"),
        ("a.rs", "pub struct A;"),
        ("b.rs", "pub use crate::a::A;"),
        ("c/mod.rs", "mod inner;"),
        ("c/inner.rs", "use crate::b::A;"),
    ]);
    let faults = |rows: &[&str]| {
        let rows: String = rows.iter().map(|row| format!("| {row} | Not `z` |\n")).collect();
        let page = format!("# Title\n\n| Module | Job |\n|---|---|\n{rows}\n| `other` |\n");
        layers::check(&imports, &page)
    };
    assert_eq!(faults(&["`a`", "`b`", "`c`"]), [""; 0]);
    assert_eq!(faults(&["`b`, `a`", "`c::inner`"]), [""; 0]);
    assert_eq!(faults(&["`b`", "`a`", "`c`"]), ["src/b.rs imports from `a`, in a later row: A"]);
    assert_eq!(
        faults(&["`a`", "`c`", "`b`"]),
        ["src/c/inner.rs imports from `b`, in a later row: A"]
    );
    assert_eq!(
        faults(&["`a`", "`b`", "`gone`"]),
        ["`c` is not in the table", "`gone` is in the table, but is not a module"]
    );
}
