//! Compares the imports between top-level modules with the first table of a page.

use std::collections::{BTreeMap, BTreeSet};

use crate::resolve::{Imports, list};

/// A module may import from its own row and from earlier ones. Returns a line for each fault.
pub fn check(imports: &Imports, page: &str) -> Vec<String> {
    let rows = rows(page);
    let listed: BTreeSet<_> = rows.keys().copied().collect();
    let modules: BTreeSet<_> = imports.owners.values().map(String::as_str).collect();
    let mut faults = Vec::new();
    for module in modules.difference(&listed) {
        faults.push(format!("`{module}` is not in the table"));
    }
    for module in listed.difference(&modules) {
        faults.push(format!("`{module}` is in the table, but is not a module"));
    }
    for (file, owner) in &imports.owners {
        for (source, names) in imports.top_level.get(file).into_iter().flatten() {
            if let (Some(own_row), Some(row)) = (rows.get(&**owner), rows.get(&**source))
                && row > own_row
            {
                let names = list(names);
                faults.push(format!("{file} imports from `{source}`, in a later row: {names}"));
            }
        }
    }
    faults
}

/// The row of each name that is in backquotes in the first column. A row for a part of a module,
/// such as `command::spec`, stands for the module.
fn rows(page: &str) -> BTreeMap<&str, usize> {
    let lines = page.lines().skip_while(|line| !line.starts_with('|'));
    let cells = lines.map_while(|line| line.strip_prefix('|')?.split('|').next());
    let mut rows = BTreeMap::new();
    for (row, cell) in cells.enumerate() {
        for name in cell.split('`').skip(1).step_by(2) {
            rows.insert(name.split_once("::").map_or(name, |(module, _)| module), row);
        }
    }
    rows
}
