//! One register tile: its starting values, the steps that all its elements share, and what follows for each element.
//!
//! A tile that is short of rows repeats its last one, and a tile across the edge of a triangle also computes elements
//! outside it. Only the nest's own elements are finished, and only they are read or written in the nest's arrays.

use super::super::Pass;
use super::super::copy::Copier;
use super::{COLUMN, Contraction, ROW, Shape};
use crate::ir::Prim;
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Block, Carried, Loop, Stmt, Var, Vector};

/// Operands in the order in which a tile reads them: `width` of each for every step from `first` on.
#[derive(Clone, Copy)]
pub(super) struct Packed<'a> {
    pub arrays: &'a [Var],
    pub start: Var,
    pub first: Var,
    pub width: i64,
}

pub(super) struct Tile<'a> {
    pub rows: Range,
    pub columns: Range,
    pub steps: Range,
    /// Operands that are not packed are read where they are.
    pub left: Option<Packed<'a>>,
    pub right: Option<Packed<'a>>,
    /// The arrays of the running values, and the tile's place in them.
    pub sums: &'a [Var],
    pub start: Var,
    /// Whether its steps are the first and the last of its elements.
    pub is_first: Var,
    pub is_last: Var,
}

impl Packed<'_> {
    fn flat(&self, code: &mut Code, step: Var, position: Var) -> Var {
        let (before, width) = (code.sub(step, self.first), code.number(self.width));
        let line: Var = code.advance(self.start, before, width);
        code.add(line, position)
    }

    pub fn put(&self, code: &mut Code, step: Var, position: Var, values: &[Var]) {
        let flat: Var = self.flat(code, step, position);
        self.arrays.iter().zip(values).for_each(|(&array, &value)| code.put(array, flat, value));
    }

    /// Has `copier` take `vars` from here.
    fn lend(&self, code: &mut Code, step: Var, position: Var, vars: &[Var], copier: &mut Copier) {
        let flat: Var = self.flat(code, step, position);
        self.arrays.iter().zip(vars).for_each(|(&array, &var)| copier.bind(var, code.get(array, flat, code.ty(var))));
    }
}

impl Tile<'_> {
    /// The place of a running value, by its row in the tile and its column in the nest.
    fn flat(&self, code: &mut Code, shape: Shape, row: Var, column: Var) -> Var {
        let (width, across) = (code.number(shape.columns), code.sub(column, self.columns.lo));
        let line: Var = code.advance(self.start, row, width);
        code.add(line, across)
    }

    fn get(&self, code: &mut Code, nest: &Contraction, flat: Var) -> Vec<Var> {
        self.sums.iter().zip(&nest.steps.carried).map(|(&sum, it)| code.get(sum, flat, code.ty(it.var))).collect()
    }

    fn put(&self, code: &mut Code, flat: Var, values: &[Var]) {
        self.sums.iter().zip(values).for_each(|(&sum, &value)| code.put(sum, flat, value));
    }
}

impl Contraction<'_> {
    /// Copies what comes before the columns of a tile's row, or of its last if it has no such row.
    pub(super) fn enter_row(&self, code: &mut Code, rows: Range, row: i64) -> Copier {
        let (wanted, last) = (code.with(Prim::Add, rows.lo, row), code.with(Prim::Sub, rows.hi, 1));
        let exists: bool = row == 0 || code.distance(rows.lo, rows.hi).is_some_and(|count| row < count);
        let mut copier: Copier = Copier::at(self.rows.index, if exists { wanted } else { code.min(wanted, last) });
        copier.stmts(code, self.before_columns);
        copier
    }

    /// Copies the steps over `range` of one element, and gives the values after them.
    fn own_steps(&self, code: &mut Code, copier: &mut Copier, range: Range, inits: &[Var]) -> Vec<Var> {
        let steps: Loop = Loop { vector: None, ..copier.resume(code, self.steps, range, inits) };
        let results: Vec<Var> = steps.carried.iter().map(|carried| carried.result).collect();
        code.push(Stmt::Loop(Box::new(steps)));
        results
    }
}

impl Pass<'_> {
    pub(super) fn tile(&mut self, nest: &Contraction, shape: Shape, tile: &Tile) {
        let area: [Range; 2] = [tile.rows, tile.columns];
        let code: &mut Code = &mut self.code;
        let (mut columns, mut is_busy): (Range, Var) = (tile.columns, code.truth(true));
        if nest.ragged.is_some() && !nest.has_ragged_steps() {
            let any: Range = nest.extent(code, nest.across, area, [true; 2]);
            columns.hi = code.min(columns.hi, any.hi);
            let lo: Var = code.max(columns.lo, any.lo);
            is_busy = code.prim(Prim::Lt, &[lo, columns.hi]);
        }
        // An element takes by itself the steps that it has before or after those of the whole tile.
        let shared: Range = nest.extent(code, nest.along, area, [false; 2]);
        let is_whole: bool = nest.ragged.is_none() || nest.has_ragged_steps();
        let starts_itself: bool = shared.lo == nest.along.lo
            && (is_whole || nest.steps.carried.iter().all(|carried| nest.needs_only(carried.init, 0)));
        let start = |code: &mut Code, copier: &mut Copier, flat: Var| {
            let (own, mut values): (Range, Vec<Var>) =
                (copier.range(nest.steps), nest.steps.carried.iter().map(|it| copier.value(it.init)).collect());
            if shared.lo != nest.along.lo {
                let early: Range = Range::new(own.lo, code.min(shared.lo, own.hi));
                values = nest.own_steps(code, copier, early, &values);
            }
            tile.put(code, flat, &values);
        };
        let finish = |code: &mut Code, copier: &mut Copier, flat: Var| {
            let (own, mut values): (Range, Vec<Var>) = (copier.range(nest.steps), tile.get(code, nest, flat));
            if shared.hi != nest.along.hi {
                let late: Range = Range::new(code.max(shared.hi, own.lo), own.hi);
                values = nest.own_steps(code, copier, late, &values);
            }
            nest.steps.carried.iter().zip(values).for_each(|(carried, value)| copier.bind(carried.result, value));
            copier.stmts(code, nest.after_steps);
        };
        // A tile that is known to be whole finishes its elements from the registers.
        let ends_itself: bool = nest.ragged.is_none()
            && self.code.int(tile.is_last) == Some(1)
            && self.code.distance(tile.rows.lo, tile.rows.hi) == Some(shape.rows);
        self.version(is_busy, &[], |pass| {
            if !starts_itself {
                pass.version(tile.is_first, &[], |pass| pass.elements(nest, shape, tile, start));
            }
            pass.kernel(nest, shape, tile, columns, [starts_itself, ends_itself]);
            if !ends_itself {
                pass.version(tile.is_last, &[], |pass| pass.elements(nest, shape, tile, finish));
            }
        });
    }

    /// Writes `body` for each element that the nest has in a tile, after what comes before its steps.
    fn elements(&mut self, nest: &Contraction, shape: Shape, tile: &Tile, body: impl Fn(&mut Code, &mut Copier, Var)) {
        let row = |pass: &mut Self, row: Var| {
            let (code, mut copier): (&mut Code, Copier) = (&mut pass.code, Copier::at(nest.rows.index, row));
            copier.stmts(code, nest.before_columns);
            let (own, down): (Range, Var) = (copier.range(nest.columns), code.sub(row, tile.rows.lo));
            let columns: Range = match nest.ragged {
                Some(_) => Range::new(code.max(own.lo, tile.columns.lo), code.min(own.hi, tile.columns.hi)),
                None => tile.columns,
            };
            let column = |pass: &mut Self, column: Var| {
                let (code, mut copier) = (&mut pass.code, copier.with(nest.columns.index, column));
                copier.stmts(code, nest.before_steps);
                let flat: Var = tile.flat(code, shape, down, column);
                body(code, &mut copier, flat);
            };
            pass.lanes(columns, 1, column);
        };
        self.each(tile.rows, row, |_| ());
    }

    /// Writes a vector loop. It counts from 0, so that the back end sees a length that is a constant.
    fn lanes(&mut self, range: Range, unroll: i64, body: impl FnOnce(&mut Self, Var)) {
        let length: Var = match self.code.distance(range.lo, range.hi) {
            Some(length) => self.code.number(length),
            None => self.code.length(range),
        };
        let lanes: Range = self.code.below(length);
        let lane = |pass: &mut Self, lane: Var| {
            let index: Var = pass.code.add(range.lo, lane);
            body(pass, index);
        };
        self.each(lanes, lane, |lanes| lanes.vector = Some(Vector { unroll: unroll as u8 }));
    }

    fn kernel(&mut self, nest: &Contraction, shape: Shape, tile: &Tile, columns: Range, ends: [bool; 2]) {
        let [starts_itself, ends_itself] = ends;
        let mut copiers: Vec<Copier> =
            (0..shape.rows).map(|row| nest.enter_row(&mut self.code, tile.rows, row)).collect();
        self.lanes(columns, shape.vectors, |pass, column| {
            let code: &mut Code = &mut pass.code;
            let mut flats: Vec<Var> = Vec::new();
            for (row, copier) in copiers.iter_mut().enumerate() {
                copier.bind(nest.columns.index, column);
                copier.some(code, nest.before_steps, |var| nest.needs_only(var, ROW | COLUMN));
                let row: Var = code.number(row as i64);
                flats.push(tile.flat(code, shape, row, column));
            }
            let fresh = copiers.iter().flat_map(|copier| nest.steps.carried.iter().map(|it| copier.value(it.init)));
            let inits: Vec<Var> = match code.int(tile.is_first).filter(|_| starts_itself) {
                Some(1) => fresh.collect(),
                _ if !starts_itself => flats.iter().flat_map(|&flat| tile.get(code, nest, flat)).collect(),
                _ => {
                    code.enter(Scope::Arm(None));
                    let kept: Vec<Var> = flats.iter().flat_map(|&flat| tile.get(code, nest, flat)).collect();
                    let later: Block = code.close(kept);
                    code.branch(tile.is_first, Block { stmts: Vec::new(), yields: fresh.collect() }, later, false)
                }
            };
            let results: Vec<Var> = steps(code, nest, tile, &mut copiers, column, &inits);
            for ((copier, flat), values) in copiers.iter_mut().zip(flats).zip(results.chunks(tile.sums.len())) {
                match ends_itself {
                    true => copier.stmts(code, nest.after_steps),
                    false => tile.put(code, flat, values),
                }
            }
        });
    }
}

/// Writes the loop over the steps for all rows of a column, and gives its results.
fn steps(
    code: &mut Code,
    nest: &Contraction,
    tile: &Tile,
    rows: &mut [Copier],
    column: Var,
    inits: &[Var],
) -> Vec<Var> {
    let step: Var = code.enter_loop(tile.steps, true);
    let (across, mut yields): (Var, Vec<Var>) = (code.sub(column, tile.columns.lo), Vec::new());
    let is_lent = |var: Var| {
        (tile.left.is_some() && nest.left.values.contains(&var))
            || (tile.right.is_some() && nest.right.values.contains(&var))
    };
    for (row, copier) in rows.iter_mut().enumerate() {
        let row: Var = code.number(row as i64);
        copier.bind(nest.steps.index, step);
        nest.steps.carried.iter().for_each(|carried| copier.bind(carried.var, code.fresh(code.ty(carried.var))));
        tile.right.iter().for_each(|packed| packed.lend(code, step, across, &nest.right.values, copier));
        tile.left.iter().for_each(|packed| packed.lend(code, step, row, &nest.left.values, copier));
        copier.some(code, &nest.steps.body.stmts, |var| !is_lent(var));
        yields.extend(copier.values(&nest.steps.body.yields));
    }
    let (body, mut carried): (Block, Vec<Carried>) = (code.close(yields), Vec::new());
    for (copier, inits) in rows.iter_mut().zip(inits.chunks(nest.steps.carried.len())) {
        carried.extend(nest.steps.carried.iter().zip(inits).map(|(it, &init)| copier.carry(code, it, init)));
    }
    let results: Vec<Var> = carried.iter().map(|carried| carried.result).collect();
    code.push(Stmt::Loop(Box::new(Loop { carried, is_tuned: true, ..Loop::plain(step, tile.steps, body) })));
    results
}
