//! The report as one page, with no script and nothing to fetch.
//!
//! Each prefix that has children has a treemap of its own, and the style sheet shows the one that the
//! URL's fragment names. So zooming is following a link, by mouse or keyboard, and Back undoes it.
//! Text from a key reaches the page only through [`Safe`], and never in an attribute.

use std::fmt::{self, Display, Formatter, Write};

use super::{
    BigKey, Report, Row, Totals,
    treemap::{Rect, divide},
};
use crate::cli::{
    name::shortened,
    units::{Keys, share},
};

/// In pixels at full size. The style sheet has the same ratio.
const CANVAS: Rect = Rect { left: 0.0, top: 0.0, width: 1200.0, height: 480.0 };
const HEADER_HEIGHT: f64 = 26.0;
/// A smaller tile does not show its children.
const MIN_GROUP_SIDE: f64 = 80.0;
const HUES: [u16; 8] = [215, 160, 35, 275, 350, 190, 90, 15];

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Keysweep memory report</title>"#;
const HELP: &str = "Area is memory, and the line under a tile is the share that never expires. \
    Click a group, or use Tab and Enter, to zoom in.";

struct Safe<T>(T);

impl<T: AsRef<str>> Display for Safe<T> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        self.0.as_ref().chars().try_for_each(|character| match character {
            '<' | '>' | '&' | '"' | '\'' => write!(out, "&#{};", u32::from(character)),
            _ => out.write_char(character),
        })
    }
}

/// A row, with what the page needs to link to it and colour it.
struct Place<'a> {
    row: &'a Row,
    id: String,
    hue: u16,
}

fn places<'a>(rows: &'a [Row], parent: Option<&Place<'_>>) -> Vec<Place<'a>> {
    let place = |(index, row)| Place {
        row,
        id: format!("{}-{index}", parent.map_or("map", |parent| &parent.id)),
        hue: parent.map_or(HUES[index % HUES.len()], |parent| parent.hue),
    };
    rows.iter().enumerate().map(place).collect()
}

impl<'a> Place<'a> {
    fn children(&self) -> Vec<Self> {
        places(&self.row.children, Some(self))
    }

    /// The id of its own map.
    fn zoom(&self) -> Option<&str> {
        (!self.row.children.is_empty()).then_some(&self.id)
    }
}

pub struct Html<'a>(pub &'a Report);

impl Display for Html<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let report @ Report { total, .. } = self.0;
        let [memory, _, keys, persistent] = total.cells(total);
        writeln!(out, "{HEAD}\n<style>\n{}</style>", include_str!("style.css"))?;
        writeln!(
            out,
            "<header><div><h1>Where the memory goes</h1><p>{}</p></div><dl>",
            Safe(report.scope())
        )?;
        for (name, value) in [("Memory", memory), ("Keys", keys), ("Never expires", persistent)] {
            writeln!(out, "<div><dt>{name}</dt><dd>{}</dd></div>", Safe(value))?;
        }
        writeln!(out, "</dl></header>\n<main>")?;
        if total.keys > 0 {
            let top = places(&report.prefixes, None);
            writeln!(out, "<div class=maps>")?;
            self.write_maps(out, "map", "", "All keys", &top)?;
            writeln!(out, "</div>")?;
            self.write_tables(out, &top)?;
        }
        writeln!(out, "</main>\n</html>")
    }
}

impl Html<'_> {
    /// The map of `tiles`, and those within them. `trail` is the links to the maps above.
    fn write_maps(
        &self,
        out: &mut Formatter<'_>,
        id: &str,
        trail: &str,
        label: &str,
        tiles: &[Place<'_>],
    ) -> fmt::Result {
        let label = Safe(label);
        writeln!(
            out,
            "<section id={id} tabindex=-1><nav>{trail}<bdi>{label}</bdi></nav><div class=map>"
        )?;
        for (place, mut rect) in lay_out(CANVAS, tiles) {
            if place.zoom().is_none() || rect.width.min(rect.height) < MIN_GROUP_SIDE {
                self.write_tile(out, place, rect, "tile", place.zoom())?;
                continue;
            }
            self.write_tile(out, place, rect.take_top(HEADER_HEIGHT), "group", place.zoom())?;
            for (child, rect) in lay_out(rect, &place.children()) {
                self.write_tile(out, child, rect, "tile", child.zoom().or(place.zoom()))?;
            }
        }
        writeln!(out, "<p class=help>{HELP}</p></div></section>")?;
        let trail = format!("{trail}<a href=#{id}><bdi>{label}</bdi></a> › ");
        let mut groups = tiles.iter().filter(|place| place.zoom().is_some());
        groups.try_for_each(|it| {
            self.write_maps(out, &it.id, &trail, &it.row.label(), &it.children())
        })
    }

    fn write_tile(
        &self,
        out: &mut Formatter<'_>,
        place: &Place<'_>,
        rect: Rect,
        class: &str,
        zoom: Option<&str>,
    ) -> fmt::Result {
        let (row @ Row { totals, .. }, hue) = (place.row, place.hue);
        let [memory, of_all, _, persistent] = totals.cells(&self.0.total).map(Safe);
        let [left, width] = [rect.left, rect.width].map(|it| 100.0 * it / CANVAS.width);
        let [top, height] = [rect.top, rect.height].map(|it| 100.0 * it / CANVAS.height);
        let lasting = 100.0 * share(totals.persistent_bytes, totals.bytes);
        let link = zoom.map_or("tabindex=0".to_owned(), |id| format!("href=#{id}"));
        let (title, keys) = (Safe(row.title()), Keys(totals.keys));
        writeln!(
            out,
            "<a class={class} {link} style=\"left:{left:.3}%;top:{top:.3}%;width:{width:.3}%;height:{height:.3}%;\
             --hue:{hue};--lasting:{lasting:.1}%\"><bdi>{title}</bdi> <span>{memory} · {keys}</span></a>\
             <p class=detail><bdi>{title}</bdi><span>{memory} · {of_all} of all · {keys} · {persistent} never expires</span></p>"
        )
    }

    fn write_tables(&self, out: &mut Formatter<'_>, top: &[Place<'_>]) -> fmt::Result {
        let Report { total, types, biggest, .. } = self.0;
        writeln!(out, "<div class=tables><div>")?;
        write_heading(out, "Prefixes", Totals::HEADINGS)?;
        self.write_prefixes(out, top, 0)?;
        writeln!(out, "</table></div><div>")?;
        write_heading(out, "Types", Totals::HEADINGS)?;
        for row in types {
            write_row(out, format_args!("<th scope=row>{}", row.name), row.totals.cells(total))?;
        }
        writeln!(out, "</table>")?;
        write_heading(out, "Biggest keys", BigKey::HEADINGS)?;
        for key in biggest {
            write_row(
                out,
                format_args!("<th scope=row><bdi>{}</bdi>", Safe(shortened(&key.name))),
                key.cells(),
            )?;
        }
        writeln!(out, "</table></div></div>")
    }

    fn write_prefixes(
        &self,
        out: &mut Formatter<'_>,
        places: &[Place<'_>],
        depth: usize,
    ) -> fmt::Result {
        for place @ Place { row, hue, .. } in places {
            let title = Safe(row.title());
            let head = format_args!(
                "<th scope=row class=prefix style=\"--depth:{depth};--hue:{hue}\"><bdi>{title}</bdi>"
            );
            write_row(out, head, row.totals.cells(&self.0.total))?;
            self.write_prefixes(out, &place.children(), depth + 1)?;
        }
        Ok(())
    }
}

fn lay_out<'a, 'b>(
    within: Rect,
    places: &'a [Place<'b>],
) -> impl Iterator<Item = (&'a Place<'b>, Rect)> {
    places.iter().zip(divide(within, places.iter().map(|place| place.row.totals.bytes)))
}

fn write_heading(out: &mut Formatter<'_>, title: &str, headings: [&str; 4]) -> fmt::Result {
    write!(out, "<table><thead><tr><th><h2>{title}</h2>")?;
    headings.iter().try_for_each(|heading| write!(out, "<th>{heading}"))?;
    writeln!(out, "<tbody>")
}

fn write_row(out: &mut Formatter<'_>, head: fmt::Arguments<'_>, cells: [String; 4]) -> fmt::Result {
    write!(out, "<tr>{head}")?;
    cells.iter().try_for_each(|cell| write!(out, "<td>{}", Safe(cell)))?;
    writeln!(out)
}
