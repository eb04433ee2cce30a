//! Marks the vector loops that pass over more memory than the caches hold.
//!
//! An ordinary store first reads its cache line, and then crowds out something else. If a nest fills a large array and
//! never reads it, its stores had better go straight to memory, and its loads then gain from being fetched ahead.
//! Whether the array is large is worked out before the nest. A mark changes no result.

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::{Code, Range, Scope};
use super::loops::{Address, Block, Expr, Loop, Procedure, Stmt, Stream, Var};
use super::memory::{Classes, Effects};
use super::{Argument, Scanning};
use crate::ir::{ELEMENT_LIMIT, Prim};

/// How deep in loops and branches vector loops are looked for.
const DEPTH_LIMIT: usize = 32;

/// Marks the nests that may fill enough.
pub(super) fn mark(procedure: &mut Procedure, arguments: &[Argument], scanning: &Scanning) {
    if !(scanning.stream_bytes + scanning.stream_row_bytes).is_finite() {
        return;
    }
    let (mut code, classes): (Code, Classes) = (Code::beside(procedure), Classes::of(procedure));
    let unknown: Var = code.number(ELEMENT_LIMIT - 1);
    let extents =
        arguments.iter().map(|it| (it.pointer, it.lengths.clone().unwrap_or_else(|| vec![unknown]))).collect();
    let (least_bytes, least_row_bytes): (i64, i64) = (scanning.stream_bytes as i64, scanning.stream_row_bytes as i64);
    let mut marker: Marker = Marker { code, classes, extents, least_bytes, least_row_bytes };
    marker.block(&mut procedure.body, 0);
    marker.code.join(procedure);
}

struct Marker {
    code: Code,
    classes: Classes,
    /// Those of each array in sight.
    extents: FxHashMap<Var, Vec<Var>>,
    least_bytes: i64,
    least_row_bytes: i64,
}

/// An innermost vector loop.
struct Row<'a> {
    stream: &'a mut Option<Stream>,
    index: Var,
    stmts: &'a [Stmt],
    /// Its range and those of the loops around it.
    ranges: Vec<Range>,
}

/// The parts of an outermost loop.
#[derive(Default)]
struct Nest<'a> {
    rows: Vec<Row<'a>>,
    defined: FxHashSet<Var>,
    /// The pointers into arrays that it computes, which are mostly to one row after another.
    moving: FxHashSet<Var>,
}

impl<'a> Nest<'a> {
    fn add(&mut self, stmt: &'a mut Stmt, ranges: &[Range], depth: usize) {
        self.defined.extend(stmt.results());
        let mut ranges: Vec<Range> = ranges.to_vec();
        match stmt {
            Stmt::Let(pointer, Expr::Pointer(..)) => _ = self.moving.insert(*pointer),
            _ if depth > DEPTH_LIMIT => {}
            Stmt::If(branch) => {
                let arms = branch.then.stmts.iter_mut().chain(&mut branch.otherwise.stmts);
                arms.for_each(|inner| self.add(inner, &ranges, depth + 1));
            }
            Stmt::Loop(repeated) if repeated.test.is_none() => {
                let Loop { index, lo, hi, step, ref carried, ref mut body, vector, ref mut stream, .. } = **repeated;
                self.defined.extend(carried.iter().map(|carried| carried.var).chain([index]));
                ranges.push(Range { lo, hi, step });
                if vector.is_none() {
                    body.stmts.iter_mut().for_each(|inner| self.add(inner, &ranges, depth + 1));
                } else if step == 1 && !body.stmts.iter().any(|inner| matches!(inner, Stmt::Loop(_))) {
                    self.rows.push(Row { stream, index, stmts: &body.stmts, ranges });
                }
            }
            _ => {}
        }
    }
}

impl Marker {
    fn block(&mut self, block: &mut Block, depth: usize) {
        let mut allocated: Vec<Var> = Vec::new();
        for mut stmt in std::mem::take(&mut block.stmts) {
            match stmt {
                Stmt::Alloc { pointer, count, .. } => {
                    self.extents.insert(pointer, vec![count]);
                    allocated.push(pointer);
                }
                Stmt::If(_) if depth < DEPTH_LIMIT => {
                    stmt.blocks_mut().into_iter().for_each(|arm| self.block(arm, depth + 1));
                }
                Stmt::Loop(_) => {
                    self.code.enter(Scope::Arm(None));
                    self.nest(&mut stmt);
                    block.stmts.extend(self.code.close(Vec::new()).stmts);
                }
                _ => {}
            }
            block.stmts.push(stmt);
        }
        allocated.iter().for_each(|pointer| _ = self.extents.remove(pointer));
    }

    fn nest(&mut self, stmt: &mut Stmt) {
        let (effects, mut nest): (Effects, Nest) = (self.classes.effects(stmt), Nest::default());
        if effects.calls {
            return;
        }
        nest.add(stmt, &[], 0);
        let filled: Vec<Option<Var>> = nest.rows.iter().map(|row| self.filled(row, &nest, &effects)).collect();
        let Some(most) = filled.iter().flatten().copied().reduce(|a, b| self.code.max(a, b)) else { return };
        let is_large: Var = self.code.with(Prim::Ge, most, self.least_bytes);
        if self.code.int(is_large) == Some(0) {
            return;
        }
        // Of the loops that read a row, the last fetches the next. It has the most other work to do meanwhile.
        let mut later: FxHashSet<Var> = FxHashSet::default();
        for (row, filled) in nest.rows.into_iter().zip(filled).rev() {
            let (mut fetched, mut bases): (u32, Vec<Var>) = (0, Vec::new());
            let loads = row.stmts.iter().filter_map(|stmt| if let Stmt::Load(_, at) = stmt { Some(at) } else { None });
            for (bit, &Address { base, index, .. }) in (0..u32::BITS).zip(loads) {
                let class: Var = self.classes.class(base);
                let passes: bool = index == Some(row.index) && (row.ranges.len() == 1 || nest.moving.contains(&base));
                if passes && !effects.writes.contains(&class) && !later.contains(&class) && !bases.contains(&base) {
                    fetched |= 1 << bit;
                    bases.push(base);
                }
            }
            later.extend(bases.into_iter().map(|base| self.classes.class(base)));
            let stores: bool = filled.is_some();
            *row.stream = (stores || fetched != 0).then_some(Stream { is_large, stores, fetched, ahead: None });
        }
    }

    /// At most how many bytes a loop stores in all of the nest, if each of its stores could go straight to memory.
    fn filled(&mut self, row: &Row, nest: &Nest, effects: &Effects) -> Option<Var> {
        let mut stores: Vec<(Vec<Var>, i64)> = Vec::new();
        for stmt in row.stmts {
            if let Stmt::Store(Address { base, index, .. }, value) = *stmt {
                let (class, size): (Var, usize) = (self.classes.class(base), self.code.ty(value).bytes());
                let passes: bool = index == Some(row.index) && (row.ranges.len() == 1 || nest.moving.contains(&base));
                (passes && size >= 4 && !effects.reads.contains(&class)).then_some(())?;
                stores.push((self.extents.get(&class)?.clone(), size as i64));
            }
        }
        let is_fixed = |range: &Range| !nest.defined.contains(&range.lo) && !nest.defined.contains(&range.hi);
        let (own, is_box): (Range, bool) =
            (*row.ranges.last().filter(|own| is_fixed(own))?, row.ranges.iter().all(is_fixed));
        let least_size: i64 = stores.iter().map(|&(_, size)| size).min()?;
        let (code, mut total): (&mut Code, Option<Var>) = (&mut self.code, None);
        for (extents, size) in stores {
            let length: Var = extents.into_iter().reduce(|a, b| code.mul(a, b))?;
            let count: Var = if is_box {
                let lengths: Vec<Var> = row.ranges.iter().map(|&range| code.length(range)).collect();
                let trips: Var = lengths.into_iter().reduce(|a, b| code.mul(a, b))?;
                code.min(trips, length)
            } else {
                // An array of C whose length is not known has the greatest.
                let (is_known, zero): (Var, Var) = (code.with(Prim::Lt, length, ELEMENT_LIMIT - 1), code.number(0));
                code.select(is_known, length, zero)
            };
            let bytes: Var = code.with(Prim::Mul, count, size);
            total = Some(total.map_or(bytes, |total| code.add(total, bytes)));
        }
        // The ends of a row are stored as usual, and a line that has to be read holds up the stores behind it.
        let (length, zero): (Var, Var) = (code.length(own), code.number(0));
        let is_long: Var = code.with(Prim::Ge, length, self.least_row_bytes / least_size);
        Some(code.select(is_long, total?, zero))
    }
}
