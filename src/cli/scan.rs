//! `keysweep scan`.

use std::io::{self, IsTerminal, Write};

use super::{
    Failure, Result,
    meta::Meta,
    name::{Escaped, JsonKey, append_json},
    options::{ScanFormat, ScanOptions},
    page::{Action, Page},
    print,
    session::Session,
    tell,
    walk::Walk,
};

pub fn run(session: Session, options: &ScanOptions) -> Result {
    let format = match if options.nul { ScanFormat::Nul } else { options.format } {
        // Raw names could drive the terminal.
        ScanFormat::Nul if io::stdout().is_terminal() => ScanFormat::Plain,
        format => format,
    };
    let action =
        if options.meta || format == ScanFormat::Json { Action::Describe } else { Action::List };
    let walk =
        Walk { title: "Scanning", action, pattern: &options.pattern, options: &options.walk };
    let mut printer = Printer { format, buffer: Vec::new(), left_out: 0 };
    let (_, outcome) = walk.run(session, |page| printer.print(page));
    match (outcome, printer.left_out) {
        (outcome, 0) => outcome.map(drop),
        (Ok(_), count) => Err(Failure::NulInNames(count)),
        (Err(failure), count) => {
            tell(format_args!("keysweep: {}", Failure::NulInNames(count)));
            Err(failure)
        }
    }
}

struct Printer {
    format: ScanFormat,
    buffer: Vec<u8>,
    left_out: u64,
}

impl Printer {
    fn print(&mut self, page: &Page) -> Result {
        self.buffer.clear();
        for (index, name) in page.names().enumerate() {
            self.append(name, page.metas.get(index));
        }
        print(&self.buffer)
    }

    fn append(&mut self, name: &[u8], meta: Option<&Meta>) {
        let out = &mut self.buffer;
        match (self.format, meta) {
            (ScanFormat::Json, Some(meta)) => append_json(out, &JsonKey { name, meta }),
            // The reader would take it for two other keys, and perhaps delete those.
            (ScanFormat::Nul, _) if name.contains(&0) => self.left_out += 1,
            (ScanFormat::Nul, _) => {
                append_columns(out, meta);
                out.extend_from_slice(name);
                out.push(0);
            }
            _ => {
                append_columns(out, meta);
                Escaped(name).append_to(out);
                out.push(b'\n');
            }
        }
    }
}

fn append_columns(out: &mut Vec<u8>, meta: Option<&Meta>) {
    if let Some(Meta { key_type, length, size, ttl_millis }) = meta {
        let ttl = ttl_millis.map_or(-1, i128::from);
        let _ = write!(out, "{}\t{length}\t{size}\t{ttl}\t", key_type.name());
    }
}
