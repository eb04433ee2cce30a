//! Branches, loops, versions and drafts.

use super::memory::Element;
use super::{Builder, Definition, Scope};
use crate::ir::Scalar;
use crate::nest::{Block, Branch, Expr, If, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::{Carried, Var};

/// The most statements of an arm that is computed whatever the condition, so that a select can replace the branch.
/// Logic on truth values counts for a quarter.
const SPECULATION_LIMIT: usize = 3;
/// How many statements of each arm are searched for common loads.
const LOOKAHEAD: usize = 24;

/// Statements that may take the place of a loop, and what they assume.
pub(crate) struct Draft {
    pub block: Block,
    assumed: Vec<(usize, Var)>,
}

impl Builder {
    /// Writes a branch, and gives what its arms yield.
    pub fn branch(&mut self, cond: Var, kind: Branch, mut arm: impl FnMut(&mut Builder, bool) -> Vec<Var>) -> Vec<Var> {
        if let Some(holds) = self.decided(cond, 3).filter(|&holds| kind != Branch::Apart || !holds) {
            return arm(self, holds);
        }
        let before: Vec<Element> = self.elements.clone();
        let arms: [Block; 2] = [true, false].map(|holds| {
            self.elements.clone_from(&before);
            self.enter(Scope::Arm(cond, holds));
            if kind == Branch::Apart && holds {
                self.set_apart();
            }
            let yields: Vec<Var> = arm(self, holds);
            self.close(yields)
        });
        let is_pure: bool = arms.iter().all(|arm| arm.stmts.iter().all(Stmt::is_pure));
        let results: Vec<Var> = self.join(cond, kind, arms);
        if is_pure {
            self.elements = before;
        }
        results
    }

    /// Adds a branch between two closed blocks. A store that both end with comes after it.
    fn join(&mut self, cond: Var, kind: Branch, mut arms: [Block; 2]) -> Vec<Var> {
        if kind == Branch::Program {
            self.hoist_common_loads(&mut arms);
        }
        let (count, mut stores): (usize, Vec<_>) = (arms[0].yields.len(), Vec::new());
        let last_effect = |arm: &Block| arm.stmts.iter().rposition(|stmt| !matches!(stmt, Stmt::Let(..)));
        while let [Some(a), Some(b)] = arms.each_ref().map(last_effect)
            && let (Stmt::Store(ours, x), Stmt::Store(theirs, y)) = (&arms[0].stmts[a], &arms[1].stmts[b])
            && (ours.array, &ours.flat) == (theirs.array, &theirs.flat)
            && kind == Branch::Program
            && self.in_scope(ours.array)
            && ours.subscripts().iter().chain([&ours.flat]).all(|subscript| self.is_invariant(subscript))
        {
            stores.push(ours.clone());
            let values: [(usize, Var); 2] = [(a, *x), (b, *y)];
            for (arm, (at, value)) in arms.iter_mut().zip(values) {
                arm.stmts.remove(at);
                arm.yields.push(value);
            }
        }
        let mut results: Vec<Var> = self.merge(cond, kind, arms);
        for (access, value) in stores.into_iter().zip(results.split_off(count)).rev() {
            self.store(access, value);
        }
        results
    }

    /// Adds the loads that both arms make before they change anything, and takes them out of the arms.
    fn hoist_common_loads(&mut self, [then, otherwise]: &mut [Block; 2]) {
        let start = |arm: &Block| {
            arm.stmts.iter().take(LOOKAHEAD).take_while(|it| matches!(it, Stmt::Let(..) | Stmt::Load(..))).count()
        };
        for at in (0..start(then)).rev() {
            let Stmt::Load(value, access) = &then.stmts[at] else { continue };
            let is_same =
                |other: &Stmt| other.access().is_some_and(|it| (it.array, &it.flat) == (access.array, &access.flat));
            let twin: Option<usize> = otherwise.stmts[..start(otherwise)].iter().position(is_same);
            if let Some(twin) = twin.filter(|_| then.stmts[at].operands().iter().all(|&it| self.in_scope(it))) {
                otherwise.stmts[twin] = Stmt::Let(otherwise.stmts[twin].results()[0], Expr::Convert(*value));
                self.push(then.stmts.remove(at));
            }
        }
    }

    fn merge(&mut self, cond: Var, kind: Branch, mut arms: [Block; 2]) -> Vec<Var> {
        let is_light = |arm: &Block| {
            let weight = |stmt: &Stmt| if stmt.results().iter().all(|&it| self.ty(it) == Scalar::Bool) { 1 } else { 4 };
            arm.stmts.iter().map(weight).sum::<usize>() <= 4 * SPECULATION_LIMIT
                && arm.stmts.iter().all(|stmt| self.is_speculable(stmt))
        };
        if kind == Branch::Program && arms.iter().all(is_light) {
            arms.iter_mut().flat_map(|arm| std::mem::take(&mut arm.stmts)).for_each(|stmt| self.push(stmt));
        }
        let [then, otherwise]: [Vec<Var>; 2] = arms.each_mut().map(|arm| std::mem::take(&mut arm.yields));
        let is_empty: bool = arms.iter().all(|arm| arm.stmts.is_empty());
        let (mut merged, mut results): (Vec<Var>, Vec<Var>) = (Vec::new(), Vec::new());
        for (a, b) in then.into_iter().zip(otherwise) {
            // Both arms of `if (c) a[k++] = x; else a[k++] = y;` give one polynomial.
            let same: Option<(Poly, bool)> =
                (self.ty(a).is_int() && a != b && self.form(a).value == self.form(b).value)
                    .then(|| (self.form(a).value.clone(), self.form(a).is_exact && self.form(b).is_exact))
                    .filter(|(value, _)| self.is_invariant(value));
            let is_flag: bool = self.ty(a) == Scalar::Bool && self.in_scope(a) && self.in_scope(b);
            merged.push(match same {
                Some((value, is_exact)) => self.affine(value, self.ty(a), is_exact),
                None if is_empty || is_flag || a == b => self.select(cond, a, b),
                None => {
                    arms[0].yields.push(a);
                    arms[1].yields.push(b);
                    results.push(self.add_variable(self.ty(a), Definition::Merge([cond, a, b]), self.depth()));
                    results[results.len() - 1]
                }
            });
        }
        if !is_empty {
            self.push(Stmt::If(Box::new(If { cond, arms, results, kind })));
        }
        merged
    }

    /// Writes `fast`, which may [assume](Builder::assume) things, and `slow` for where those do not hold.
    pub fn version(
        &mut self,
        kind: Branch,
        fast: impl FnOnce(&mut Builder) -> Vec<Var>,
        slow: impl FnOnce(&mut Builder) -> Vec<Var>,
    ) -> Vec<Var> {
        self.enter(Scope::Version);
        let (depth, yields): (usize, Vec<Var>) = (self.depth(), fast(self));
        let then: Block = self.close(yields);
        let tests: Vec<Var> = self.assumed.extract_if(.., |(at, _)| *at == depth).map(|(_, test)| test).collect();
        let cond: Var = self.all(&tests);
        self.elements.clear();
        if self.truth_of(cond) == Some(true) && kind != Branch::Apart {
            return self.adopt(Draft { block: then, assumed: Vec::new() });
        }
        self.enter(Scope::Arm(cond, false));
        let yields: Vec<Var> = match self.truth_of(cond) {
            Some(true) => then.yields.iter().map(|&var| self.zero(self.ty(var))).collect(),
            _ => slow(self),
        };
        let otherwise: Block = self.close(yields);
        self.merge(cond, kind, [then, otherwise])
    }

    /// Writes statements without adding them. `work` gives their results, or `None` to give up.
    pub fn draft(&mut self, work: impl FnOnce(&mut Builder) -> Option<Vec<Var>>) -> Option<Draft> {
        let (before, elements): (usize, Vec<Element>) = (self.assumed.len(), self.elements.clone());
        self.enter(Scope::Draft);
        let (depth, yields): (usize, Option<Vec<Var>>) = (self.depth(), work(self));
        self.unwind(depth);
        let (block, assumed) = (self.close(yields.clone().unwrap_or_default()), self.assumed.split_off(before));
        self.elements = elements;
        yields.map(|_| Draft { block, assumed })
    }

    /// Writes a closed block, to be copied at this place. What it assumes is assumed from now on.
    pub fn sketch<E>(&mut self, work: impl FnOnce(&mut Builder) -> Result<Vec<Var>, E>) -> Result<Block, E> {
        let mut error: Option<E> = None;
        let draft: Option<Draft> = self.draft(|b| work(b).map_err(|why| error = Some(why)).ok());
        let Some(Draft { mut block, assumed }) = draft else { return Err(error.expect("the work has failed")) };
        self.assumed.extend(assumed);
        crate::nest::prune(&mut block);
        Ok(block)
    }

    /// A closed block that `work` makes, and what it has assumed.
    pub fn draft_of(&mut self, work: impl FnOnce(&mut Builder) -> Option<Block>) -> Option<Draft> {
        let before: usize = self.assumed.len();
        let (block, assumed): (Option<Block>, _) = (work(self), self.assumed.split_off(before));
        Some(Draft { block: block?, assumed })
    }

    /// Assumes what a draft does, in order to copy it.
    pub fn assume_as(&mut self, draft: &Draft) {
        self.assumed.extend(&draft.assumed);
    }

    /// Adds a branch between two drafts that were made at this place, and gives its results.
    pub fn either(&mut self, cond: Var, kind: Branch, drafts: [Draft; 2]) -> Vec<Var> {
        drafts.iter().for_each(|draft| self.assume_as(draft));
        self.elements.clear();
        self.merge(cond, kind, drafts.map(|draft| draft.block))
    }

    /// Adds a draft that was made at this place, and gives its results.
    pub fn adopt(&mut self, draft: Draft) -> Vec<Var> {
        self.assumed.extend(draft.assumed);
        draft.block.stmts.into_iter().for_each(|stmt| self.push(stmt));
        draft.block.yields
    }

    /// Enters the body of a loop, and gives its index and a variable like each of `carried`.
    pub fn enter_loop(&mut self, lo: &Poly, hi: &Poly, carried: impl IntoIterator<Item = Var>) -> (Var, Vec<Var>) {
        self.elements.clear();
        self.enter(Scope::Loop);
        let index: Var =
            self.add_variable(Scalar::I64, Definition::Index { lo: lo.clone(), hi: hi.clone() }, self.depth());
        (index, carried.into_iter().map(|like| self.fresh_like(like)).collect())
    }

    /// Closes a loop that carries each of `vars` from its `inits` to its `nexts`. The loop is then in hand.
    pub fn close_loop(
        &mut self,
        index: Var,
        [vars, inits, nexts]: [&[Var]; 3],
        test: Option<Block>,
        marks: Marks,
    ) -> Loop {
        let (body, Definition::Index { lo, hi }) = (self.close(nexts.to_vec()), self.definition(index).clone()) else {
            unreachable!("a loop has an index")
        };
        self.elements.clear();
        let carry = |(&var, &init): (&Var, &Var)| Carried { var, init, result: self.fresh_like(var), reduction: None };
        Loop { index, lo, hi, carried: vars.iter().zip(inits).map(carry).collect(), test, body, marks }
    }

    /// Writes a counted loop, which is then in hand. `body` gets the index and what is carried, and gives the next.
    pub fn counted(
        &mut self,
        [lo, hi]: [&Poly; 2],
        inits: &[Var],
        marks: Marks,
        body: impl FnOnce(&mut Builder, Var, &[Var]) -> Vec<Var>,
    ) -> Loop {
        let (index, vars): (Var, Vec<Var>) = self.enter_loop(lo, hi, inits.iter().copied());
        let nexts: Vec<Var> = body(self, index, &vars);
        self.close_loop(index, [&vars, inits, &nexts], None, marks).pruned()
    }

    /// Adds the loop in hand, and gives its results.
    pub fn add(&mut self, repeated: Loop) -> Vec<Var> {
        let results: Vec<Var> = repeated.results();
        self.push(Stmt::Loop(Box::new(repeated)));
        results
    }
}
