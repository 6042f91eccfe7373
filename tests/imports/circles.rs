//! Finds the groups of files in which each one leads to every other.

use std::collections::{BTreeMap, BTreeSet};

use crate::resolve::{Graph, Imports, list};

/// Describes each group by its edges and the names that they import.
pub fn find(imports: &Imports) -> Vec<String> {
    let graph = &imports.files;
    let reach: BTreeMap<_, _> = graph.keys().map(|file| (file, reachable(graph, file))).collect();
    let leads = |from, to| reach.get(from).is_some_and(|files| files.contains(to));
    let groups: BTreeSet<Vec<_>> = reach
        .iter()
        .map(|(&file, files)| files.iter().copied().filter(|&other| leads(other, file)).collect())
        .collect();
    let groups = groups.iter().filter(|group| !group.is_empty());
    groups.map(|group| describe(graph, group)).collect()
}

fn reachable<'a>(graph: &'a Graph, start: &'a String) -> BTreeSet<&'a String> {
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(file) = pending.pop() {
        let next = graph.get(file).into_iter().flat_map(BTreeMap::keys);
        pending.extend(next.filter(|&file| seen.insert(file)));
    }
    seen
}

fn describe(graph: &Graph, group: &[&String]) -> String {
    let mut text = format!("A circle of {} files:\n", group.len());
    for &from in group {
        for (to, names) in graph[from].iter().filter(|(to, _)| group.contains(to)) {
            text += &format!("  {from} -> {to}: {}\n", list(names));
        }
    }
    text
}
