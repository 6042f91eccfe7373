//! What FUNCTION DUMP gives and FUNCTION RESTORE takes: each library as a file has it, and then the
//! trailer of DUMP.

use super::{
    Encode,
    input::Input,
    opcode,
    payload::{sealed, verified_body},
};

pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut payload = Vec::new();
    sources.for_each(|source| payload.put_library(source));
    sealed(payload)
}

/// Returns their sources.
pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let body = verified_body(payload).ok_or("DUMP payload version or checksum are wrong")?;
    let (mut input, mut sources) = (Input::new(body, body.len() as u64), Vec::new());
    while let Ok(opcode) = input.byte() {
        let mut source = Vec::new();
        match opcode {
            opcode::FUNCTIONS => {
                input.string(&mut source).map_err(|_| "Failed loading library payload")?
            }
            opcode::EARLY_FUNCTIONS => return Err("Pre-GA function format not supported"),
            _ => return Err("given type is not a function"),
        };
        sources.push(source);
    }
    Ok(sources)
}
