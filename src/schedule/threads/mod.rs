//! Splits loops among threads. It is the last pass over a loop program.
//!
//! The outermost loop of a nest whose iterations are independent becomes a branch on its estimated work. One arm is
//! the loop as it was. The other forks a copy, which is a procedure of its own, and combines what the parts leave.
//! Which part runs which iterations depends only on the bounds and the number of parts, so results repeat.

mod buckets;
mod fork;
mod outline;
mod rooms;
mod survey;
mod work;

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::{Code, Scope};
use super::loops::{Block, Carried, Expr, If, Loop, LoopProgram, Procedure, Stmt, Var};
use crate::ir::{Math, Prim, Scalar};
use survey::Survey;

/// The most parts of a fork.
const PART_LIMIT: usize = 256;

/// How many threads there are, and when they pay.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Threads {
    pub count: usize,
    pub vector_bytes: usize,
    /// The fewest instructions of a loop that is split.
    pub least_work: f64,
    /// What is added to that for a loop that is inside no other, whose threads are likely to be asleep.
    pub wake_work: f64,
    /// What is enough for a loop beside one that forked in the last iteration of the loop around both.
    pub follow_work: f64,
    /// What each private cell of a bucket adds, and the most cells that a part may have.
    pub cell_work: f64,
    pub cell_limit: f64,
    /// A vector loop is cut at multiples of this many iterations.
    pub grain: f64,
}

/// Splits the loops of one procedure.
struct Splitter<'a> {
    threads: &'a Threads,
    parts: u32,
    math: Math,
    name: &'a str,
    /// Every variable that the procedure had is in sight of it.
    code: Code,
    /// What the statements that have been passed define.
    defined: FxHashSet<Var>,
    exprs: FxHashMap<Var, Expr>,
    slots: FxHashSet<Var>,
    /// How many loops are around the present statement.
    depth: usize,
    /// The procedures that have been made, which follow the program's first `originals`.
    outlined: &'a mut Vec<Procedure>,
    originals: usize,
}

/// `loops` with a fork wherever threads may pay.
pub(crate) fn split(loops: &Arc<LoopProgram>, threads: &Threads) -> Arc<LoopProgram> {
    if threads.count < 2 || !threads.least_work.is_finite() {
        return loops.clone();
    }
    let mut program: LoopProgram = LoopProgram::clone(loops);
    let mut outlined: Vec<Procedure> = Vec::new();
    for procedure in &mut program.procedures {
        let mut splitter: Splitter = Splitter {
            threads,
            parts: threads.count.min(PART_LIMIT) as u32,
            math: loops.math,
            name: &procedure.name,
            code: Code::beside(procedure),
            defined: procedure.params.iter().copied().collect(),
            exprs: FxHashMap::default(),
            slots: FxHashSet::default(),
            depth: 0,
            outlined: &mut outlined,
            originals: loops.procedures.len(),
        };
        splitter.block(&mut procedure.body, None);
        splitter.code.join(procedure);
    }
    if outlined.is_empty() {
        return loops.clone();
    }
    program.procedures.extend(outlined);
    Arc::new(program)
}

impl Splitter<'_> {
    /// Gives whether each loop that it splits, of those right in the block, is large enough by itself. `follows` says
    /// whether a smaller one should be split too.
    fn block(&mut self, block: &mut Block, follows: Option<Var>) -> Vec<Var> {
        let mut large: Vec<Var> = Vec::new();
        for mut stmt in std::mem::take(&mut block.stmts) {
            self.defined.extend(stmt.results());
            match &mut stmt {
                Stmt::Let(var, expr) => _ = self.exprs.insert(*var, expr.clone()),
                Stmt::Slot(var, _) => _ = self.slots.insert(*var),
                Stmt::If(branch) => {
                    [&mut branch.then, &mut branch.otherwise].into_iter().for_each(|arm| _ = self.block(arm, follows));
                }
                Stmt::Loop(repeated) => match self.split(repeated, follows) {
                    Some((stmts, is_large)) => {
                        block.stmts.extend(stmts);
                        large.push(is_large);
                        continue;
                    }
                    // Nothing can fork from a vector lane.
                    None if repeated.vector.is_some() => {}
                    None => self.descend(repeated),
                },
                _ => {}
            }
            block.stmts.push(stmt);
        }
        large
    }

    /// Splits the loops inside one that runs in order. Once one of them forks, the data lies in the caches of several
    /// cores, and a sibling that stayed whole would fetch it all back. So the loop carries whether one did.
    fn descend(&mut self, repeated: &mut Loop) {
        self.defined.extend(repeated.carried.iter().map(|carried| carried.var).chain([repeated.index]));
        let siblings = repeated.body.stmts.iter().filter(|stmt| matches!(stmt, Stmt::Loop(inner) if may_split(inner)));
        let follows: Option<Var> = (siblings.count() > 1).then(|| self.code.fresh(Scalar::Bool));
        self.depth += 1;
        repeated.test.iter_mut().for_each(|test| _ = self.block(test, None));
        let large: Vec<Var> = self.block(&mut repeated.body, follows);
        self.depth -= 1;
        let Some(var) = follows.filter(|_| !self.outlined.is_empty()) else { return };
        let init: Var = self.code.truth(false);
        let either = |any: Var, is_large: Var| {
            let next: Var = self.code.fresh(Scalar::Bool);
            repeated.body.stmts.push(Stmt::Let(next, Expr::Prim(Prim::Or, [any, is_large][..].into())));
            next
        };
        let next: Var = large.into_iter().fold(init, either);
        repeated.body.yields.push(next);
        repeated.carried.push(Carried { var, init, result: self.code.fresh(Scalar::Bool), reduction: None });
    }

    /// What takes the place of a loop, if it may be split, and whether it is large enough by itself.
    fn split(&mut self, repeated: &Loop, follows: Option<Var>) -> Option<(Vec<Stmt>, Var)> {
        let survey: Survey = Some(repeated).filter(|repeated| may_split(repeated)).and_then(Survey::of)?;
        // A value that is computed once is kept in a slot, for which the parts would race.
        if survey.captured.iter().any(|var| self.slots.contains(var) || !self.defined.contains(var)) {
            return None;
        }
        self.code.enter(Scope::Arm(None));
        let plan: Option<work::Plan> = self.plan(repeated, &survey, follows);
        let branch: Option<If> = plan.as_ref().map(|plan| {
            let cells = repeated.buckets.iter().zip(&plan.cells).map(|(buckets, &count)| (buckets.elem, count));
            let spares = repeated.spares.iter().filter(|_| !survey.uses_heap).map(|spare| (spare.elem, spare.count));
            let sizes: Vec<(Scalar, Var)> = cells.chain(spares).collect();
            let (forks, rooms) = rooms::allocate(&mut self.code, &sizes, self.parts, plan.pays);
            self.code.enter(Scope::Arm(None));
            let values: Vec<Var> = self.fork(repeated, &survey, plan, &rooms);
            let then: Block = self.code.close(values);
            let mut whole: Loop = repeated.clone();
            whole.carried.iter_mut().for_each(|carried| carried.result = self.code.fresh(self.code.ty(carried.var)));
            let results = |repeated: &Loop| repeated.carried.iter().map(|carried| carried.result).collect();
            let otherwise: Block = Block { yields: results(&whole), stmts: vec![Stmt::Loop(Box::new(whole))] };
            If { cond: forks, then, otherwise, results: results(repeated), counted: false }
        });
        let mut stmts: Vec<Stmt> = self.code.close(Vec::new()).stmts;
        stmts.push(Stmt::If(Box::new(branch?)));
        Some((stmts, plan?.is_large))
    }

    /// A variable of the procedure as it was, in a form in which a constant can be folded.
    fn known(&mut self, var: Var) -> Var {
        match self.exprs.get(&var) {
            Some(&Expr::Const(value)) => self.code.value(value),
            _ => var,
        }
    }
}

fn may_split(repeated: &Loop) -> bool {
    repeated.independent || !repeated.buckets.is_empty()
}

/// Combines two values of the program, which the schedule's own arithmetic must not simplify.
fn combine(code: &mut Code, prim: Prim, a: Var, b: Var) -> Var {
    code.define(Expr::Prim(prim, [a, b][..].into()), code.ty(a), false)
}
