//! Reading a whole file, record by record.

use std::io::Read;

use super::{
    Heat, Metadata, NEWEST_REDIS_VERSION,
    Problem::{Damaged, Unsupported},
    Result, VALKEY_VERSION, decode,
    input::Input,
    kind, opcode,
};
use crate::{
    clock::Timestamp,
    value::{Rules, Value},
};

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

pub struct Reader<R> {
    input: Input<R>,
    /// Set once the header has been read.
    version: Option<u16>,
    name: Vec<u8>,
    text: Vec<u8>,
}

pub enum Record<'a> {
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    Select(u64),
    /// The source of a library of functions.
    Library(&'a [u8]),
    String {
        name: &'a [u8],
        metadata: Metadata,
        text: &'a [u8],
    },
    Collection {
        name: &'a [u8],
        metadata: Metadata,
        value: Value,
    },
    /// The checksum has been verified. More may follow in the source.
    End,
}

impl<R: Read> Reader<R> {
    /// `source` has `len` bytes.
    pub fn new(source: R, len: u64) -> Self {
        Self { input: Input::new(source, len), version: None, name: Vec::new(), text: Vec::new() }
    }

    /// How far it has read.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    #[inline]
    pub fn next(&mut self, rules: &Rules) -> Result<Record<'_>> {
        let version = match self.version {
            Some(version) => version,
            None => *self.version.insert(read_header(&mut self.input)?),
        };
        let (input, mut metadata) = (&mut self.input, Metadata::default());
        loop {
            match input.byte()? {
                kind::STRING => {
                    let name = input.string(&mut self.name)?;
                    return Ok(Record::String {
                        name,
                        metadata,
                        text: input.string(&mut self.text)?,
                    });
                }
                kind @ ..opcode::FORK_SPECIFIC => {
                    input.string(&mut self.name)?;
                    match decode::collection(input, kind, Some(&self.name), rules) {
                        Ok(Some(value)) => {
                            return Ok(Record::Collection { name: &self.name, metadata, value });
                        }
                        Ok(None) => metadata = Metadata::default(),
                        Err(Unsupported(what)) => {
                            let key = self.name.escape_ascii();
                            return Err(Unsupported(format!("the key '{key}' holds {what}")));
                        }
                        Err(problem) => return Err(problem),
                    }
                }
                opcode::AUX => {
                    let name = input.string(&mut self.name)?;
                    return Ok(Record::Aux { name, value: input.string(&mut self.text)? });
                }
                opcode::FUNCTIONS => return Ok(Record::Library(input.string(&mut self.text)?)),
                opcode::SELECT => return Ok(Record::Select(input.number()?)),
                opcode::END => return verify_checksum(input, version).map(|()| Record::End),
                other => read_detail(input, other, version, &mut metadata)?,
            }
        }
    }
}

/// Returns the version.
fn read_header(input: &mut Input<impl Read>) -> Result<u16> {
    let header: [u8; 9] = input.array()?;
    let version_after = |magic| str::from_utf8(&header).ok()?.strip_prefix(magic)?.parse().ok();
    match (version_after("REDIS"), version_after("VALKEY")) {
        (Some(version @ 1..=NEWEST_REDIS_VERSION), _) | (_, Some(version @ VALKEY_VERSION)) => {
            Ok(version)
        }
        (None, None) => Err(Damaged("it does not start as an RDB file does")),
        _ => Err(Unsupported(format!("its format is {}", header.escape_ascii()))),
    }
}

/// Reads what describes the next key, or can be passed over.
fn read_detail(
    input: &mut Input<impl Read>,
    opcode: u8,
    version: u16,
    metadata: &mut Metadata,
) -> Result<()> {
    let refuse = |what: &str| Err(Unsupported(format!("it holds {what}")));
    match opcode {
        opcode::DEADLINE_MILLIS => {
            metadata.deadline = Some(Timestamp(i64::from_le_bytes(input.array()?)));
        }
        opcode::DEADLINE_SECONDS => {
            metadata.deadline =
                Some(Timestamp(1000 * i64::from(i32::from_le_bytes(input.array()?))));
        }
        opcode::IDLE_SECONDS => metadata.heat = Some(Heat::IdleSeconds(input.number()?)),
        opcode::FREQUENCY => metadata.heat = Some(Heat::Frequency(input.byte()?)),
        opcode::DATABASE_SIZES => _ = (input.number()?, input.number()?),
        opcode::SLOT_SIZES => _ = (input.number()?, input.number()?, input.number()?),
        opcode::EARLY_FUNCTIONS => return refuse("functions of a pre-release of Redis 7.0"),
        opcode::MODULE_STATE => {
            return refuse(&format!("data of the module type {}", decode::module_name(input)?));
        }
        _ if version == VALKEY_VERSION => return refuse("an unfinished import of slots"),
        _ => return refuse("a module's metadata for a key"),
    }
    Ok(())
}

fn verify_checksum(input: &mut Input<impl Read>, version: u16) -> Result<()> {
    /// Redis writes this with `rdbchecksum no`.
    const UNCHECKED: u64 = 0;
    let actual = input.checksum();
    if version < FIRST_VERSION_WITH_CHECKSUM
        || [actual, UNCHECKED].contains(&u64::from_le_bytes(input.array()?))
    {
        return Ok(());
    }
    Err(Damaged("the checksum is wrong, so some byte before this one has changed"))
}
