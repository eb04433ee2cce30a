//! Register tiles, cache blocks and packed panels for contractions.
//!
//! A contraction is two independent loops, over rows and columns, around a third that carries values. The operators
//! do not matter: it is enough that a step combines something that depends on the row with something that depends on
//! the column. Each element still takes its steps in order.

mod blocks;
mod tile;

use rustc_hash::{FxHashMap, FxHashSet};

use super::copy::Copier;
use super::{Pass, all_inside, around_loop, is_plain, is_simple, is_straight};
use crate::ir::{Prim, Scalar};
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Expr, Loop, POINTER, Stmt, Var};
use crate::schedule::memory::Effects;

/// A set of what a value depends on.
type Needs = u8;
const ROW: Needs = 1;
const COLUMN: Needs = 2;
const STEP: Needs = 4;
const CARRIED: Needs = 8;
const MEMORY: Needs = 16;

/// The most statements of a step.
const STEP_LIMIT: usize = 48;

/// `for row: { before_columns; for column: { before_steps; for step: ...; after_steps } }`
struct Contraction<'a> {
    rows: &'a Loop,
    before_columns: &'a [Stmt],
    columns: &'a Loop,
    before_steps: &'a [Stmt],
    steps: &'a Loop,
    after_steps: &'a [Stmt],
    needs: FxHashMap<Var, Needs>,
    /// What a step takes from its row and from its column.
    left: Operands,
    right: Operands,
    /// The ranges of `columns` and `steps` in a closed copy. At most one bound moves, as `ragged` says.
    across: Range,
    along: Range,
    ragged: Option<Ragged>,
    /// The bytes of the widest value in a step.
    widest: usize,
    /// How many values a step computes besides its results.
    temporaries: usize,
}

#[derive(Default)]
struct Operands {
    values: Vec<Var>,
    /// Whether they are elements that lie in memory as a tile reads them.
    are_in_place: bool,
    /// Whether some are made from elements that lie the other way.
    are_transposed: bool,
}

/// A bound that moves with the row or with the column.
#[derive(Clone, Copy)]
struct Ragged {
    bound: Var,
    with: Needs,
    /// That index in the closed copy.
    index: Var,
    slope: i64,
}

/// How many rows and vectors a register tile has.
#[derive(Clone, Copy)]
struct Shape {
    rows: i64,
    vectors: i64,
    columns: i64,
}

pub(super) fn tile(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(rows) = &stmts[0] else { return None };
    (pass.tuning.tile_work.is_finite() && pass.tuning.vector_bytes > 0).then_some(())?;
    let mut nest: Contraction = Contraction::of(rows)?;
    // These are loaded again for each tile.
    let writes: Effects = pass.classes.effects(&stmts[0]);
    nest.before_columns.iter().all(|stmt| pass.classes.effects(stmt).reads.is_disjoint(&writes.writes)).then_some(())?;
    nest.measure(&mut pass.code)?;
    // A tile across the edge of a triangle computes elements outside it, which could raise floating-point exceptions.
    if pass.tuning.math.keeps_exceptions() && nest.ragged.is_some() && !nest.has_ragged_steps() {
        (!nest.straight().any(|stmt| pass.code.raises(stmt))).then_some(())?;
    }
    let shape: Shape = nest.shape(&pass.code, pass.tuning.vector_bytes)?;
    pass.contraction(&nest, shape, &stmts[..1]);
    Some(1)
}

impl<'a> Contraction<'a> {
    fn of(rows: &'a Loop) -> Option<Contraction<'a>> {
        let (before_columns, columns, after_columns) = around_loop(&rows.body)?;
        let (before_steps, steps, after_steps) = around_loop(&columns.body)?;
        let fits: bool = [rows, columns].iter().all(|it| it.independent && it.carried.is_empty() && is_plain(it))
            && is_plain(steps)
            && !steps.carried.is_empty()
            && steps.body.stmts.len() <= STEP_LIMIT
            && [before_columns, after_columns, before_steps, &steps.body.stmts]
                .iter()
                .all(|it| all_inside(it, is_straight))
            && all_inside(after_steps, is_simple);
        let range = |repeated: &Loop| Range::new(repeated.lo, repeated.hi);
        fits.then(|| Contraction {
            rows,
            before_columns,
            columns,
            before_steps,
            steps,
            after_steps,
            needs: FxHashMap::default(),
            left: Operands::default(),
            right: Operands::default(),
            across: range(columns),
            along: range(steps),
            ragged: None,
            widest: 4,
            temporaries: 0,
        })
    }

    fn needs(&self, var: Var) -> Needs {
        self.needs.get(&var).copied().unwrap_or(0)
    }

    /// Whether a value depends on nothing but these indices.
    fn needs_only(&self, var: Var, indices: Needs) -> bool {
        self.needs(var) & !(indices | MEMORY) == 0
    }

    fn straight(&self) -> impl DoubleEndedIterator<Item = &'a Stmt> + use<'a> {
        self.before_columns.iter().chain(self.before_steps).chain(&self.steps.body.stmts)
    }

    /// Finds the operands and the bounds, unless tiles would be wrong or useless.
    fn measure(&mut self, code: &mut Code) -> Option<()> {
        self.needs.extend([(self.rows.index, ROW), (self.columns.index, COLUMN), (self.steps.index, STEP)]);
        self.needs.extend(self.steps.carried.iter().map(|carried| (carried.var, CARRIED)));
        for stmt in self.straight() {
            let own: Needs = if matches!(stmt, Stmt::Load(..)) { MEMORY } else { 0 };
            self.needs.insert(stmt.results()[0], stmt.operands().iter().fold(own, |all, &it| all | self.needs(it)));
        }
        let mut probe: Copier = Copier::default();
        probe.repeat(code, self.rows, Range::new(self.rows.lo, self.rows.hi));
        self.find_ragged(code, &probe)?;
        let stride = |code: &mut Code, value: Var, index: Var| {
            let access = probe.accesses.iter().find(|access| access.value == value && !access.writes)?;
            probe.stride(code, access, index)
        };

        (self.left.are_in_place, self.right.are_in_place) = (true, true);
        self.left.are_transposed = self.steps.body.stmts.iter().any(|stmt| match *stmt {
            Stmt::Load(var, _) => {
                self.needs(var) == ROW | STEP | MEMORY && stride(code, var, self.rows.index) == Some(1)
            }
            _ => false,
        });
        let mut wanted: FxHashSet<Var> = self.steps.body.yields.iter().copied().collect();
        for stmt in self.straight().rev() {
            let Some(var) = Some(stmt.results()[0]).filter(|var| wanted.contains(var)) else { continue };
            let (needs, ty): (Needs, Scalar) = (self.needs(var), code.ty(var));
            let is_index: bool = needs & (MEMORY | CARRIED) == 0 && (ty == Scalar::I64 || ty == POINTER);
            self.widest = self.widest.max(if is_index || needs & COLUMN == 0 { 0 } else { ty.bytes() });
            match (needs, stmt) {
                (_, Stmt::Let(_, Expr::Pointer(..))) => wanted.extend(stmt.operands()),
                _ if needs == ROW | STEP | MEMORY => {
                    self.left.are_in_place &= stride(code, var, self.steps.index) == Some(1);
                    self.left.values.push(var);
                }
                _ if needs == COLUMN | STEP | MEMORY => {
                    self.right.are_in_place &= stride(code, var, self.columns.index) == Some(1);
                    self.right.values.push(var);
                }
                // A tile also runs for elements that the nest does not have, where these could fault.
                (_, Stmt::Let(_, Expr::Prim(Prim::Div | Prim::Rem, _))) if ty.is_int() => return None,
                (_, Stmt::Load(..)) if needs & CARRIED != 0 => return None,
                (_, Stmt::Load(..)) if needs & (ROW | COLUMN) == ROW | COLUMN => {
                    (self.ragged.is_none() && stride(code, var, self.columns.index) == Some(1)).then_some(())?;
                    wanted.extend(stmt.operands());
                }
                (_, Stmt::Let(_, Expr::Prim(prim, _))) if prim.is_libm() && needs & STEP != 0 => return None,
                _ => {
                    let is_result: bool = self.steps.body.yields.contains(&var);
                    self.temporaries += usize::from(!is_index && !is_result && needs & (COLUMN | CARRIED) != 0);
                    wanted.extend(stmt.operands());
                }
            }
        }
        let widths = self.steps.carried.iter().map(|carried| code.ty(carried.var).bytes());
        self.widest = widths.fold(self.widest, usize::max);
        (!self.left.values.is_empty() && !self.right.values.is_empty()).then_some(())
    }

    fn find_ragged(&mut self, code: &mut Code, probe: &Copier) -> Option<()> {
        (self.across, self.along) = (probe.range(self.columns), probe.range(self.steps));
        let originals: [Var; 4] = [self.columns.lo, self.columns.hi, self.steps.lo, self.steps.hi];
        for (position, original) in originals.into_iter().enumerate() {
            let (bound, with): (Var, Needs) = (probe.value(original), self.needs(original));
            if !code.in_sight(bound) {
                let index: Var = probe.value(if with == ROW { self.rows.index } else { self.columns.index });
                let slope: i64 = code.slope(bound, index).and_then(|slope| code.int(slope))?;
                let fits: bool = matches!((with, position), (ROW, _) | (COLUMN, 2..)) && slope.unsigned_abs() == 1;
                let start: Var = code.at(bound, index, self.rows.lo);
                (fits && code.in_sight(start) && self.ragged.is_none()).then_some(())?;
                self.ragged = Some(Ragged { bound, with, index, slope });
            }
        }
        Some(())
    }

    /// The largest tile that the registers hold, or less if the nest is known to be small.
    fn shape(&self, code: &Code, vector_bytes: usize) -> Option<Shape> {
        let (registers, most): (usize, i64) = if vector_bytes >= 64 { (32, 4) } else { (16, 2) };
        let lanes: i64 = (vector_bytes / self.widest) as i64;
        let height: Option<i64> = code.distance(self.rows.lo, self.rows.hi);
        let width: Option<i64> = code.distance(self.across.lo, self.across.hi);
        (height.is_none_or(|height| height >= 2) && width.is_none_or(|width| width >= 3)).then_some(())?;
        let needed: u64 = width.map_or(u64::MAX, |width| (width as u64).div_ceil(lanes as u64));
        let mut choices = [4, 2, 1].into_iter().filter(|&vectors| vectors <= most && vectors as u64 <= needed);
        choices.find_map(|vectors: i64| {
            let others: usize = vectors as usize * self.right.values.len() + self.left.values.len();
            let free: usize = registers.checked_sub(others + self.temporaries.min(2))?;
            let rows: i64 = (free / (vectors as usize * self.steps.carried.len())) as i64;
            let rows: i64 = Some(rows.min(if vectors == most { 6 } else { 8 })).filter(|&rows| rows >= 2)?;
            // Of a known number of rows, few should be computed twice. A tile's own cost is about half a row's.
            let price = |height: i64, rows: i64| (height.min(1 << 20) + rows - 1) / rows * (2 * rows + 1);
            let best = |height: i64| (2..=rows).rev().min_by_key(|&rows| price(height, rows));
            Some(Shape { rows: height.and_then(best).unwrap_or(rows), vectors, columns: vectors * lanes })
        })
    }

    /// The part of `range` that any or that each element in these rows and columns has. Neither may be empty.
    fn extent(&self, code: &mut Code, range: Range, area: [Range; 2], [any_row, any_column]: [bool; 2]) -> Range {
        let Some(Ragged { bound, with, index, slope }) = self.ragged else { return range };
        let (over, is_union): (Range, bool) = if with == ROW { (area[0], any_row) } else { (area[1], any_column) };
        let last: Var = code.with(Prim::Sub, over.hi, 1);
        let mut extreme = |var: Var, is_greatest: bool| match var == bound {
            true => code.at(bound, index, if is_greatest == (slope > 0) { last } else { over.lo }),
            false => var,
        };
        Range::new(extreme(range.lo, !is_union), extreme(range.hi, is_union))
    }

    /// Whether the number of steps differs from element to element.
    fn has_ragged_steps(&self) -> bool {
        self.ragged.is_some_and(|ragged| [self.along.lo, self.along.hi].contains(&ragged.bound))
    }
}
