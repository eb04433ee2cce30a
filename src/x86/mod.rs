//! The x86 stage.
