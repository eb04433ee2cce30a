//! Turns a reduction down the columns of a matrix into a sweep over its rows, with the running values in an array.
//!
//! The sweep reads memory in order, and can merge with another loop over the same rows.

use super::copy::{Access, Copier};
use super::{Pass, all_inside, around_loop, is_plain, is_simple, is_straight};
use crate::ir::{Prim, Scalar};
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Block, Buckets, Carried, Loop, Stmt, Var, Vector};

/// The most columns whose running values stay in the frame.
const FRAME_COLUMNS: i64 = 256;
/// Up to this many rows are streams that the processor follows as they are.
const STREAM_LIMIT: i64 = 16;

/// `for column: { before; for row: ...; after }`
struct Reduction<'a> {
    columns: &'a Loop,
    before: &'a [Stmt],
    rows: &'a Loop,
    after: &'a [Stmt],
    /// The range of `rows`, as it is known outside.
    depth: Range,
}

pub(super) fn interchange(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(columns) = &stmts[0] else { return None };
    let nest: Reduction = pass.column_reduction(columns)?;
    let range: Range = Range::new(columns.lo, columns.hi);
    if nest.rows.carried.iter().all(|carried| carried.reduction.is_some()) {
        pass.sweep_all(&nest, range);
    } else {
        // Threads cannot share rows whose order is fixed, so they take strips of columns.
        columns.carried.is_empty().then_some(())?;
        let strip = |pass: &mut Pass, lo: Var| {
            let code: &mut Code = &mut pass.code;
            let sums: Vec<Var> = nest.types(code).into_iter().map(|ty| code.slot(ty, FRAME_COLUMNS)).collect();
            let left: Var = code.sub(range.hi, lo);
            let width: Var = code.with(Prim::Min, left, FRAME_COLUMNS);
            let strip: Range = Range::new(lo, code.add(lo, width));
            let sweep: Loop = pass.sweep(&nest, strip, &sums);
            pass.jam(&sweep).unwrap_or_else(|| pass.code.push(Stmt::Loop(Box::new(sweep))));
            pass.finish(&nest, strip, &sums);
        };
        pass.each(Range { step: FRAME_COLUMNS, ..range }, strip, |strips| strips.independent = columns.independent);
    }
    Some(1)
}

impl Reduction<'_> {
    fn types(&self, code: &Code) -> Vec<Scalar> {
        self.rows.carried.iter().map(|carried| code.ty(carried.var)).collect()
    }

    /// Copies what comes before the reduction of a column, where nothing needs what `columns` carries.
    fn enter(&self, code: &mut Code, column: Var) -> Copier {
        let mut copier: Copier = Copier::at(self.columns.index, column);
        self.columns.carried.iter().for_each(|carried| copier.bind(carried.var, carried.init));
        copier.stmts(code, self.before);
        copier
    }
}

impl Pass<'_> {
    fn column_reduction<'a>(&mut self, columns: &'a Loop) -> Option<Reduction<'a>> {
        let (before, rows, after) = around_loop(&columns.body).filter(|_| columns.vector.is_some())?;
        let only_reads = |stmt: &Stmt| is_straight(stmt) || matches!(stmt, Stmt::If(_));
        let fits: bool = is_plain(columns)
            && self.tuning.sweep_bytes.is_finite()
            && rows.test.is_none()
            && (1..=4).contains(&rows.carried.len())
            && all_inside(before, is_straight)
            && all_inside(&rows.body.stmts, only_reads)
            && all_inside(after, is_simple);
        let (mut probe, code): (Copier, &mut Code) = (Copier::default(), &mut self.code);
        fits.then(|| probe.repeat(code, columns, Range::new(columns.lo, columns.hi)))?;
        let depth: Range = Some(probe.range(rows)).filter(|it| code.in_sight(it.lo) && code.in_sight(it.hi))?;
        let (vector, least): (i64, f64) = (self.tuning.vector_bytes as i64, self.tuning.sweep_bytes);
        let (width, height) = (code.distance(columns.lo, columns.hi), code.distance(depth.lo, depth.hi));
        let goes_down = |access: &Access| {
            let (size, down) = (access.place.elem.bytes() as i64, probe.slope(code, access, rows.index));
            let is_narrow = |count: i64| count.saturating_mul(size).saturating_abs() <= 4 * vector;
            let is_small: bool = width.is_some_and(is_narrow)
                || height.is_some_and(|height| height <= STREAM_LIMIT)
                || width.zip(height).is_some_and(|(w, h)| (w as f64) * (h as f64) * (size as f64) < least);
            down.is_some_and(|down| !code.int(down).is_some_and(is_narrow))
                && probe.stride(code, access, columns.index) == Some(1)
                && !is_small
        };
        probe.accesses.iter().any(goes_down).then_some(Reduction { columns, before, rows, after, depth })
    }

    /// One sweep for all columns, whose rows may come in any order.
    fn sweep_all(&mut self, nest: &Reduction, range: Range) {
        let code: &mut Code = &mut self.code;
        let (end, types) = (code.max(range.lo, range.hi), nest.types(code));
        let width: Var = code.sub(end, range.lo);
        let width: Var = code.with(Prim::Max, width, 0);
        let is_narrow: Var = code.with(Prim::Le, width, FRAME_COLUMNS);
        // For each array, its pointer and what is to be freed.
        let [near, far]: [Block; 2] = [true, false].map(|in_frame| {
            code.enter(Scope::Arm(None));
            let room = |&ty: &Scalar| match in_frame {
                true => [code.slot(ty, FRAME_COLUMNS), code.null()],
                false => [code.allocate(ty, width); 2],
            };
            let pointers: Vec<Var> = types.iter().flat_map(room).collect();
            code.close(pointers)
        });
        let pointers: Vec<Var> = code.branch(is_narrow, near, far, false);
        let sums: Vec<Var> = pointers.iter().step_by(2).copied().collect();
        let mut sweep: Loop = self.sweep(nest, range, &sums);
        for ((&pointer, elem), carried) in sums.iter().zip(types).zip(&nest.rows.carried) {
            sweep.buckets.extend(carried.reduction.map(|prim| Buckets { pointer, elem, extents: vec![width], prim }));
        }
        self.code.push(Stmt::Loop(Box::new(sweep)));
        self.finish(nest, range, &sums);
        pointers.into_iter().skip(1).step_by(2).for_each(|pointer| self.code.push(Stmt::Free(pointer)));
    }

    /// Writes the loop that starts `sums`, and gives the one that goes through the rows.
    fn sweep(&mut self, nest: &Reduction, range: Range, sums: &[Var]) -> Loop {
        let start = |pass: &mut Self, column: Var| {
            let (copier, at) = (nest.enter(&mut pass.code, column), pass.code.sub(column, range.lo));
            nest.rows.carried.iter().zip(sums).for_each(|(it, &sum)| pass.code.put(sum, at, copier.value(it.init)));
        };
        self.each(range, start, |start| start.vector = Some(Vector { unroll: 1 }));
        let row: Var = self.code.enter_loop(nest.depth, true);
        let update = |pass: &mut Self, column: Var| {
            let code: &mut Code = &mut pass.code;
            let mut copier: Copier = nest.enter(code, column).with(nest.rows.index, row);
            let at: Var = code.sub(column, range.lo);
            for (carried, &sum) in nest.rows.carried.iter().zip(sums) {
                copier.bind(carried.var, code.get(sum, at, code.ty(carried.var)));
            }
            copier.stmts(code, &nest.rows.body.stmts);
            nest.rows.body.yields.iter().zip(sums).for_each(|(&next, &sum)| code.put(sum, at, copier.value(next)));
        };
        self.each(range, update, |update| update.vector = nest.columns.vector);
        Loop::plain(row, nest.depth, self.code.close(Vec::new()))
    }

    /// Writes the loop that does what came after each column's reduction.
    fn finish(&mut self, nest: &Reduction, range: Range, sums: &[Var]) {
        let code: &mut Code = &mut self.code;
        let index: Var = code.enter_loop(range, true);
        let (mut copier, at): (Copier, Var) = (Copier::at(nest.columns.index, index), code.sub(index, range.lo));
        copier.stmts(code, nest.before);
        for (carried, &sum) in nest.rows.carried.iter().zip(sums) {
            copier.bind(carried.result, code.get(sum, at, code.ty(carried.var)));
        }
        copier.stmts(code, nest.after);
        let body: Block = code.close(copier.values(&nest.columns.body.yields));
        let (carried, vector): (Vec<Carried>, Option<Vector>) =
            (nest.columns.carried.clone(), Some(Vector { unroll: 1 }));
        code.push(Stmt::Loop(Box::new(Loop { carried, vector, is_tuned: true, ..Loop::plain(index, range, body) })));
    }
}
