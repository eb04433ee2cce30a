//! Gives a scalar version to each light vector loop that reads what an earlier iteration around it has stored.
//!
//! A vector load cannot take its value from a narrower or masked store that is still in flight, and waits for the
//! cache. A loop of few iterations does not earn that back.

use rustc_hash::FxHashSet;

use super::copy::Copier;
use super::{Pass, is_straight};
use crate::ir::Prim;
use crate::schedule::code::{Range, Scope};
use crate::schedule::loops::{Block, Expr, If, Loop, Stmt, Var, Vector};
use crate::schedule::memory::Effects;

/// The most statements of a light loop.
const LIGHT_LIMIT: usize = 14;
/// A loop that stores has a scalar remainder, in place of a masked one, if it has fewer vectors than this.
const VECTOR_LIMIT: i64 = 4;

impl Pass<'_> {
    /// `recent` has the classes that the sequential loops around a block write.
    pub(super) fn add_scalar_versions(&mut self, block: &mut Block, recent: &FxHashSet<Var>, depth: usize) {
        for mut stmt in std::mem::take(&mut block.stmts) {
            match &stmt {
                Stmt::Loop(repeated) if repeated.vector.is_some() => {
                    if let Some(least) = self.least_trips(&stmt, repeated, recent) {
                        block.stmts.extend(self.both_versions(repeated, least));
                        continue;
                    }
                }
                _ if depth >= super::DEPTH_LIMIT => {}
                Stmt::Loop(outer) if !outer.independent && recent.is_empty() => {
                    let written: FxHashSet<Var> = self.classes.effects(&stmt).writes;
                    stmt.blocks_mut()
                        .into_iter()
                        .for_each(|inner| self.add_scalar_versions(inner, &written, depth + 1));
                }
                _ => stmt.blocks_mut().into_iter().for_each(|inner| self.add_scalar_versions(inner, recent, depth + 1)),
            }
            block.stmts.push(stmt);
        }
    }

    /// The fewest iterations for which the vector version runs, if there is to be another.
    fn least_trips(&self, stmt: &Stmt, repeated: &Loop, recent: &FxHashSet<Var>) -> Option<i64> {
        let is_light = |stmt: &Stmt| match stmt {
            Stmt::Let(_, Expr::Prim(prim, _)) => !prim.is_libm() && !matches!(prim, Prim::Div | Prim::Rem | Prim::Sqrt),
            _ => is_straight(stmt) || matches!(stmt, Stmt::Store(..)),
        };
        let body: &[Stmt] = &repeated.body.stmts;
        let Effects { reads, writes, .. } = self.classes.effects(stmt);
        let least: f64 = match (repeated.carried.is_empty(), reads.is_disjoint(&writes)) {
            (false, _) => self.tuning.short_sums,
            (true, false) => self.tuning.short_stores,
            (true, true) => self.tuning.short_fills,
        };
        let fits: bool = !repeated.is_tuned
            && least > 1.0
            && repeated.step == 1
            && body.len() <= LIGHT_LIMIT
            && body.iter().all(is_light)
            && self.code.distance(repeated.lo, repeated.hi).is_none()
            && !reads.is_disjoint(recent);
        fits.then(|| super::whole(least))
    }

    fn both_versions(&mut self, repeated: &Loop, least: i64) -> Vec<Stmt> {
        let accessed = repeated.body.stmts.iter().filter_map(|stmt| match *stmt {
            Stmt::Load(var, _) | Stmt::Store(_, var) => Some(self.code.ty(var).bytes().max(4)),
            _ => None,
        });
        let lanes: i64 = (self.tuning.vector_bytes / accessed.max().unwrap_or(8)).max(1) as i64;
        let (code, range): (_, Range) = (&mut self.code, Range::new(repeated.lo, repeated.hi));
        code.enter(Scope::Arm(None));
        let count: Var = code.length(range);
        let splits: bool = repeated.carried.is_empty() && lanes > 1;
        let left: Var = if splits { code.with(Prim::And, count, lanes - 1) } else { count };
        let bound: i64 = if splits { least.max(VECTOR_LIMIT * lanes) } else { least };
        let tests: [Var; 2] = [code.with(Prim::Lt, left, least), code.with(Prim::Lt, count, bound)];
        let cond: Var = code.all(&tests);
        code.enter(Scope::Arm(None));
        let mut rest: Range = range;
        if splits {
            let done: Var = code.sub(count, left);
            let done: Var = code.with(Prim::Max, done, 0);
            rest.lo = code.add(range.lo, done);
            let whole: Loop = Copier::default().repeat(code, repeated, Range::new(range.lo, rest.lo));
            code.push(Stmt::Loop(Box::new(Loop { vector: Some(Vector { unroll: 1 }), ..whole })));
        }
        let scalar: Loop = Loop { vector: None, ..Copier::default().repeat(code, repeated, rest) };
        let results = |repeated: &Loop| repeated.carried.iter().map(|carried| carried.result).collect::<Vec<Var>>();
        let yields: Vec<Var> = results(&scalar);
        code.push(Stmt::Loop(Box::new(scalar)));
        let then: Block = code.close(yields);
        let mut vector: Loop = repeated.clone();
        vector.carried.iter_mut().for_each(|carried| carried.result = code.fresh(code.ty(carried.var)));
        let otherwise: Block = Block { yields: results(&vector), stmts: vec![Stmt::Loop(Box::new(vector))] };
        code.push(Stmt::If(Box::new(If { cond, then, otherwise, results: results(repeated), counted: false })));
        self.has_changed = true;
        code.close(Vec::new()).stmts
    }
}
