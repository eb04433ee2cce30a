//! Finds the arrays of a dag that have one reader, which reads each element at most once. Reads that
//! end up at one position of one loop count as one.
//!
//! Folding those repeats no work. The importer does it from the reader down, so that a chain of them is never built
//! one array at a time, which would take time quadratic in its length.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::ir::typing::Known;
use crate::ir::{Dag, Id, Op, Prim};

/// How deep a position's arithmetic is followed.
const DEPTH_LIMIT: u32 = 12;

/// A read of one element, as the body that defines it.
#[derive(Clone, Debug)]
pub(super) struct Read {
    pub array: Id,
    pub body: Id,
    /// Each index of the array, and the position that the reader gives it.
    pub positions: SmallVec<[(Id, Id); 3]>,
}

/// By the `get` that gives the element.
pub(super) fn sole_reads(dag: &Dag, roots: &[Id]) -> FxHashMap<Id, Read> {
    let live: Vec<Id> = dag.reachable(roots.iter().copied());
    let mut uses: Vec<u32> = vec![0; dag.len()];
    // An index that several loops bind has no one loop.
    let mut loops: FxHashMap<Id, Option<Id>> = FxHashMap::default();
    for &id in &live {
        dag[id].args.iter().for_each(|&arg| uses[usize::from(arg)] += 1);
        dag[id]
            .bound()
            .into_iter()
            .for_each(|index| _ = loops.entry(index).and_modify(|only| *only = None).or_insert(Some(id)));
    }
    roots.iter().for_each(|&root| uses[usize::from(root)] += 1);
    let mut reads: FxHashMap<Id, Vec<(Id, Read)>> = FxHashMap::default();
    let elements = live.iter().filter(|&&id| dag[id].op == Op::Get && dag.ty(id).rank() == 0);
    for (element, read) in elements.filter_map(|&element| Some((element, read_of(dag, element, &uses)?))) {
        reads.entry(read.array).or_default().push((element, read));
    }
    // The index of its reader's loop that each index of a folded array stands for.
    let mut aliases: FxHashMap<Id, Id> = FxHashMap::default();
    let mut folded: FxHashMap<Id, Read> = FxHashMap::default();
    for (array, reads) in live.iter().rev().filter_map(|array| reads.remove_entry(array)) {
        let place = |read: &Read| -> SmallVec<[Id; 3]> {
            read.positions.iter().map(|(_, at)| *aliases.get(at).unwrap_or(at)).collect()
        };
        let first: SmallVec<[Id; 3]> = place(&reads[0].1);
        let is_sole = |(element, read): &(Id, Read)| place(read) == first && is_once(dag, *element, read, &loops);
        if reads.len() == uses[usize::from(array)] as usize && reads.iter().all(is_sole) {
            let indices = reads[0].1.positions.iter().map(|&(index, _)| index).zip(first);
            aliases.extend(indices.filter(|&(index, at)| dag.range(at).is_some() && loops[&index].is_some()));
            folded.extend(reads);
        }
    }
    folded
}

/// The read of a nest of `build`s that gives `element`, if nothing else uses the rows on the way.
fn read_of(dag: &Dag, element: Id, uses: &[u32]) -> Option<Read> {
    let (mut array, mut positions) = (element, SmallVec::<[Id; 3]>::new());
    while dag[array].op == Op::Get {
        positions.insert(0, dag[array].args[1]);
        array = Some(dag[array].args[0]).filter(|&row| dag[row].op != Op::Get || uses[usize::from(row)] == 1)?;
    }
    let mut read: Read = Read { array, body: array, positions: SmallVec::new() };
    for position in positions {
        let build = Some(&dag[read.body]).filter(|node| node.op == Op::Build)?;
        read.positions.push((build.args[0], position));
        read.body = build.args[1];
    }
    Some(read)
}

/// Whether the positions tell apart all iterations of the loops that are around the read and not around the array.
fn is_once(dag: &Dag, element: Id, read: &Read, loops: &FxHashMap<Id, Option<Id>>) -> bool {
    let own: SmallVec<[Id; 4]> =
        dag.free(element).iter().copied().filter(|&index| !dag.mentions(read.array, index)).collect();
    let is_told = |index: Id| {
        let others = |position: Id| {
            own.iter().any(|&other| other != index && dag.mentions(position, other) && !dag.mentions(index, other))
        };
        read.positions.iter().any(|&(_, position)| !others(position) && moves_with(dag, position, index, DEPTH_LIMIT))
    };
    let repeats = |index: Id| {
        loops[&index].is_none_or(|around| dag.free(around).iter().any(|&outer| !dag.mentions(element, outer)))
    };
    own.iter().all(|&index| is_told(index) && !repeats(index))
}

/// Whether `position` is plainly a multiple of `index` plus something that does not depend on it.
fn moves_with(dag: &Dag, position: Id, index: Id, depth: u32) -> bool {
    let mut moving = dag[position].args.iter().filter(|&&arg| dag.mentions(arg, index));
    let is_linear: bool =
        matches!(dag[position].op, Op::Checked | Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg));
    position == index
        || match (moving.next(), moving.next()) {
            (Some(&only), None) => is_linear && depth > 0 && moves_with(dag, only, index, depth - 1),
            _ => false,
        }
}
