//! The tree of prefixes as it is shown: biggest first, with no row that says nothing new.

use std::cmp::Reverse;

use serde::Serialize;

use super::{totals::Totals, tree::Node};
use crate::cli::{
    name::Escaped,
    units::{count, share},
};

#[derive(Serialize)]
pub struct Row {
    /// From the start of the name, escaped.
    pub prefix: String,
    /// How many bytes of that are its parent's.
    #[serde(skip)]
    inherited: usize,
    /// Set on a row that sums up this many small ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    others: Option<u64>,
    #[serde(flatten)]
    pub totals: Totals,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub children: Vec<Self>,
}

impl Row {
    /// The whole prefix, for people.
    pub fn title(&self) -> String {
        self.describe(&self.prefix)
    }

    /// What it adds to its parent, for people.
    pub fn label(&self) -> String {
        self.describe(&self.prefix[self.inherited..])
    }

    fn describe(&self, text: &str) -> String {
        match self.others {
            Some(others) => format!("{text}… ({} more)", count(others)),
            None if text.is_empty() => "(empty)".to_owned(),
            None => text.to_owned(),
        }
    }
}

/// The top rows. Siblings with less than `min_share` of both the bytes and the keys share a row.
pub fn of(root: &Node, min_share: f64) -> Vec<Row> {
    let is_small = |node: &Node| {
        share(node.totals.bytes, root.totals.bytes) < min_share
            && share(node.totals.keys, root.totals.keys) < min_share
    };
    children(root, "", &is_small)
}

fn children(parent: &Node, prefix: &str, is_small: &impl Fn(&Node) -> bool) -> Vec<Row> {
    let (mut small, mut shown): (Vec<_>, Vec<_>) =
        parent.children.iter().partition(|child| is_small(child));
    if small.len() == 1 {
        shown.append(&mut small);
    }
    shown.sort_by_key(|child| Reverse(child.totals.bytes));
    let mut rows: Vec<Row> = shown.into_iter().map(|child| row(child, prefix, is_small)).collect();
    if !small.is_empty() {
        let (mut totals, others) = (Totals::default(), Some(small.len() as u64));
        small.iter().for_each(|child| totals += child.totals);
        rows.push(Row {
            prefix: prefix.to_owned(),
            inherited: prefix.len(),
            others,
            totals,
            children: Vec::new(),
        });
    }
    rows
}

/// A chain of only children is one row.
fn row(mut node: &Node, inherited: &str, is_small: &impl Fn(&Node) -> bool) -> Row {
    let mut prefix = inherited.to_owned() + &text_of(node);
    while let [only] = &node.children[..] {
        node = only;
        prefix += &text_of(node);
    }
    let mut children = children(node, &prefix, is_small);
    if children.len() < 2 {
        children.clear();
        prefix.extend(node.separator.map(|_| '…'));
    }
    Row { prefix, inherited: inherited.len(), others: None, totals: node.totals, children }
}

fn text_of(node: &Node) -> String {
    format!(
        "{}{}",
        Escaped(node.word.as_deref().unwrap_or(b"*")),
        Escaped(node.separator.as_slice())
    )
}
