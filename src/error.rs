//! The one error type. Each message names the cause and, where there is one, the remedy.

use std::path::{Path, PathBuf};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum Error {
    /// A flag, a model or a sample that cannot be used as given.
    #[error("{0}")]
    Invalid(String),
    /// A file that cannot be read or written, or whose content is wrong.
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
    /// Memory, or one of the stated limits, is used up.
    #[error("{0}")]
    OutOfMemory(String),
    /// A device or one of its libraries is missing or has failed.
    #[error("{0}")]
    Device(String),
    /// The process at the other end of a link has gone.
    #[error("a neighbouring process closed its link")]
    LinkClosed,
    #[error("stage {stage} failed: {problem}")]
    Stage { stage: usize, problem: String },
    /// A request that is sound in itself, but not now.
    #[error("{0}")]
    Conflict(String),
    /// The coordinator cannot be reached, or has stopped. Trying again later may work.
    #[error("{0}")]
    Unavailable(String),
    /// The operating system, the network or another program let us down.
    #[error("{0}")]
    System(String),
}

impl Error {
    pub fn file(path: impl AsRef<Path>, problem: impl ToString) -> Self {
        Self::File { path: path.as_ref().to_owned(), problem: problem.to_string() }
    }

    /// `doing` completes "cannot ...".
    pub fn system(doing: &str, cause: impl std::fmt::Display) -> Self {
        Self::System(format!("cannot {doing}: {cause}"))
    }
}

/// Returns [`Error::Invalid`] with a formatted message.
macro_rules! invalid {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Invalid(format!($($message)*)))
    };
}
pub(crate) use invalid;
