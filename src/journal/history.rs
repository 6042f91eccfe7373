//! How a replication stream is named, and a point in it.

use serde::{Deserialize, Serialize};

/// A point in a stream.
#[derive(Clone, Serialize, Deserialize)]
pub struct History {
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: usize,
}

impl History {
    const ID_DIGITS: usize = 40;
    /// The first digits of an id name its era: one primary's time in office.
    const ERA_DIGITS: usize = 20;

    pub fn new_id() -> String {
        (0..Self::ID_DIGITS).map(|_| fastrand::digit(16)).collect()
    }

    pub fn era_of(id: &str) -> &str {
        id.get(..Self::ERA_DIGITS).unwrap_or(id)
    }

    /// The data has gone past this point. It is of the same era, but no stream can go on from it.
    pub fn pass(&mut self) {
        self.id = format!("{}{}", Self::era_of(&self.id), &Self::new_id()[Self::ERA_DIGITS..]);
    }

    pub fn parse_id(text: &[u8]) -> Option<String> {
        let is_id = text.len() == Self::ID_DIGITS && text.iter().all(u8::is_ascii_hexdigit);
        is_id.then(|| String::from_utf8_lossy(text).into_owned())
    }
}
