//! The shape of the source: files import each other in no circle, and top-level modules import in
//! the order of the table in docs/architecture.md. Code under `#[cfg(test)]` is left out.

mod circles;
mod examples;
mod layers;
mod modules;
mod resolve;

use std::{fs, path::Path};

use resolve::Imports;

fn read(path: &str) -> Option<String> {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).ok()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles = circles::find(&Imports::read(&read));
    assert!(
        circles.is_empty(),
        "Move what both sides need into a file of its own.\n\n{}",
        circles.join("\n")
    );
}

#[test]
fn modules_import_in_the_documented_order() {
    let page = read("docs/architecture.md").unwrap();
    let faults = layers::check(&Imports::read(&read), &page);
    assert!(
        faults.is_empty(),
        "The source does not match the table in docs/architecture.md.\n\n{}",
        faults.join("\n")
    );
}
