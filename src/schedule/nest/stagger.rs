//! Jams the rows of a triangle: several rows take the part that their reductions have in common together, and then
//! each finishes in its turn.
//!
//! The rows may depend on one another, as in a triangular solve. A test before each group makes sure that no row
//! stores into what a later one of the group reads ahead of its turn.

use super::copy::{Access, Copier};
use super::jam::together;
use super::{Pass, all_inside, around_loop, is_plain, is_simple, is_straight, whole};
use crate::ir::Prim;
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Loop, Stmt, Var};

/// The most statements of the reduction's body and of a row's other statements.
const SIZE_LIMIT: usize = 40;
/// The most pairs of a store and a load that are tested.
const CLASH_LIMIT: usize = 6;
/// The most that a bound may move from row to row.
const SLOPE_LIMIT: u64 = 2;

struct Triangle<'a> {
    outer: &'a Loop,
    before: &'a [Stmt],
    inner: &'a Loop,
    after: &'a [Stmt],
    /// How the reduction's two bounds move from row to row.
    slopes: [i64; 2],
    /// The indices of a copy, in terms of which `clashes` are given.
    indices: [Var; 2],
    /// The positions of a store and of an early load in one array, and how the load moves along the reduction.
    clashes: Vec<(Var, Var, i64)>,
}

pub(super) fn stagger(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(outer) = &stmts[0] else { return None };
    let nest: Triangle = pass.triangle(outer).filter(|_| pass.tuning.stagger_trips.is_finite())?;
    let rows: usize = pass.most_rows(nest.inner.carried.len(), nest.inner.body.stmts.len())?;
    let (least, all): (i64, Range) = (whole(pass.tuning.stagger_trips), Range::new(outer.lo, outer.hi));
    let count: Var = pass.code.length(all);
    let tests: [Var; 2] = [pass.code.with(Prim::Ge, count, least), pass.code.are_small(&[all.lo, all.hi], 40)];
    let pays: Var = pass.code.all(&tests);
    (pass.code.int(tests[0]) != Some(0)).then_some(())?;
    pass.version(pays, &stmts[..1], |pass| {
        let group = |pass: &mut Pass, first: Var| pass.group(&nest, first, rows, least);
        pass.each(Range { step: rows as i64, ..all }, group, |groups| groups.independent = outer.independent);
    });
    Some(1)
}

impl Pass<'_> {
    fn triangle<'a>(&mut self, outer: &'a Loop) -> Option<Triangle<'a>> {
        let (before, inner, after) = around_loop(&outer.body)?;
        let fits: bool = is_plain(outer)
            && outer.vector.is_none()
            && outer.carried.is_empty()
            && outer.buckets.is_empty()
            && is_plain(inner)
            && inner.vector.is_some()
            && !inner.carried.is_empty()
            && inner.carried.iter().all(|carried| carried.reduction.is_some())
            && inner.body.stmts.iter().all(is_straight)
            && all_inside(after, is_simple)
            && inner.body.stmts.len().max(outer.body.stmts.len()) <= SIZE_LIMIT;
        fits.then_some(())?;
        let (mut probe, code): (Copier, &mut Code) = (Copier::default(), &mut self.code);
        let row: Var = probe.repeat(code, outer, Range::new(outer.lo, outer.hi)).index;
        let [lo, hi] = [inner.lo, inner.hi].map(|bound| {
            let slope: Var = code.slope(probe.value(bound), row)?;
            code.int(slope).filter(|slope| slope.unsigned_abs() <= SLOPE_LIMIT)
        });
        let slopes: [i64; 2] = Some([lo?, hi?]).filter(|slopes| *slopes != [0, 0])?;
        let is_early = |access: &&Access| {
            before.iter().chain(&inner.body.stmts).any(|stmt| stmt.results().contains(&access.value)) && !access.writes
        };
        let mut clashes: Vec<(Var, Var, i64)> = Vec::new();
        for store in probe.accesses.iter().filter(|access| access.writes && !outer.independent) {
            for load in probe.accesses.iter().filter(is_early) {
                if self.classes.class(store.base) == self.classes.class(load.base) {
                    (store.place.root == load.place.root && store.place.elem == load.place.elem).then_some(())?;
                    probe.slope(code, store, outer.index).and(probe.slope(code, load, outer.index))?;
                    clashes.push((store.place.flat, load.place.flat, probe.stride(code, load, inner.index)?));
                }
            }
        }
        let indices: [Var; 2] = [row, probe.value(inner.index)];
        let bounds: Vec<Var> = probe.values(&[inner.lo, inner.hi]);
        let mut positions = clashes.iter().flat_map(|&(store, load, _)| [store, load]).chain(bounds);
        let are_known: bool = positions.all(|position| {
            let first: Var = at(code, position, indices, [outer.lo; 2]);
            code.in_sight(first)
        });
        let nest: Triangle = Triangle { outer, before, inner, after, slopes, indices, clashes };
        (are_known && nest.clashes.len() <= CLASH_LIMIT).then_some(nest)
    }

    /// The `rows` rows from `first`, or as many as are left.
    fn group(&mut self, nest: &Triangle, first: Var, rows: usize, least: i64) {
        let code: &mut Code = &mut self.code;
        let indices: Vec<Var> = (0..rows).map(|row| code.with(Prim::Add, first, row as i64)).collect();
        let end: Var = code.with(Prim::Add, first, rows as i64);
        let [lo, hi] = nest.common(code, &indices);
        let length: Var = code.sub(hi, lo);
        let mut tests: Vec<Var> = vec![
            code.prim(Prim::Le, &[end, nest.outer.hi]),
            code.are_small(&[lo, hi], 40),
            code.with(Prim::Ge, length, least),
        ];
        let last: Var = code.with(Prim::Sub, hi, 1);
        for &(store, load, stride) in &nest.clashes {
            let ends: [Var; 2] = if stride < 0 { [last, lo] } else { [lo, last] };
            for (row, &reader) in indices.iter().enumerate() {
                let [low, high] = ends.map(|end| at(code, load, nest.indices, [reader, end]));
                for &writer in &indices[..row] {
                    let written: Var = at(code, store, nest.indices, [writer, lo]);
                    let sides: [Var; 2] = [code.is_before(written, low), code.is_before(high, written)];
                    tests.push(code.prim(Prim::Or, &sides));
                }
            }
        }
        let (pays, accumulators): (Var, usize) = (code.all(&tests), self.accumulators());
        let jammed = |pass: &mut Self| nest.write(&mut pass.code, &indices, Range::new(lo, hi), accumulators);
        self.either(pays, jammed, |pass| {
            let range: Range = Range::new(first, pass.code.min(end, nest.outer.hi));
            let plain: Loop = Copier::default().repeat(&mut pass.code, nest.outer, range);
            pass.code.push(Stmt::Loop(Box::new(plain)));
        });
    }
}

/// A position where the row's index and the reduction's have these values.
fn at(code: &mut Code, position: Var, indices: [Var; 2], values: [Var; 2]) -> Var {
    let across: Var = code.at(position, indices[1], values[1]);
    code.at(across, indices[0], values[0])
}

impl Triangle<'_> {
    /// The bounds of what the reductions of all these rows cover.
    fn common(&self, code: &mut Code, rows: &[Var]) -> [Var; 2] {
        let Range { lo, hi, .. } = code.range(self.indices[1]);
        let row = |is_last: bool| rows[if is_last { rows.len() - 1 } else { 0 }];
        [(lo, self.slopes[0] > 0), (hi, self.slopes[1] < 0)]
            .map(|(bound, is_last)| code.at(bound, self.indices[0], row(is_last)))
    }

    fn write(&self, code: &mut Code, rows: &[Var], common: Range, accumulators: usize) {
        let mut copiers: Vec<Copier> = rows.iter().map(|&row| Copier::at(self.outer.index, row)).collect();
        copiers.iter_mut().for_each(|copier| copier.stmts(code, self.before));
        together(code, &mut copiers, self.inner, common, accumulators);
        for copier in &mut copiers {
            let own: Range = copier.range(self.inner);
            for rest in [Range::new(own.lo, common.lo), Range::new(common.hi, own.hi)] {
                if code.distance(rest.lo, rest.hi) != Some(0) {
                    let sums: Vec<Var> = self.inner.carried.iter().map(|it| copier.value(it.result)).collect();
                    let short: Loop = Loop { vector: None, ..copier.resume(code, self.inner, rest, &sums) };
                    code.push(Stmt::Loop(Box::new(short)));
                }
            }
            copier.stmts(code, self.after);
        }
    }
}
