//! From a cover to a loop program: code motion, buffers, range checks and the vector axis.

pub(crate) mod loops;
