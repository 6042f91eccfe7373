//! Why the command did not do all that it was asked.

use std::io;

use super::units::Keys;
use crate::cursor::Cursor;

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Usage(&'static str),
    #[error("cannot start: {0}")]
    Setup(io::Error),
    #[error("{0}")]
    Server(String),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error("left out {} with a NUL in the name, which --format json can show", Keys(*.0))]
    NulInNames(u64),
    #[error("nothing was deleted: {0}")]
    Unconfirmed(&'static str),
    #[error("interrupted")]
    Interrupted,
    /// Everything before the cursor is done.
    #[error("{cause}; resume with --cursor {}", cursor.value())]
    Unfinished { cause: Box<Self>, cursor: Cursor },
}

impl Failure {
    pub fn at(self, cursor: Cursor) -> Self {
        Self::Unfinished { cause: self.cause().into(), cursor }
    }

    /// It, with no place to resume from.
    pub fn cause(self) -> Self {
        match self {
            Self::Unfinished { cause, .. } => *cause,
            other => other,
        }
    }

    pub fn is_closed_pipe(&self) -> bool {
        match self {
            Self::Output(error) => error.kind() == io::ErrorKind::BrokenPipe,
            Self::Unfinished { cause, .. } => cause.is_closed_pipe(),
            _ => false,
        }
    }

    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Setup(_) | Self::Server(_) | Self::Output(_) | Self::NulInNames(_) => 1,
            Self::Usage(_) => 2,
            Self::Unconfirmed(_) => 3,
            Self::Interrupted => 130,
            Self::Unfinished { cause, .. } => cause.exit_code(),
        }
    }
}
