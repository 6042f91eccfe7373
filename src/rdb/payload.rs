//! What DUMP gives and RESTORE takes: `kind, value, version: u16, checksum: u64`.

use super::{
    NEWEST_REDIS_VERSION, Problem, Result, VALKEY_VERSION, VERSION, compress::Compressing, decode,
    encode::put_value, input::Input, kind, new_digest,
};
use crate::{
    boxed::fitted,
    value::{Rules, Value, ValueRef},
};

#[derive(Debug, thiserror::Error)]
pub enum BadPayload {
    #[error("DUMP payload version or checksum are wrong")]
    Trailer,
    #[error("Bad data format")]
    Contents,
    #[error("the payload holds {0}")]
    Unsupported(Problem),
}

pub fn dump(value: ValueRef<'_>, compresses: bool) -> Vec<u8> {
    let mut payload = Compressing::new(Vec::new(), compresses);
    put_value(&mut payload, None, value);
    sealed(payload.inner)
}

pub fn sealed(mut payload: Vec<u8>) -> Vec<u8> {
    payload.extend(VERSION.to_le_bytes());
    payload.extend(checksum(&payload));
    payload
}

pub fn restore(payload: &[u8], rules: &Rules) -> std::result::Result<Value, BadPayload> {
    let body = verified_body(payload).ok_or(BadPayload::Trailer)?;
    let mut input = Input::new(body, body.len() as u64);
    match read_value(&mut input, rules) {
        Ok(Some(value)) if input.remaining() == 0 => Ok(value),
        Err(problem @ Problem::Unsupported(_)) => Err(BadPayload::Unsupported(problem)),
        _ => Err(BadPayload::Contents),
    }
}

pub(super) fn verified_body(payload: &[u8]) -> Option<&[u8]> {
    let (checked, expected) = payload.split_last_chunk()?;
    let (body, version) = checked.split_last_chunk()?;
    let is_known =
        matches!(u16::from_le_bytes(*version), 0..=NEWEST_REDIS_VERSION | VALKEY_VERSION);
    (is_known && checksum(checked) == *expected).then_some(body)
}

fn read_value(input: &mut Input<&[u8]>, rules: &Rules) -> Result<Option<Value>> {
    match input.byte()? {
        kind::STRING => {
            let mut text = Vec::new();
            input.string(&mut text)?;
            Ok(Some(Value::String(fitted(text).into_vec().into())))
        }
        kind => decode::collection(input, kind, None, rules),
    }
}

pub(super) fn checksum(bytes: &[u8]) -> [u8; 8] {
    let mut digest = new_digest();
    digest.update(bytes);
    digest.finalize().to_le_bytes()
}
