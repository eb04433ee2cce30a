//! The AND/OR graph that extractors work on.

/// Classes (OR-nodes) and the choices (AND-nodes) that each offers. Both are numbered from 0.
///
/// It may have cycles, classes with no choice, and classes that no root reaches.
#[derive(Clone, Debug, Default)]
pub(crate) struct ChoiceGraph {
    /// The choices of each class.
    pub classes: Vec<Vec<u32>>,
    pub choices: Vec<Choice>,
    pub roots: Vec<u32>,
    /// Classes that are worth keeping or dropping as a whole, since their readers can do without them only together.
    pub stores: Vec<u32>,
}

#[derive(Clone, Debug)]
pub(crate) struct Choice {
    pub class: u32,
    /// Finite; it may be zero or negative.
    pub cost: f64,
    /// The classes that it needs. One may be listed twice.
    pub needs: smallvec::SmallVec<[u32; 4]>,
}
