//! The procedure that runs one part of a split loop.
//!
//! The range is cut into chunks. If all iterations take the same time, each part has one chunk, so that it touches
//! the same memory in each step of a loop around it. Otherwise the chunks are dealt to the parts forward and backward
//! in turn, which gives each the same share of a triangle.

use rustc_hash::FxHashMap;

use super::Splitter;
use super::buckets::Cells;
use super::fork::{Layout, fold, word};
use super::rooms::Rooms;
use super::survey::Survey;
use super::work::Plan;
use crate::ir::{Prim, Scalar};
use crate::schedule::code::Code;
use crate::schedule::loops::{Block, Carried, Expr, Loop, POINTER, Procedure, Spare, Stmt, Var};

/// How many chunks each part takes of an uneven loop. It is even.
const ROUNDS: u32 = 8;

/// A range in `chunks` pieces. Each has `share` units, and those from `first_long` on have one more.
struct Cuts {
    lo: Var,
    end: Var,
    unit: i64,
    units: Var,
    share: Var,
    first_long: Var,
}

impl Cuts {
    /// The fork's test has shown that `hi - lo` does not wrap if `lo < hi`.
    fn new(code: &mut Code, lo: Var, hi: Var, unit: i64, chunks: u32) -> Cuts {
        let end: Var = code.prim(Prim::Max, &[lo, hi]);
        let span: Var = code.prim(Prim::Sub, &[end, lo]);
        let last: Var = code.with(Prim::Sub, span, 1);
        let last: Var = code.with(Prim::Div, last, unit);
        let (units, chunks) = (code.with(Prim::Add, last, 1), code.number(chunks.into()));
        let [share, left] = [Prim::Div, Prim::Rem].map(|prim| code.prim(prim, &[units, chunks]));
        Cuts { lo, end, unit, units, share, first_long: code.prim(Prim::Sub, &[chunks, left]) }
    }

    fn start(&self, code: &mut Code, chunk: Var) -> Var {
        let long: Var = code.prim(Prim::Sub, &[chunk, self.first_long]);
        let (long, even) = (code.with(Prim::Max, long, 0), code.prim(Prim::Mul, &[chunk, self.share]));
        let before: Var = code.prim(Prim::Add, &[even, long]);
        let distance: Var = code.with(Prim::Mul, before, self.unit);
        let (start, is_inside) =
            (code.prim(Prim::Add, &[self.lo, distance]), code.prim(Prim::Lt, &[before, self.units]));
        code.select(is_inside, start, self.end)
    }
}

/// Copies statements into another procedure.
struct Copier<'a> {
    from: &'a Code,
    /// The variable that stands there for each of here.
    names: FxHashMap<Var, Var>,
}

impl Splitter<'_> {
    pub(super) fn outline(
        &self,
        repeated: &Loop,
        survey: &Survey,
        plan: &Plan,
        layout: &Layout,
        private: &[Cells],
        spares: &[Rooms],
    ) -> Procedure {
        let mut code: Code = Code::new();
        let (part, frame) = (code.fresh(Scalar::I64), code.fresh(POINTER));
        let mut copier: Copier = Copier { from: &self.code, names: FxHashMap::default() };
        for (position, &var) in layout.passed.iter().enumerate() {
            let ty: Scalar = self.code.ty(var);
            copier.names.insert(var, code.load(word(frame, position, ty), ty));
        }
        for &var in &survey.captured {
            copier.names.entry(var).or_insert_with(|| code.define(self.exprs[&var].clone(), self.code.ty(var), true));
        }
        for cells in private {
            let (shared, copies): (Var, Rooms) = (copier.names[&cells.shared], copier.rooms(&cells.copies));
            let own: Var = Cells { shared, copies, ..*cells }.clear(&mut code, part, self.math);
            for &pointer in survey.captured.iter().filter(|&&var| self.points_into(var, cells.shared)) {
                let distance: Var = code.prim(Prim::Sub, &[copier.names[&pointer], shared]);
                copier.names.insert(pointer, code.prim(Prim::Add, &[own, distance]));
            }
        }
        let start = |carried: &Carried| match repeated.spares.iter().position(|spare| spare.var == carried.var) {
            Some(at) if at < spares.len() => copier.rooms(&spares[at]).of_part(&mut code, part),
            Some(at) => {
                let Spare { elem, count, site, .. } = repeated.spares[at];
                let pointer: Var = code.fresh(POINTER);
                code.push(Stmt::Alloc { pointer, elem, count: copier.names[&count], site, or_null: false });
                pointer
            }
            None => {
                let like = |prim: Prim| match prim {
                    Prim::Lesser => Prim::Min,
                    Prim::Greater => Prim::Max,
                    prim => prim,
                };
                let identity = carried.reduction.and_then(|prim| like(prim).identity(self.code.ty(carried.var)));
                code.value(identity.expect("an operator that reduces has an identity"))
            }
        };
        let inits: Vec<Var> = repeated.carried.iter().map(start).collect();

        let (lo, hi) = (copier.names[&repeated.lo], copier.names[&repeated.hi]);
        let cuts: Cuts = Cuts::new(&mut code, lo, hi, plan.unit, self.parts * if plan.is_uneven { ROUNDS } else { 1 });
        let mut run = |code: &mut Code, chunk: Var, inits: &[Var]| {
            let next: Var = code.with(Prim::Add, chunk, 1);
            let mut copy: Loop = Loop { lo: cuts.start(code, chunk), hi: cuts.start(code, next), ..repeated.clone() };
            copy.carried.iter_mut().zip(inits).for_each(|(carried, &init)| carried.init = init);
            copy.stream.iter_mut().flat_map(|stream| stream.operands_mut()).for_each(|var| *var = copier.names[var]);
            copier.repeat(code, &mut copy);
            let results: Vec<Var> = copy.carried.iter().map(|carried| carried.result).collect();
            code.push(Stmt::Loop(Box::new(copy)));
            results
        };
        let results: Vec<Var> = match plan.is_uneven {
            true => fold(&mut code, ROUNDS, &inits, |code, round, state| {
                let chunk: Var = dealt(code, part, round, self.parts);
                run(code, chunk, state)
            }),
            false => run(&mut code, part, &inits),
        };
        for (position, (carried, result)) in repeated.carried.iter().zip(results).enumerate() {
            let stmt: Stmt = match carried.reduction {
                Some(_) => Stmt::Store(word(layout.results(&mut code, frame, part), position, code.ty(result)), result),
                None if spares.is_empty() => Stmt::Free(result),
                None => continue,
            };
            code.push(stmt);
        }
        code.finish(format!("{}.part{}", self.name, self.outlined.len() + 1), vec![part, frame], Vec::new())
    }

    /// Whether a variable is `array`, or the pointer to one of its elements.
    fn points_into(&self, var: Var, array: Var) -> bool {
        let base = |var: &Var| if let Expr::Pointer(at, _) = self.exprs.get(var)? { Some(at.base) } else { None };
        std::iter::successors(Some(var), base).any(|pointer| pointer == array)
    }
}

/// The chunk that a part takes in a round.
fn dealt(code: &mut Code, part: Var, round: Var, parts: u32) -> Var {
    let (last, parity) = (code.number(i64::from(parts) - 1), code.with(Prim::And, round, 1));
    let (mirrored, is_forward) = (code.prim(Prim::Sub, &[last, part]), code.with(Prim::Eq, parity, 0));
    let (first, turn) = (code.with(Prim::Mul, round, parts.into()), code.select(is_forward, part, mirrored));
    code.prim(Prim::Add, &[first, turn])
}

impl Copier<'_> {
    fn rooms(&self, rooms: &Rooms) -> Rooms {
        Rooms { all: self.names[&rooms.all], count: self.names[&rooms.count], ..*rooms }
    }

    fn define(&mut self, code: &mut Code, var: &mut Var) {
        let new: Var = code.fresh(self.from.ty(*var));
        self.names.insert(std::mem::replace(var, new), new);
    }

    /// Renames all of a loop but its bounds and initial values. The copy is never split again.
    fn repeat(&mut self, code: &mut Code, repeated: &mut Loop) {
        (repeated.independent, repeated.buckets, repeated.spares) = Default::default();
        self.define(code, &mut repeated.index);
        repeated.carried.iter_mut().for_each(|carried| self.define(code, &mut carried.var));
        repeated.test.iter_mut().chain([&mut repeated.body]).for_each(|block| self.block(code, block));
        repeated.carried.iter_mut().for_each(|carried| self.define(code, &mut carried.result));
    }

    fn block(&mut self, code: &mut Code, block: &mut Block) {
        for stmt in &mut block.stmts {
            stmt.operands_mut().into_iter().for_each(|operand| *operand = self.names[operand]);
            if let Stmt::Loop(inner) = stmt {
                self.repeat(code, inner);
                continue;
            }
            stmt.blocks_mut().into_iter().for_each(|arm| self.block(code, arm));
            stmt.results_mut().into_iter().for_each(|result| self.define(code, result));
        }
        block.yields.iter_mut().for_each(|var| *var = self.names[var]);
    }
}
