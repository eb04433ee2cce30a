//! The AND/OR graph that extractors work on.

use super::rows::Rows;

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

/// For each class, whether it has a finite derivation: a choice whose needs all have one.
pub(crate) fn derivable(graph: &ChoiceGraph) -> Vec<bool> {
    let edges = graph.choices.iter().zip(0..).flat_map(|(choice, at)| choice.needs.iter().map(move |&need| (need, at)));
    let users: Rows = Rows::grouped(graph.classes.len(), edges);
    let mut missing: Vec<u32> = graph.choices.iter().map(|choice| choice.needs.len() as u32).collect();
    let mut found: Vec<bool> = vec![false; graph.classes.len()];
    let mut todo: Vec<u32> = graph.choices.iter().filter(|leaf| leaf.needs.is_empty()).map(|leaf| leaf.class).collect();
    while let Some(class) = todo.pop() {
        if std::mem::replace(&mut found[class as usize], true) {
            continue;
        }
        for &user in &users[class] {
            missing[user as usize] -= 1;
            if missing[user as usize] == 0 {
                todo.push(graph.choices[user as usize].class);
            }
        }
    }
    found
}
