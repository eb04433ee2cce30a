//! The loops around the register tiles.
//!
//! ```text
//! for each block of rows                       threads share these
//!   for each band of columns                   all columns, unless there are several slices
//!     for each slice of the steps              pack the block's operands
//!       for each panel of columns              pack the panel's operands
//!         for each tile of the block
//! ```

use super::super::copy::Copier;
use super::super::{Pass, whole};
use super::tile::{Packed, Tile};
use super::{COLUMN, Contraction, ROW, STEP, Shape};
use crate::ir::{Prim, Scalar};
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Stmt, Var, Vector};

/// The most steps of a slice and rows of a block, and the panels of a band.
const SLICE_LIMIT: i64 = 1024;
const BLOCK_LIMIT: i64 = 1024;
const BAND_PANELS: i64 = 16;
/// The most register tiles across a panel.
const ABREAST_LIMIT: i64 = 16;
/// The steps that are packed at a time where each step is a stream of its own.
const STRETCH: i64 = 8;
/// Bounds of more bits than this keep the nest as it was.
const BOUND_BITS: u32 = 40;

/// The sizes of the pieces.
#[derive(Clone, Copy)]
struct Sizes {
    block: Var,
    band: Var,
    slice: Var,
    /// Whether the running values must wait in memory between slices.
    is_sliced: Var,
}

/// Room for each packed operand and each running value.
struct Room {
    left: Vec<Var>,
    right: Vec<Var>,
    sums: Vec<Var>,
}

fn types(code: &Code, vars: impl IntoIterator<Item = Var>) -> Vec<Scalar> {
    vars.into_iter().map(|var| code.ty(var)).collect()
}

fn bytes(code: &Code, vars: &[Var]) -> i64 {
    vars.iter().map(|&var| code.ty(var).bytes() as i64).sum()
}

impl Pass<'_> {
    /// Writes the packed version for large sizes, and for small ones tiles that read in place, or else the `original`.
    pub(super) fn contraction(&mut self, nest: &Contraction, shape: Shape, original: &[Stmt]) {
        let in_place: bool = nest.right.are_in_place && nest.ragged.is_none();
        let code: &mut Code = &mut self.code;
        let rows: Range = nest.busy_rows(code);
        let columns: Range = nest.extent(code, nest.across, [rows, rows], [true; 2]);
        let steps: Range = nest.extent(code, nest.along, [rows, columns], [true; 2]);
        let ranges: [Range; 3] = [rows, columns, steps];
        let bounds: Vec<Var> =
            ranges.iter().flat_map(|it| [it.lo, it.hi]).chain([nest.rows.lo, nest.rows.hi]).collect();
        let [height, width, depth] = ranges.map(|range| {
            let length: Var = code.length(range);
            code.with(Prim::Min, length, 1 << 20)
        });
        // Reading in place is as good until the columns leave the first cache.
        let (least, area) = (whole(self.tuning.tile_work), code.mul(width, depth));
        let tests: [Var; 5] = [
            code.are_small(&bounds, BOUND_BITS),
            code.with(Prim::Ge, height, if in_place { 3 * shape.rows } else { shape.rows }),
            code.with(Prim::Ge, width, shape.columns / shape.vectors / 2),
            code.with(Prim::Ge, depth, 1),
            if in_place {
                code.with(Prim::Ge, area, least / 2)
            } else {
                let work: Var = code.mul(area, height);
                code.with(Prim::Ge, work, least)
            },
        ];
        let pays: Var = code.all(&tests);
        let abreast: i64 =
            (whole(self.tuning.line_bytes) / (shape.columns * nest.widest as i64)).clamp(1, ABREAST_LIMIT);
        let wide: Shape = Shape { columns: shape.columns * abreast, ..shape };
        let packed = |pass: &mut Self| pass.blocks(nest, wide, ranges);
        match in_place {
            true => self.either(pays, packed, |pass| pass.unpacked(nest, shape, ranges)),
            false => self.version(pays, original, packed),
        }
    }

    fn unpacked(&mut self, nest: &Contraction, shape: Shape, [rows, columns, steps]: [Range; 3]) {
        let code: &mut Code = &mut self.code;
        let elems: Vec<Scalar> = types(code, nest.steps.carried.iter().map(|carried| carried.var));
        let sums: Vec<Var> = elems.into_iter().map(|ty| code.slot(ty, shape.rows * shape.columns)).collect();
        let (start, always) = (code.number(0), code.truth(true));
        // A known number of columns is cut where the whole tiles end, so that each tile's width is a constant.
        let known: Option<i64> = code.distance(columns.lo, columns.hi).filter(|&width| width > shape.columns);
        let cut: Var = known.map_or(columns.hi, |width| code.with(Prim::Sub, columns.hi, width % shape.columns));
        let sides: [Range; 2] = [Range::new(columns.lo, cut), Range::new(cut, columns.hi)];
        self.pieces(rows, shape.rows, |pass, rows| {
            for side in sides.into_iter().filter(|side| side.lo != side.hi) {
                pass.pieces(side, shape.columns, |pass, columns| {
                    let (left, right, is_first, is_last) = (None, None, always, always);
                    let tile: Tile = Tile { rows, columns, steps, left, right, sums: &sums, start, is_first, is_last };
                    pass.tile(nest, shape, &tile);
                });
            }
        });
    }

    /// Writes a loop over the pieces of a range, of a constant size but for the last.
    fn pieces(&mut self, range: Range, size: i64, body: impl FnOnce(&mut Self, Range)) {
        let known: Option<i64> = self.code.distance(range.lo, range.hi);
        if known.is_some_and(|length| (1..=size).contains(&length)) {
            return body(self, range);
        }
        let piece = |pass: &mut Self, lo: Var| {
            let code: &mut Code = &mut pass.code;
            let (left, size_var) = (code.sub(range.hi, lo), code.number(size));
            let length: Var =
                if known.is_some_and(|length| length % size == 0) { size_var } else { code.min(left, size_var) };
            let piece: Range = Range::new(lo, code.add(lo, length));
            body(pass, piece);
        };
        self.each(Range { step: size, ..range }, piece, |_| ());
    }

    /// The same for a size that run time gives.
    fn parts(&mut self, range: Range, size: Var, independent: bool, body: impl FnOnce(&mut Self, Range)) {
        let length: Var = self.code.length(range);
        let count: Var = self.code.pieces(length, size);
        let numbers: Range = self.code.below(count);
        let part = |pass: &mut Self, number: Var| {
            let lo: Var = pass.code.advance(range.lo, number, size);
            let part: Range = pass.code.part(range, lo, size);
            body(pass, part);
        };
        self.each(numbers, part, |parts| parts.independent = independent);
    }

    fn sizes(&mut self, nest: &Contraction, shape: Shape, [rows, _, steps]: [Range; 3]) -> Sizes {
        let code: &mut Code = &mut self.code;
        let (height, depth) = (code.length(rows), code.length(steps));
        let most: i64 = whole(self.tuning.panel_bytes) / (shape.columns * bytes(code, &nest.right.values));
        let most: Var = code.number(most.clamp(1, SLICE_LIMIT));
        let slices: Var = code.pieces(depth, most);
        let (slice, is_sliced) = (code.pieces(depth, slices), code.with(Prim::Gt, slices, 1));

        let elements: Var = code.number(whole(self.tuning.block_bytes) / bytes(code, &nest.left.values));
        let most: Var = code.quotient(elements, slice);
        let most: Var = code.with(Prim::Min, most, BLOCK_LIMIT);
        let most: Var = code.with(Prim::Max, most, shape.rows);
        let blocks: Var = code.pieces(height, most);
        // Threads take the blocks of a triangle from both ends.
        let unit: usize = self.threads * if nest.ragged.is_some() && self.threads > 1 { 2 } else { 1 };
        let blocks: Var = code.round_up(blocks, unit as i64);
        let block: Var = code.pieces(height, blocks);
        let (some, all) = (code.number(BAND_PANELS * shape.columns), code.number(4 << BOUND_BITS));
        Sizes { block: code.round_up(block, shape.rows), band: code.select(is_sliced, some, all), slice, is_sliced }
    }

    fn blocks(&mut self, nest: &Contraction, shape: Shape, ranges @ [rows, _, steps]: [Range; 3]) {
        let sizes: Sizes = self.sizes(nest, shape, ranges);
        let code: &mut Code = &mut self.code;
        let (left, right) = (code.mul(sizes.block, sizes.slice), code.with(Prim::Mul, sizes.slice, shape.columns));
        let (waiting, one) = (code.mul(sizes.block, sizes.band), code.number(shape.rows * shape.columns));
        let sums: Var = code.select(sizes.is_sliced, waiting, one);
        self.parts(rows, sizes.block, true, |pass, block| {
            let code: &mut Code = &mut pass.code;
            let mut allocate = |vars: Vec<Var>, count: Var| -> Vec<Var> {
                types(code, vars).into_iter().map(|ty| code.allocate(ty, count)).collect()
            };
            let room: Room = Room {
                left: allocate(if nest.left.are_in_place { Vec::new() } else { nest.left.values.clone() }, left),
                right: allocate(nest.right.values.clone(), right),
                sums: allocate(nest.steps.carried.iter().map(|carried| carried.var).collect(), sums),
            };
            let columns: Range = nest.extent(code, nest.across, [block, block], [true; 2]);
            pass.parts(columns, sizes.band, false, |pass, band| {
                pass.parts(steps, sizes.slice, false, |pass, slice| {
                    pass.slice(nest, shape, sizes, &room, [block, band, slice], steps);
                });
            });
            [room.left, room.right, room.sums].concat().into_iter().for_each(|it| pass.code.push(Stmt::Free(it)));
        });
    }

    /// One slice of `all` steps, for a block of rows and a band of columns.
    fn slice(&mut self, nest: &Contraction, shape: Shape, sizes: Sizes, room: &Room, area: [Range; 3], all: Range) {
        let [block, band, slice] = area;
        let [is_first, is_last] = [[slice.lo, all.lo], [slice.hi, all.hi]].map(|it| self.code.prim(Prim::Eq, &it));
        let left = |code: &mut Code, rows: Range| {
            let before: Var = code.sub(rows.lo, block.lo);
            Packed { arrays: &room.left, start: code.mul(before, sizes.slice), first: slice.lo, width: shape.rows }
        };
        let pack = |pass: &mut Self, stretch: Range| {
            pass.pieces(block, shape.rows, |pass, rows| {
                let packed: Packed = left(&mut pass.code, rows);
                let steps: Range = nest.steps_within(&mut pass.code, stretch, [rows, band], [false, true]);
                pass.pack_rows(nest, rows, steps, &packed);
            });
        };
        match (room.left.is_empty(), nest.left.are_transposed) {
            (true, _) => {}
            (_, true) => self.pieces(slice, STRETCH, pack),
            (_, false) => pack(self, slice),
        }
        self.pieces(band, shape.columns, |pass, columns| {
            let code: &mut Code = &mut pass.code;
            let right: Packed =
                Packed { arrays: &room.right, start: code.number(0), first: slice.lo, width: shape.columns };
            let steps: Range = nest.steps_within(code, slice, [block, columns], [true, false]);
            pass.pack_columns(nest, columns, steps, &right);
            pass.pieces(block, shape.rows, |pass, rows| {
                let code: &mut Code = &mut pass.code;
                let (down, across) = (code.sub(rows.lo, block.lo), code.sub(columns.lo, band.lo));
                let down: Var = code.with(Prim::Mul, down, shape.columns);
                let (waiting, zero) = (code.advance(down, across, sizes.block), code.number(0));
                let tile: Tile = Tile {
                    rows,
                    columns,
                    steps: nest.steps_within(code, slice, [rows, columns], [false; 2]),
                    left: (!room.left.is_empty()).then(|| left(code, rows)),
                    right: Some(right),
                    sums: &room.sums,
                    start: code.select(sizes.is_sliced, waiting, zero),
                    is_first,
                    is_last,
                };
                pass.tile(nest, shape, &tile);
            });
        });
    }

    fn pack_rows(&mut self, nest: &Contraction, rows: Range, steps: Range, packed: &Packed) {
        let code: &mut Code = &mut self.code;
        let mut copiers: Vec<Copier> = (0..packed.width).map(|row| nest.enter_row(code, rows, row)).collect();
        for copier in &mut copiers {
            copier.some(code, nest.before_steps, |var| nest.needs_only(var, ROW));
        }
        let step = |pass: &mut Self, step: Var| {
            for (row, copier) in copiers.iter_mut().enumerate() {
                let code: &mut Code = &mut pass.code;
                copier.bind(nest.steps.index, step);
                copier.some(code, &nest.steps.body.stmts, |var| nest.needs_only(var, ROW | STEP));
                let row: Var = code.number(row as i64);
                packed.put(code, step, row, &copier.values(&nest.left.values));
            }
        };
        self.each(steps, step, |_| ());
    }

    fn pack_columns(&mut self, nest: &Contraction, columns: Range, steps: Range, packed: &Packed) {
        let mut copier: Copier = Copier::default();
        copier.some(&mut self.code, nest.before_columns, |var| nest.needs_only(var, 0));
        let step = |pass: &mut Self, step: Var| {
            let column = |pass: &mut Self, column: Var| {
                let (code, mut copier) =
                    (&mut pass.code, copier.with(nest.columns.index, column).with(nest.steps.index, step));
                for stmts in [nest.before_steps, &nest.steps.body.stmts] {
                    copier.some(code, stmts, |var| nest.needs_only(var, COLUMN | STEP));
                }
                let across: Var = code.sub(column, columns.lo);
                packed.put(code, step, across, &copier.values(&nest.right.values));
            };
            pass.each(columns, column, |columns| columns.vector = Some(Vector { unroll: 1 }));
        };
        self.each(steps, step, |_| ());
    }
}

impl Contraction<'_> {
    /// The rows that have any column. Nothing of the others may be read.
    fn busy_rows(&self, code: &mut Code) -> Range {
        let rows: Range = Range::new(self.rows.lo, self.rows.hi);
        let Some(ragged) = self.ragged.filter(|_| !self.has_ragged_steps()) else { return rows };
        let [lo, hi] = [self.across.lo, self.across.hi].map(|bound| code.at(bound, ragged.index, rows.lo));
        let width: Var = code.sub(hi, lo);
        if (ragged.bound == self.across.hi) == (ragged.slope > 0) {
            let (second, first) = (code.with(Prim::Add, rows.lo, 1), rows.lo);
            let start: Var = code.sub(second, width);
            Range::new(code.max(first, start), rows.hi)
        } else {
            code.part(rows, rows.lo, width)
        }
    }

    /// [`Contraction::extent`] of the steps, within a slice.
    fn steps_within(&self, code: &mut Code, slice: Range, area: [Range; 2], any: [bool; 2]) -> Range {
        if !self.has_ragged_steps() {
            return slice;
        }
        let steps: Range = self.extent(code, self.along, area, any);
        Range::new(code.max(steps.lo, slice.lo), code.min(steps.hi, slice.hi))
    }
}
