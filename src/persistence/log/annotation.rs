//! What an increment has besides commands, on lines that Redis skips.
//!
//! Redis's format has no checksums, so a changed byte in a value would go unnoticed. `#KS1` opens a
//! checked stretch. Each `#KS1:<CRC-32C in hex>` covers the bytes since the last line of either kind.
//!
//! `#KS1@<id>:<offset>:<database>` is the point in the replication stream that the commands so far
//! lead to. It lets a server that restarts tell whether a replica has more than it does.

use crc_fast::{CrcAlgorithm, Digest};

use crate::journal::History;

pub const OPENING: &[u8] = b"#KS1\r\n";
const PREFIX: &str = "#KS1:";
const POINT_PREFIX: &str = "#KS1@";

pub fn point(History { id, offset, db }: &History) -> String {
    format!("{POINT_PREFIX}{id}:{offset}:{db}\r\n")
}

pub fn parse_point(line: &[u8]) -> Option<History> {
    let mut fields = str::from_utf8(line).ok()?.trim_end().strip_prefix(POINT_PREFIX)?.split(':');
    let id = History::parse_id(fields.next()?.as_bytes())?;
    Some(History { id, offset: fields.next()?.parse().ok()?, db: fields.next()?.parse().ok()? })
}

fn new_digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

fn line(digest: &Digest) -> String {
    format!("{PREFIX}{:08x}\r\n", digest.finalize())
}

/// Appends the line that covers all of `bytes`.
pub fn seal(bytes: &mut Vec<u8>) {
    let mut digest = new_digest();
    digest.update(bytes);
    bytes.extend_from_slice(line(&digest).as_bytes());
}

pub struct Checker {
    digest: Digest,
    /// The offset from which the bytes are not verified yet.
    pub start: u64,
}

impl Checker {
    pub fn starting_at(start: u64) -> Self {
        Self { digest: new_digest(), start }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.digest.update(bytes);
    }

    /// Takes an annotation that ends at the offset `end`, and tells whether all is well.
    pub fn annotation(&mut self, text: &[u8], end: u64) -> bool {
        if text == OPENING || text == line(&self.digest).as_bytes() {
            *self = Self::starting_at(end);
            return true;
        }
        self.add(text);
        !text.starts_with(PREFIX.as_bytes())
    }
}
