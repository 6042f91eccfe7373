//! The report for a terminal. Names come last on a line, so their width disturbs no column.

use std::fmt::{self, Display, Formatter};

use super::{BigKey, Report, Row, Totals};
use crate::cli::{name::shortened, units::Keys};

pub struct Text<'a>(pub &'a Report);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let report @ Report { total, .. } = self.0;
        let [memory, _, _, persistent] = total.cells(total);
        writeln!(out, "{}", report.scope())?;
        writeln!(
            out,
            "{memory} in {}. {persistent} of that memory never expires.",
            Keys(total.keys)
        )?;
        if total.keys == 0 {
            return Ok(());
        }
        write_heading(out, Totals::HEADINGS, "Prefix")?;
        for row in &report.prefixes {
            write_line(out, row.totals.cells(total), row.title())?;
            write_branches(out, row, "", total)?;
        }
        write_heading(out, Totals::HEADINGS, "Type")?;
        report
            .types
            .iter()
            .try_for_each(|row| write_line(out, row.totals.cells(total), row.name))?;
        if !report.biggest.is_empty() {
            write_heading(out, BigKey::HEADINGS, "Biggest keys")?;
        }
        report.biggest.iter().try_for_each(|key| write_line(out, key.cells(), shortened(&key.name)))
    }
}

fn write_branches(
    out: &mut Formatter<'_>,
    parent: &Row,
    indent: &str,
    total: &Totals,
) -> fmt::Result {
    for (index, row) in parent.children.iter().enumerate() {
        let (fork, stem) =
            if index + 1 == parent.children.len() { ("└ ", "  ") } else { ("├ ", "│ ") };
        write_line(out, row.totals.cells(total), format_args!("{indent}{fork}{}", row.title()))?;
        write_branches(out, row, &format!("{indent}{stem}"), total)?;
    }
    Ok(())
}

fn write_heading(out: &mut Formatter<'_>, cells: [&str; 4], name: &str) -> fmt::Result {
    writeln!(out)?;
    write_line(out, cells, name)
}

fn write_line(
    out: &mut Formatter<'_>,
    cells: [impl Display; 4],
    name: impl Display,
) -> fmt::Result {
    let [first, second, third, fourth] = cells;
    writeln!(out, "{first:>10} {second:>7} {third:>13} {fourth:>10}  {name}")
}
