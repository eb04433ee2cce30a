//! Finds the fields of a dag's tuples that nothing reads.
//!
//! It assumes that all are dead, and follows what the outputs need through branches and around loops. So a carried
//! value that feeds only itself is dead too. The importer puts a blank in each such field, which `settle` then drops.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::ir::typing::Known;
use crate::ir::{Dag, Id, Op, Type};

/// Each `tuple` that is needed, with the position of a field that is not.
pub(super) fn dead_fields(dag: &Dag, roots: &[Id]) -> FxHashSet<(Id, usize)> {
    let terms: Vec<Id> = dag.reachable(roots.iter().copied());
    let tuples: Vec<Id> = terms.iter().copied().filter(|&id| dag[id].op == Op::Tuple).collect();
    if tuples.is_empty() {
        return FxHashSet::default();
    }
    let mut loops: FxHashMap<(Id, Type), Vec<Id>> = FxHashMap::default();
    for &id in terms.iter().filter(|&&id| dag[id].op == Op::Loop) {
        loops.entry((dag[id].args[1], dag.ty(id))).or_default().push(id);
    }
    // A need is for one field of a term, or for all of it.
    let mut pending: Vec<(Id, Option<usize>)> = roots.iter().map(|&root| (root, None)).collect();
    let mut needed: FxHashSet<(Id, Option<usize>)> = FxHashSet::default();
    while let Some((id, field)) = pending.pop() {
        if !needed.insert((id, field)) {
            continue;
        }
        let (op, args) = (dag[id].op, &dag[id].args);
        let passes = |k: usize| matches!((op, k), (Op::If, 1 | 2) | (Op::Require, 1) | (Op::Loop, 0 | 3));
        match (op, field) {
            (Op::Field(k), _) => pending.push((args[0], Some(k as usize))),
            (Op::Tuple, Some(k)) => pending.push((args[k], None)),
            (Op::Carried(ty), _) => {
                let loops = loops.get(&(args[0], ty)).into_iter().flatten();
                pending.extend(loops.flat_map(|&repeated| [0, 3].map(|k| (dag[repeated].args[k], field))));
            }
            _ => pending.extend(args.iter().enumerate().map(|(k, &arg)| (arg, field.filter(|_| passes(k))))),
        }
    }
    let partly = tuples.into_iter().filter(|&tuple| !needed.contains(&(tuple, None)));
    let fields = partly.flat_map(|tuple| (0..dag[tuple].args.len()).map(move |k| (tuple, k)));
    fields.filter(|&(tuple, k)| !needed.contains(&(tuple, Some(k)))).collect()
}
