//! Marks the vector loops that read the rows of a large array, so that they fetch ahead the rows that come next.
//!
//! The processor follows a stream by itself, but only after it has missed at its start, and not while a second loop
//! works on rows that are already there. A mark changes no result.

use indexmap::IndexMap;
use rustc_hash::FxHashMap;

use super::Scanning;
use super::code::{Code, Range, Scope};
use super::loops::{Address, Block, Expr, Loop, Procedure, Stmt, Stream, Var};
use crate::ir::{Prim, Scalar};

/// How deep in loops and branches rows are looked for.
const DEPTH_LIMIT: usize = 32;

pub(super) fn mark(procedure: &mut Procedure, scanning: &Scanning) {
    if (scanning.fetch_bytes + scanning.fetch_step_bytes).is_finite() {
        let mut marker: Marker = Marker { code: Code::beside(procedure), scanning };
        marker.block(&mut procedure.body, 0);
        marker.code.join(procedure);
    }
}

struct Marker<'a> {
    code: Code,
    scanning: &'a Scanning,
}

/// One iteration of a loop over rows.
#[derive(Default)]
struct Iteration<'a> {
    /// What it defines, with the index arithmetic in terms of an index that stands for the loop's.
    values: FxHashMap<Var, Option<Var>>,
    /// The position of each pointer into an array from outside.
    positions: FxHashMap<Var, Var>,
    /// Its innermost vector loops.
    rows: Vec<&'a mut Loop>,
}

impl<'a> Iteration<'a> {
    fn value(&self, var: Var) -> Option<Var> {
        self.values.get(&var).copied().unwrap_or(Some(var))
    }

    fn read(&mut self, code: &mut Code, stmts: &'a mut [Stmt], depth: usize) {
        for stmt in stmts {
            self.values.extend(stmt.results().into_iter().map(|var| (var, None)));
            match stmt {
                &mut Stmt::Let(var, Expr::Const(_)) => {
                    _ = self.values.insert(var, code.constant(var).map(|it| code.value(it)))
                }
                Stmt::Let(var, Expr::Prim(prim @ (Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg), args)) => {
                    let args: Option<Vec<Var>> = args.iter().map(|&arg| self.value(arg)).collect();
                    let args = args.filter(|_| code.ty(*var) == Scalar::I64);
                    self.values.insert(*var, args.map(|args| code.prim(*prim, &args)));
                }
                Stmt::Let(var, Expr::Pointer(Address { base, index: Some(index), .. }, _)) => {
                    let position: Option<Var> = self.value(*index).filter(|_| !self.values.contains_key(base));
                    self.positions.extend(position.map(|position| (*var, position)));
                }
                Stmt::If(branch) if depth < DEPTH_LIMIT => {
                    self.read(code, &mut branch.then.stmts, depth + 1);
                    self.read(code, &mut branch.otherwise.stmts, depth + 1);
                }
                Stmt::Loop(row) if is_row(row) => self.rows.push(row),
                _ => {}
            }
        }
    }
}

fn is_row(repeated: &Loop) -> bool {
    let is_innermost: bool = !repeated.body.stmts.iter().any(|stmt| matches!(stmt, Stmt::Loop(_)));
    repeated.vector.is_some() && repeated.step == 1 && repeated.stream.is_none() && is_innermost
}

/// Each load of adjacent elements, with its place among all of the loop's loads, its value and its pointer.
fn loads(row: &Loop) -> impl Iterator<Item = (u32, Var, Var)> {
    let load = |stmt: &Stmt| if let Stmt::Load(var, at) = *stmt { Some((var, at)) } else { None };
    let all = (0..u32::BITS).zip(row.body.stmts.iter().filter_map(load));
    all.filter(|(_, (_, at))| at.index == Some(row.index)).map(|(bit, (var, at))| (bit, var, at.base))
}

impl Marker<'_> {
    fn block(&mut self, block: &mut Block, depth: usize) {
        for mut stmt in std::mem::take(&mut block.stmts) {
            if let Stmt::Loop(outer) = &mut stmt
                && outer.vector.is_none()
            {
                self.code.enter(Scope::Arm(None));
                let is_marked: bool = self.rows(outer);
                let tests: Vec<Stmt> = self.code.close(Vec::new()).stmts;
                block.stmts.extend(tests.into_iter().filter(|_| is_marked));
            }
            if depth < DEPTH_LIMIT && !matches!(&stmt, Stmt::Loop(repeated) if repeated.vector.is_some()) {
                stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner, depth + 1));
            }
            block.stmts.push(stmt);
        }
    }

    /// Marks the rows of a loop, and tells whether it has any.
    fn rows(&mut self, outer: &mut Loop) -> bool {
        let range: Range = Range { lo: outer.lo, hi: outer.hi, step: outer.step };
        let (index, mut iteration): (Var, Iteration) = (self.code.ghost_index(range), Iteration::default());
        iteration.values.extend(outer.carried.iter().map(|carried| (carried.var, None)));
        iteration.values.insert(outer.index, Some(index));
        iteration.read(&mut self.code, &mut outer.body.stmts, 0);
        // Loops that only map are left alone. They have few registers to spare, and are mostly in waves.
        if range.step == 1 && iteration.rows.iter().all(|row| row.carried.is_empty()) {
            return false;
        }
        // The loops that read the same rows take turns to fetch them, so that memory is busy all the time.
        let mut readers: IndexMap<Var, Vec<usize>> = IndexMap::new();
        for (position, row) in iteration.rows.iter().enumerate().rev() {
            let moving = loads(row).filter(|(_, _, base)| iteration.positions.contains_key(base));
            moving.for_each(|(_, _, base)| readers.entry(base).or_default().push(position));
        }
        readers.values_mut().for_each(Vec::dedup);
        let mut fetcher: FxHashMap<Var, usize> =
            readers.iter().enumerate().map(|(turn, (&base, loops))| (base, loops[turn % loops.len()])).collect();
        let mut is_marked: bool = false;
        for (position, row) in iteration.rows.into_iter().enumerate() {
            let (mut fetched, mut pitch): (u32, Option<Var>) = (0, None);
            for (bit, var, base) in loads(row) {
                let start = (fetcher.get(&base) == Some(&position)).then(|| iteration.positions[&base]);
                let Some(slope) = start.and_then(|start| self.code.slope(start, index)) else { continue };
                let bytes: Var = self.code.with(Prim::Mul, slope, self.code.ty(var).bytes() as i64);
                if self.code.in_sight(bytes) && self.code.int(bytes) != Some(0) && *pitch.get_or_insert(bytes) == bytes
                {
                    fetched |= 1 << bit;
                    fetcher.remove(&base);
                }
            }
            row.stream = pitch.and_then(|pitch| self.advice(range, pitch, fetched));
            is_marked |= row.stream.is_some();
        }
        is_marked
    }

    /// The mark for loads that move by `pitch` bytes as the index of a loop over `range` does by 1.
    fn advice(&mut self, range: Range, pitch: Var, fetched: u32) -> Option<Stream> {
        let code: &mut Code = &mut self.code;
        let (back, count): (Var, Var) = (code.prim(Prim::Neg, &[pitch]), code.length(range));
        let distance: Var = code.max(pitch, back);
        let (span, step): (Var, Var) = (code.mul(distance, count), code.with(Prim::Mul, distance, range.step));
        let tests: [Var; 2] = [
            code.with(Prim::Ge, span, self.scanning.fetch_bytes as i64),
            code.with(Prim::Le, step, self.scanning.fetch_step_bytes as i64),
        ];
        let (is_large, ahead): (Var, Var) = (code.all(&tests), code.with(Prim::Mul, pitch, range.step));
        (code.int(is_large) != Some(0)).then_some(Stream { is_large, stores: false, fetched, ahead: Some(ahead) })
    }
}
