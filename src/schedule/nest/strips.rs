//! Cuts the inner loop of a transposition into strips, each of which goes through all of the outer loop.
//!
//! Such a loop takes one element from each cache line that it touches, and the next iterations of the outer loop take
//! the others. With a strip's few lines in use, those are still in the first cache.

use super::copy::{Access, Copier};
use super::{Pass, all_inside, around_loop, is_plain, is_simple, whole};
use crate::ir::Prim;
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Loop, Stmt, Var};

const LINE_BYTES: u64 = 64;
/// The fewest iterations of the outer loop, and the fewest strips, for which they are cut.
const LEAST_ROWS: i64 = 8;
const LEAST_STRIPS: i64 = 16;
/// Bounds of more bits than this keep the nest as it was.
const BOUND_BITS: u32 = 40;

pub(super) fn cut(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(outer) = &stmts[0] else { return None };
    let Some((before, inner, [])) = around_loop(&outer.body) else { return None };
    let is_free = |it: &&Loop| it.independent && is_plain(it) && it.carried.is_empty() && !it.is_tuned;
    let fits: bool = [outer, inner].iter().all(is_free) && outer.vector.is_none();
    (fits && pass.tuning.strip_bytes.is_finite() && all_inside(&inner.body.stmts, is_simple)).then_some(())?;

    let (mut probe, code): (Copier, &mut Code) = (Copier::default(), &mut pass.code);
    let rows: Range = Range::new(outer.lo, outer.hi);
    probe.repeat(code, outer, rows);
    let crosses = |access: &&Access| {
        let is_far = |stride: i64| stride.unsigned_abs().saturating_mul(access.place.elem.bytes() as u64) >= LINE_BYTES;
        matches!(probe.stride(code, access, outer.index), Some(-1 | 1))
            && probe.slope(code, access, inner.index).is_some_and(|slope| code.int(slope).is_none_or(is_far))
    };
    let bytes: i64 = probe.accesses.iter().find(crosses)?.place.elem.bytes() as i64;
    let (columns, width): (Range, i64) =
        (probe.range(inner), (whole(pass.tuning.strip_bytes) / bytes).clamp(1, 1 << 20));
    (code.in_sight(columns.lo) && code.in_sight(columns.hi)).then_some(())?;
    let (height, length) = (code.length(rows), code.length(columns));
    let tests: [Var; 3] = [
        code.are_small(&[columns.lo, columns.hi], BOUND_BITS),
        code.with(Prim::Ge, height, LEAST_ROWS),
        code.with(Prim::Ge, length, LEAST_STRIPS * width),
    ];
    let (pays, size) = (code.all(&tests), code.number(width));
    (code.int(pays) != Some(0)).then_some(())?;
    let strip = |pass: &mut Pass, lo: Var| {
        let part: Range = pass.code.part(columns, lo, size);
        let row = |pass: &mut Pass, row: Var| {
            let mut copier: Copier = Copier::at(outer.index, row);
            copier.stmts(&mut pass.code, before);
            let copy: Loop = copier.repeat(&mut pass.code, inner, part);
            pass.code.push(Stmt::Loop(Box::new(copy)));
        };
        pass.each(rows, row, |_| ());
    };
    let starts: Range = Range { step: width, ..columns };
    pass.version(pays, &stmts[..1], |pass| pass.each(starts, strip, |strips| strips.independent = true));
    Some(1)
}
