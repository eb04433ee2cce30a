//! What became of one program among many.

use serde::{Deserialize, Serialize};

use crate::source::{Error, ErrorKind};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Status {
    #[default]
    Ok,
    Skipped,
    Mismatch,
    Error,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["ok", "skipped", "mismatch", "error"][self as usize]
    }

    pub fn of(error: &Error) -> Status {
        if error.kind() == ErrorKind::Unsupported { Status::Skipped } else { Status::Error }
    }

    pub fn has_passed(self) -> bool {
        matches!(self, Status::Ok | Status::Skipped)
    }
}
