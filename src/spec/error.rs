//! Why a command failed, in Redis's words.

use std::borrow::Cow;

use crate::{
    script::Failure,
    slot::Slot,
    value::{WrongType, hyperloglog},
};

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFinite,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    /// It holds `parent|child`.
    #[error("ERR {}", describe_misuse(.0))]
    Subcommand(&'static str),
    #[error("ERR invalid expire time in '{0}' command")]
    ExpireTime(&'static str),
    #[error("ERR {0}")]
    Other(Cow<'static, str>),
    /// The whole text, as another node may have given it.
    #[error("{0}")]
    Relayed(String),
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("WRONGTYPE Key is not a valid HyperLogLog string value.")]
    NotHyperLogLog,
    #[error("INVALIDOBJ Corrupted HLL object detected")]
    CorruptHyperLogLog,
    #[error("NOAUTH {0}")]
    NoAuth(&'static str),
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    #[error("NOPERM {0}")]
    NoPermission(String),
    #[error("NOPROTO unsupported protocol version")]
    NoProtocol,
    #[error("BUSYKEY Target key name already exists.")]
    BusyKey,
    #[error("BUSYGROUP Consumer Group name already exists")]
    BusyGroup,
    #[error("NOGROUP {0}")]
    NoGroup(String),
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error(
        "BUSY Redis is busy running a script. You can only call SCRIPT KILL, FUNCTION KILL or SHUTDOWN NOSAVE."
    )]
    Busy,
    #[error("NOTBUSY No scripts in execution right now.")]
    NotBusy,
    #[error(
        "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
         either wait the script termination or kill the server in a hard way using the SHUTDOWN \
         NOSAVE command."
    )]
    Unkillable,
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NoScript,
    #[error("{0}")]
    Script(Box<Failure>),
    #[error("UNBLOCKED {0}")]
    Unblocked(&'static str),
    /// The connection closes after it, so that the client goes and finds the new primary.
    #[error(
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)"
    )]
    Demoted,
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    NoLogToWaitFor,
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("READONLY You can't write against a read only replica.")]
    ReadOnly,
    #[error("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")]
    Stale,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    NoPrimaryLink,
    #[error("NOREPLICAS Not enough good replicas to write.")]
    TooFewReplicas,
    #[error("MISCONF Errors writing to the AOF file: {0}")]
    LogFailed(String),
    #[error("MISCONF Errors writing to the cluster file: {0}")]
    ClusterFileFailed(String),
    #[error(
        "MISCONF The snapshot cannot be saved, so writes are refused (stop-writes-on-bgsave-error). \
         The server's log has the reason."
    )]
    SaveFailed,
    #[error("MOVED {0}")]
    Moved(String),
    #[error("ASK {0}")]
    Ask(String),
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    TryAgain,
    #[error("CLUSTERDOWN The cluster is down")]
    ClusterDown,
    #[error("CLUSTERDOWN Hash slot not served")]
    SlotNotServed,
    #[error("CLUSTERDOWN Hash slot {0} cannot be read now. Try again with the same cursor.")]
    SlotUnreadable(Slot),
    #[error("IOERR error or timeout talking to target instance: {0}")]
    Transfer(std::io::Error),
    #[error("EXECABORT Transaction discarded because of{0}")]
    ExecAbort(Cow<'static, str>),
}

impl Error {
    /// A cluster client acts on these, so EXEC gives them as they are.
    pub fn is_about_routing(&self) -> bool {
        use Error::*;
        matches!(self, Moved(_) | Ask(_) | CrossSlot | TryAgain | ClusterDown | SlotNotServed)
    }

    pub fn other(message: impl Into<Cow<'static, str>>) -> Self {
        Self::Other(message.into())
    }
}

fn describe_misuse(name: &str) -> String {
    let (parent, child) = name.split_once('|').unwrap_or((name, ""));
    let parent = parent.to_uppercase();
    format!("unknown subcommand or wrong number of arguments for '{child}'. Try {parent} HELP.")
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WrongType
    }
}

impl From<hyperloglog::Invalid> for Error {
    fn from(invalid: hyperloglog::Invalid) -> Self {
        match invalid {
            hyperloglog::Invalid::Header => Self::NotHyperLogLog,
            hyperloglog::Invalid::Registers => Self::CorruptHyperLogLog,
        }
    }
}

/// As much of a client's text as an error repeats, in bytes.
pub const MAX_ECHO_BYTES: usize = 128;

pub fn echo(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(MAX_ECHO_BYTES)])
}
