//! What a scan tells of a key besides its name.

use crate::value::Type;

#[derive(Clone, Copy, PartialEq)]
pub struct Meta {
    pub key_type: Type,
    pub length: u64,
    pub size: u64,
    pub ttl_millis: Option<u64>,
}
