//! Blocks an elimination, such as LU or Cholesky factorization, so that most of it becomes a contraction.
//!
//! Step `t` of an elimination works on row `t` and column `t` of a matrix, its cross, and then updates each element
//! past both from its own value and the cross. So no step of a round needs the elements past the round's last cross.
//! Their updates wait until the round ends, and each element then takes them all in a row.

use rustc_hash::FxHashSet;

use super::copy::{Access, Copier};
use super::{Pass, all_inside, around_loop, is_plain, is_straight, whole};
use crate::ir::Prim;
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Block, Carried, Loop, Stmt, Var};
use crate::schedule::memory::Effects;

/// Bounds and row lengths of more bits than this keep the nest as it was.
const BOUND_BITS: u32 = 30;

/// `for t: { cross; for row: { before; for column: { update; store } } }`
struct Elimination<'a> {
    time: &'a Loop,
    cross: &'a [Stmt],
    rows: &'a Loop,
    before: &'a [Stmt],
    columns: &'a Loop,
    update: &'a [Stmt],
    store: &'a Stmt,
}

/// What a closed copy tells of an elimination.
struct Matrix {
    /// Whether its rows do not overlap, so that an element has one row and one column.
    holds: Var,
    /// How far past `t` the first row and the first column that a step updates are.
    margins: [i64; 2],
    /// The loads of the element that is being updated.
    own: Vec<Var>,
}

pub(super) fn block(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(time) = &stmts[0] else { return None };
    let steps: i64 = whole(pass.tuning.round_steps).min(1 << 10);
    (steps > 1 && pass.tuning.tile_work.is_finite() && pass.tuning.vector_bytes > 0).then_some(())?;
    let nest: Elimination = Elimination::of(time)?;
    let matrix: Matrix = pass.matrix(&nest)?;
    let (all, code): (Range, &mut Code) = (Range::new(time.lo, time.hi), &mut pass.code);
    let count: Var = code.length(all);
    let tests: [Var; 2] = [matrix.holds, code.with(Prim::Ge, count, 2 * steps)];
    let pays: Var = code.all(&tests);
    let round = |pass: &mut Pass, first: Var| {
        let length: Var = pass.code.number(steps);
        let round: Range = pass.code.part(all, first, length);
        let corner: [Var; 2] = matrix.margins.map(|margin| pass.code.with(Prim::Add, round.hi, margin - 1));
        pass.each(round, |pass, step| nest.near(&mut pass.code, step, corner), |_| ());
        nest.far(&mut pass.code, &matrix, round, corner);
    };
    let rounds: Range = Range { step: steps, ..all };
    pass.version(pays, &stmts[..1], |pass| pass.each(rounds, round, |rounds| rounds.is_tuned = false));
    Some(1)
}

impl<'a> Elimination<'a> {
    fn of(time: &'a Loop) -> Option<Elimination<'a>> {
        let (Stmt::Loop(rows), cross) = time.body.stmts.split_last()? else { return None };
        let (before, columns, after) = around_loop(&rows.body)?;
        let (store @ Stmt::Store(..), update) = columns.body.stmts.split_last()? else { return None };
        let is_line = |stmt: &Stmt| match stmt {
            Stmt::Loop(line) => is_plain(line) && line.carried.is_empty(),
            _ => is_straight(stmt) || matches!(stmt, Stmt::Store(..)),
        };
        let fits: bool = [time, rows, columns].iter().all(|it| is_plain(it) && it.carried.is_empty())
            && after.is_empty()
            && all_inside(cross, is_line)
            && all_inside(before, is_straight)
            && all_inside(update, is_straight);
        fits.then_some(Elimination { time, cross, rows, before, columns, update, store })
    }

    /// One step, without the elements from `corner` on.
    fn near(&self, code: &mut Code, step: Var, corner: [Var; 2]) {
        let mut copier: Copier = Copier::at(self.time.index, step);
        copier.stmts(code, self.cross);
        let rows: Range = copier.range(self.rows);
        let top: Range = Range::new(rows.lo, code.min(rows.hi, corner[0]));
        let top: Loop = copier.repeat(code, self.rows, top);
        code.push(Stmt::Loop(Box::new(top)));
        let rest: Range = Range::new(corner[0], rows.hi);
        let row: Var = code.enter_loop(rest, true);
        copier.bind(self.rows.index, row);
        copier.stmts(code, self.before);
        let columns: Range = copier.range(self.columns);
        let left: Range = Range::new(columns.lo, code.min(columns.hi, corner[1]));
        let mut left: Loop = copier.repeat(code, self.columns, left);
        left.vector.iter_mut().for_each(|vector| vector.unroll = 1);
        code.push(Stmt::Loop(Box::new(left)));
        let body: Block = code.close(Vec::new());
        code.push(Stmt::Loop(Box::new(Loop::plain(row, rest, body))));
    }

    /// All steps of a round for each element from `corner` on.
    fn far(&self, code: &mut Code, matrix: &Matrix, round: Range, corner: [Var; 2]) {
        let values = || self.cross.iter().filter(|stmt| is_straight(stmt));
        // The ends of the ranges and the place of an element are the same in every step.
        let mut copier: Copier = Copier::at(self.time.index, round.lo);
        values().for_each(|stmt| copier.stmt(code, stmt));
        let rows: Range = Range::new(corner[0], copier.value(self.rows.hi));
        let row: Var = code.enter_loop(rows, true);
        copier.bind(self.rows.index, row);
        copier.stmts(code, self.before);
        let columns: Range = Range::new(corner[1], copier.value(self.columns.hi));
        let column: Var = code.enter_loop(columns, true);
        copier.bind(self.columns.index, column);
        copier.stmts(code, self.update);

        let Stmt::Store(_, stored) = *self.store else { unreachable!("an update ends with its store") };
        let (init, step): (Var, Var) = (copier.value(matrix.own[0]), code.enter_loop(round, true));
        let var: Var = code.fresh(code.ty(init));
        let mut inner: Copier = copier.clone().with(self.time.index, step);
        matrix.own.iter().for_each(|&own| inner.bind(own, var));
        values().for_each(|stmt| inner.stmt(code, stmt));
        inner.stmts(code, self.before);
        inner.some(code, self.update, |var| !matrix.own.contains(&var));
        let body: Block = code.close(vec![inner.value(stored)]);
        let result: Var = code.fresh(code.ty(init));
        let carried: Vec<Carried> = vec![Carried { var, init, result, reduction: None }];
        code.push(Stmt::Loop(Box::new(Loop { carried, ..Loop::plain(step, round, body) })));
        copier.with(stored, result).stmt(code, self.store);

        for (index, range, vector) in [(column, columns, self.columns.vector), (row, rows, None)] {
            let body: Block = code.close(Vec::new());
            code.push(Stmt::Loop(Box::new(Loop { independent: true, vector, ..Loop::plain(index, range, body) })));
        }
    }
}

impl Pass<'_> {
    fn matrix(&mut self, nest: &Elimination) -> Option<Matrix> {
        let class: Var = self.classes.class(nest.store.operands()[0]);
        self.reads_only_late_values(nest, class).then_some(())?;
        let (mut probe, code): (Copier, &mut Code) = (Copier::default(), &mut self.code);
        probe.repeat(code, nest.time, Range::new(nest.time.lo, nest.time.hi));
        let accesses: Vec<Access> =
            probe.accesses.iter().filter(|it| self.classes.class(it.base) == class).copied().collect();
        let store: Access = *accesses.last()?;
        let length: Var = probe.slope(code, &store, nest.rows.index).filter(|&length| code.in_sight(length))?;
        let lines =
            nest.cross.iter().filter_map(|stmt| if let Stmt::Loop(line) = stmt { Some(line.index) } else { None });
        let indices: Vec<Var> =
            [nest.time.index, nest.rows.index, nest.columns.index].into_iter().chain(lines).collect();
        let indices: Vec<Var> = probe.values(&indices);
        let (step, element): (Var, [Var; 2]) = (indices[0], [indices[1], indices[2]]);

        let (zero, mut own, mut bounds) = (code.number(0), Vec::new(), vec![length, nest.time.lo, nest.time.hi]);
        let origin =
            |code: &mut Code, it: &Access| indices.iter().fold(it.place.flat, |flat, &x| code.at(flat, x, zero));
        let (start, mut window): (Var, [Var; 2]) = (origin(code, &store), code.hull(step)?.into());
        for access in &accesses {
            let from: Var = origin(code, access);
            (access.place.root == store.place.root && code.in_sight(from) && code.distance(start, from) == Some(0))
                .then_some(())?;
            let at: [Var; 2] = position(code, access, &indices, length)?;
            match at == element {
                true => own.extend((!access.writes).then_some(access.value)),
                false => at.contains(&step).then_some(())?,
            }
            let (rows, columns) = (code.hull(at[0])?, code.hull(at[1])?);
            window = [code.min(window[0], columns.0), code.max(window[1], columns.1)];
            bounds.extend([rows.0, rows.1]);
        }
        (position(code, &store, &indices, length)? == element && !own.is_empty()).then_some(())?;
        let ranges: [Range; 2] = [probe.range(nest.rows), probe.range(nest.columns)];
        let margin = |range: Range| code.distance(step, range.lo).filter(|margin| (1..=64).contains(margin));
        let margins: [i64; 2] = [margin(ranges[0])?, margin(ranges[1])?];
        let drift: Var = code.slope(ranges[1].hi, step)?;
        (code.in_sight(ranges[0].hi) && code.int(drift) == Some(0)).then_some(())?;
        let width: Var = code.sub(window[1], window[0]);
        bounds.extend(window);
        let tests: [Var; 2] = [code.prim(Prim::Lt, &[width, length]), code.are_small(&bounds, BOUND_BITS)];
        Some(Matrix { holds: code.all(&tests), margins, own })
    }

    /// Whether all that the update takes from a step, besides the matrix's cross as the step leaves it, stays as it is.
    fn reads_only_late_values(&self, nest: &Elimination, class: Var) -> bool {
        let Some(last) = nest.time.body.stmts.last() else { return false };
        let Effects { uses: mut needed, reads, .. } = self.classes.effects(last);
        let effects: Vec<Effects> = nest.cross.iter().map(|stmt| self.classes.effects(stmt)).collect();
        let others: FxHashSet<Var> =
            effects.iter().flat_map(|it| &it.writes).copied().filter(|&it| it != class).collect();
        let mut is_late: bool = true;
        for (stmt, effects) in nest.cross.iter().zip(&effects).rev() {
            is_late &= effects.writes.is_empty();
            if stmt.results().iter().any(|result| needed.contains(result)) {
                needed.extend(&effects.uses);
                if !effects.reads.is_disjoint(&others) || (effects.reads.contains(&class) && !is_late) {
                    return false;
                }
            }
        }
        reads.is_disjoint(&others)
    }
}

/// The indices that are the row and the column of an access to a matrix whose rows have this `length`.
fn position(code: &mut Code, access: &Access, indices: &[Var], length: Var) -> Option<[Var; 2]> {
    let mut at: [Vec<Var>; 2] = Default::default();
    for &index in indices {
        let slope: Var = code.slope(access.place.flat, index)?;
        let [down, across]: [bool; 2] = match (code.distance(length, slope), code.int(slope)) {
            (_, Some(0)) => [false, false],
            (Some(0), _) => [true, false],
            (Some(1), _) => [true, true],
            (_, Some(1)) => [false, true],
            _ => return None,
        };
        at[0].extend(down.then_some(index));
        at[1].extend(across.then_some(index));
    }
    if let [&[row], &[column]] = [&at[0][..], &at[1][..]] { Some([row, column]) } else { None }
}
