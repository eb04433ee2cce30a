//! Picks one choice for each class that is needed. This stage knows nothing of the core language.

mod graph;

pub(crate) use graph::{Choice, ChoiceGraph};
