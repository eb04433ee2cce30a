//! Unroll-and-jam: several rows go through their inner loops together.
//!
//! What the rows have in common is then loaded and stored once, and memory serves several streams at a time.

use super::copy::Copier;
use super::{Pass, all_inside, is_plain, is_simple, whole};
use crate::ir::Prim;
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Address, Block, Carried, Loop, Stmt, Var, Vector};
use crate::schedule::memory::Classes;

/// The most statements of all inner loops together, after jamming.
const SIZE_LIMIT: usize = 200;

pub(super) fn jam(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(outer) = &stmts[0] else { return None };
    (outer.independent || !outer.buckets.is_empty()).then(|| pass.jam(outer))?.map(|()| 1)
}

fn inner_loops(outer: &Loop) -> impl Iterator<Item = &Loop> {
    outer.body.stmts.iter().filter_map(|stmt| if let Stmt::Loop(inner) = stmt { Some(&**inner) } else { None })
}

impl Pass<'_> {
    /// Writes a loop with its rows jammed, if that pays. The rows may meet only at elements that an inner loop
    /// updates at its own index.
    pub(super) fn jam(&mut self, outer: &Loop) -> Option<()> {
        let rows: usize = self.rows_to_jam(outer)?;
        let code: &mut Code = &mut self.code;
        // The difference of the bounds may wrap, which keeps its low bits.
        let end: Var = code.max(outer.lo, outer.hi);
        let count: Var = code.sub(end, outer.lo);
        let left: Var = code.with(Prim::And, count, rows as i64 - 1);
        let range: Range = Range { lo: outer.lo, hi: code.sub(end, left), step: rows as i64 };
        let accumulators: usize = self.accumulators();
        let body = |pass: &mut Self, index: Var| {
            let code: &mut Code = &mut pass.code;
            let row = |row: usize| Copier::at(outer.index, code.with(Prim::Add, index, row as i64));
            let mut copiers: Vec<Copier> = (0..rows).map(row).collect();
            for stmt in &outer.body.stmts {
                match stmt {
                    Stmt::Loop(inner) => {
                        let range: Range = copiers[0].range(inner);
                        together(code, &mut copiers, inner, range, accumulators);
                    }
                    _ => copiers.iter_mut().for_each(|copier| copier.stmt(code, stmt)),
                }
            }
        };
        self.each(range, body, |main| (main.independent, main.buckets) = (outer.independent, outer.buckets.clone()));
        if self.code.int(left) != Some(0) {
            let rest: Loop = Copier::default().repeat(&mut self.code, outer, Range::new(range.hi, end));
            self.code.push(Stmt::Loop(Box::new(rest)));
        }
        Some(())
    }

    /// How many vector registers may hold sums.
    pub(super) fn accumulators(&self) -> usize {
        if self.tuning.vector_bytes >= 64 { 12 } else { 8 }
    }

    /// How many rows can share inner loops that carry `sums` values and have `size` statements, if several can.
    pub(super) fn most_rows(&self, sums: usize, size: usize) -> Option<usize> {
        let most: usize = (whole(self.tuning.jam_rows).min(8) as usize).min(self.accumulators() / sums.max(1));
        Some(1 << most.min(SIZE_LIMIT / size.max(1)).checked_ilog2()?).filter(|&rows| rows > 1)
    }

    fn rows_to_jam(&mut self, outer: &Loop) -> Option<usize> {
        let fits = |stmt: &Stmt| match stmt {
            Stmt::Loop(inner) => {
                inner.vector.is_some() && inner.test.is_none() && all_inside(&inner.body.stmts, is_simple)
            }
            _ => all_inside(std::slice::from_ref(stmt), is_simple),
        };
        let sums: usize = inner_loops(outer).map(|inner| inner.carried.len()).max()?;
        let size: usize = inner_loops(outer).map(|inner| inner.body.stmts.len()).sum();
        let rows: usize = self.most_rows(sums, size)?;
        let is_short: bool = self.code.distance(outer.lo, outer.hi).is_some_and(|count| count < rows as i64);
        let is_rows: bool = is_plain(outer) && outer.vector.is_none() && outer.carried.is_empty();
        if is_short || !is_rows || outer.body.stmts.len() > SIZE_LIMIT || !outer.body.stmts.iter().all(fits) {
            return None;
        }
        let (mut probe, code): (Copier, &mut Code) = (Copier::default(), &mut self.code);
        probe.repeat(code, outer, Range::new(outer.lo, outer.hi));
        let mut shares: bool = false;
        for inner in inner_loops(outer) {
            [inner.lo, inner.hi].iter().all(|&bound| code.in_sight(probe.value(bound))).then_some(())?;
            for access in &probe.accesses {
                let is_common: bool = probe.stride(code, access, outer.index) == Some(0)
                    && probe.slope(code, access, inner.index).is_some_and(|slope| code.int(slope) != Some(0));
                // A loop that only stores gains nothing, since stores bound it.
                shares |= is_common && (access.writes || !inner.carried.is_empty());
            }
        }
        // Other buckets could make two lanes of a jammed loop meet.
        let is_bucket = |root: Var| outer.buckets.iter().any(|it| self.classes.class(it.pointer) == root);
        let mut updates =
            probe.accesses.iter().filter(|it| !outer.buckets.is_empty() && is_bucket(self.classes.class(it.base)));
        (shares && updates.all(|access| probe.stride(code, access, outer.index) == Some(0))).then_some(rows)
    }
}

/// Writes one loop with the body of `inner` for each row.
pub(super) fn together(code: &mut Code, copiers: &mut [Copier], inner: &Loop, range: Range, accumulators: usize) {
    let index: Var = code.enter_loop(range, true);
    for copier in copiers.iter_mut() {
        copier.bind(inner.index, index);
        inner.carried.iter().for_each(|carried| copier.bind(carried.var, code.fresh(code.ty(carried.var))));
    }
    copiers.iter_mut().for_each(|copier| copier.stmts(code, &inner.body.stmts));
    let body: Block = code.close(copiers.iter().flat_map(|copier| copier.values(&inner.body.yields)).collect());
    let mut carried: Vec<Carried> = Vec::new();
    for copier in copiers {
        carried.extend(inner.carried.iter().map(|it| copier.carry(code, it, copier.value(it.init))));
    }
    let unroll: u8 = if 2 * carried.len() <= accumulators { 2 } else { 1 };
    let vector: Option<Vector> = inner.vector.map(|vector| Vector { unroll: vector.unroll.min(unroll) });
    code.push(Stmt::Loop(Box::new(Loop { carried, vector, is_tuned: true, ..Loop::plain(index, range, body) })));
}

/// Removes each store that a later one of its block repeats, with nothing between them that could see it.
pub(super) fn drop_overwritten(block: &mut Block, classes: &Classes) {
    let mut later: Vec<Address> = Vec::new();
    block.stmts.reverse();
    block.stmts.retain_mut(|stmt| {
        match stmt {
            Stmt::Store(address, _) if later.contains(address) => return false,
            Stmt::Store(address, _) if later.len() < SIZE_LIMIT => later.push(*address),
            Stmt::Load(_, address) => later.retain(|it| classes.class(it.base) != classes.class(address.base)),
            Stmt::Let(..) | Stmt::Store(..) => {}
            _ => later.clear(),
        }
        stmt.blocks_mut().into_iter().for_each(|inner| drop_overwritten(inner, classes));
        true
    });
    block.stmts.reverse();
}
