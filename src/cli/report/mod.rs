//! `keysweep report`: where the memory goes.

mod biggest;
mod fold;
mod html;
mod rows;
mod text;
mod totals;
mod tree;
mod treemap;

use std::{cmp::Reverse, os::unix::ffi::OsStrExt};

use serde::Serialize;

use super::{
    Failure, Result,
    meta::Meta,
    name::{Escaped, append_json},
    options::{ReportFormat, ReportOptions},
    page::Action,
    print,
    session::Session,
    walk::Walk,
};
use crate::{cursor::Cursor, value::Type};
use biggest::{BigKey, Biggest};
use rows::Row;
use totals::Totals;
use tree::Tree;

/// Its fields are those of the JSON. All its text but the names of keys is escaped already.
#[derive(Serialize)]
struct Report {
    server: String,
    pattern: String,
    /// As SCAN takes them.
    filters: String,
    /// Whether the scan ran from the first key to the last.
    complete: bool,
    total: Totals,
    types: Vec<TypeRow>,
    prefixes: Vec<Row>,
    biggest: Vec<BigKey>,
}

#[derive(Serialize)]
struct TypeRow {
    #[serde(rename = "type")]
    name: &'static str,
    #[serde(flatten)]
    totals: Totals,
}

impl Report {
    /// Which keys it covers, for people.
    fn scope(&self) -> String {
        let Self { server, pattern, filters, .. } = self;
        let keys =
            if pattern == "*" { "Keys".to_owned() } else { format!("Keys like '{pattern}'") };
        let filters = if filters.is_empty() { String::new() } else { format!(" with {filters}") };
        let warning = if self.complete { "" } else { " This covers only a part of the scan." };
        format!("{keys}{filters} in {server}.{warning}")
    }
}

pub fn run(session: Session, options: &ReportOptions) -> Result {
    let walk = Walk {
        title: "Scanning",
        action: Action::Describe,
        pattern: &options.pattern,
        options: &options.walk,
    };
    let (mut tree, mut biggest) =
        (Tree::new(options.separators.as_bytes()), Biggest::new(options.top.into()));
    let mut types = Vec::new();
    let (tally, outcome) = walk.run(session, |page| {
        for (name, meta) in page.names().zip(&page.metas) {
            tree.add(name, Totals::of(meta));
            biggest.offer(name, meta);
            add_to_type(&mut types, meta);
        }
        Ok(())
    });
    // Whatever lies before a cursor that is printed has been reported.
    if outcome.as_ref().is_err_and(|failure| !matches!(failure, Failure::Unfinished { .. })) {
        return outcome.map(drop);
    }
    types.sort_by_key(|(key_type, totals)| (Reverse(totals.bytes), key_type.name()));
    let report = Report {
        server: tally.place,
        pattern: Escaped(options.pattern.as_bytes()).to_string(),
        filters: options.walk.filters().join(" "),
        complete: outcome.is_ok() && options.walk.cursor == Cursor::ZERO,
        total: tree.root().totals,
        types: types
            .into_iter()
            .map(|(key_type, totals)| TypeRow { name: key_type.name(), totals })
            .collect(),
        prefixes: rows::of(tree.root(), options.min_share / 100.0),
        biggest: biggest.into_sorted(),
    };
    outcome.and(print(&render(&report, options.format)))
}

fn add_to_type(types: &mut Vec<(Type, Totals)>, meta: &Meta) {
    match types.iter_mut().find(|(key_type, _)| *key_type == meta.key_type) {
        Some((_, totals)) => *totals += Totals::of(meta),
        None => types.push((meta.key_type, Totals::of(meta))),
    }
}

fn render(report: &Report, format: ReportFormat) -> Vec<u8> {
    match format {
        ReportFormat::Text => text::Text(report).to_string().into_bytes(),
        ReportFormat::Html => html::Html(report).to_string().into_bytes(),
        ReportFormat::Json => {
            let mut json = Vec::new();
            append_json(&mut json, report);
            json
        }
    }
}
