//! Configuration files, in redis.conf's syntax.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use super::{
    ConfigError,
    directive::{Directive, Origin},
    parse,
};
use crate::{glob::Glob, resp::split_words};

const MAX_INCLUDE_DEPTH: usize = 16;

pub fn read(path: &Path) -> Result<Vec<Directive>, ConfigError> {
    let mut directives = Vec::new();
    read_into(&mut directives, path, 0)?;
    Ok(directives)
}

fn read_into(
    directives: &mut Vec<Directive>,
    path: &Path,
    depth: usize,
) -> Result<(), ConfigError> {
    let text = text_of(path)?;
    for (index, line) in lines(&text).map(<[u8]>::trim_ascii).enumerate() {
        if line.is_empty() || line.starts_with(b"#") {
            continue;
        }
        let origin = Origin::Line(path.to_owned(), index + 1);
        let mut values = split_words(line).ok_or_else(|| origin.error("unbalanced quotes"))?;
        let name = values.remove(0);
        if !name.eq_ignore_ascii_case(b"include") {
            directives.push(Directive { origin, name, values });
        } else if depth == MAX_INCLUDE_DEPTH {
            return Err(origin.error("'include' nests too deeply; does a file include itself?"));
        } else if let [included] = &values[..] {
            let included = parse::path(included).map_err(|problem| origin.error(problem))?;
            for path in expand(included).map_err(|error| origin.error(error))? {
                read_into(directives, &path, depth + 1)?;
            }
        } else {
            return Err(origin.error("'include' takes one path"));
        }
    }
    Ok(())
}

/// The files that a pattern in the last part of `path` matches, in order of name.
fn expand(path: PathBuf) -> io::Result<Vec<PathBuf>> {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    if !name.iter().any(|byte| b"*?[".contains(byte)) {
        return Ok(vec![path]);
    }
    let (pattern, mut paths) = (Glob::new(name), Vec::new());
    for entry in fs::read_dir(Path::new(".").join(path.with_file_name("")))? {
        let name = entry?.file_name();
        if pattern.matches(name.as_encoded_bytes()) && !name.as_encoded_bytes().starts_with(b".") {
            paths.push(path.with_file_name(name));
        }
    }
    paths.sort();
    Ok(paths)
}

pub fn text_of(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let file = Origin::File(path.to_owned());
    let bytes = fs::read(path).map_err(|error| file.error(format!("cannot be read: {error}")))?;
    decode(bytes).ok_or_else(|| file.error("is not text in UTF-8 or UTF-16"))
}

/// Undoes a byte-order mark and UTF-16. Other bytes stay as they are, so that comments in a legacy
/// code page do no harm and a password means the bytes that it is written in.
fn decode(bytes: Vec<u8>) -> Option<Vec<u8>> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().map(String::into_bytes)
    };
    let text = match &bytes[..] {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest.to_vec(),
        [0xFF, 0xFE, rest @ ..] | rest @ [_, 0, ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] | rest @ [0, ..] => utf16(rest, u16::from_be_bytes)?,
        _ => bytes,
    };
    (!text.contains(&0)).then_some(text)
}

/// A line ends at LF, CRLF or a lone CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
}
