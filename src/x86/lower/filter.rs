//! A filter, one vector of iterations at a time.
//!
//! The lanes that pass get successive counts. Each store packs their values together and writes just that many.

use rustc_hash::FxHashSet;

use super::Lowerer;
use super::gather::add_uses;
use super::shapes::{Plan, Shape};
use super::value::Value;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Block, Expr, Loop, Stmt, Var};
use crate::x86::machine::Cc;
use crate::x86::select::{Form, INDEX, Label, Sum, TRUE, Word, int};

/// The widened counts that are nothing but the positions of a filter's stores, which need only the first.
pub(super) fn positions(repeat: &Loop) -> FxHashSet<Var> {
    let Some(Stmt::If(branch)) = repeat.body.stmts.last() else { unreachable!("a filter ends with a branch") };
    let mut held: FxHashSet<Var> = branch.then.yields.iter().copied().collect();
    for stmt in &branch.then.stmts {
        if let Stmt::Store(_, value) = *stmt { _ = held.insert(value) } else { add_uses(stmt, &mut held) }
    }
    let position = |stmt: &Stmt| match *stmt {
        Stmt::Let(var, Expr::Convert(from)) if from == repeat.carried[0].var && !held.contains(&var) => Some(var),
        _ => None,
    };
    branch.then.stmts.iter().filter_map(position).collect()
}

impl Lowerer<'_> {
    /// Gives the count after the loop.
    pub(super) fn filter_loop(&mut self, repeat: &Loop, plan: Plan) -> Vec<Word> {
        let (lo, hi, init) = (self.scalar(repeat.lo), self.scalar(repeat.hi), self.scalar(repeat.carried[0].init));
        let (form, enters): (Form, Word) =
            (Form::scalar(self.ty(repeat.carried[0].var)), self.b.prim(Prim::Lt, INDEX, &[lo, hi]));
        self.lanes = self.b.isa.vector_bytes() as u8 / plan.widest;
        let (widest, lanes): (u8, i64) = (self.plan.insert(plan).widest, self.lanes.into());
        let count: Vec<Word> = self.when(enters, &[form], &[init], |this, _| {
            this.b.enter_region(widest);
            let trips: Word = this.b.prim(Prim::Sub, INDEX, &[hi, lo]);
            let left: Word = this.b.prim(Prim::And, INDEX, &[trips, int(lanes - 1)]);
            let middle: Word = this.b.prim(Prim::Sub, INDEX, &[hi, left]);
            let any: Word = this.b.prim(Prim::Ne, INDEX, &[lo, middle]);
            let count: Vec<Word> = this.when(any, &[form], &[init], |this, _| {
                let carried: Vec<Word> = this.enter_loop(repeat, vec![INDEX, form], &[lo, init], true);
                let count: Word = this.sift(repeat, carried[0], carried[1], TRUE);
                let index: Word = this.b.advance(carried[0], lanes);
                let more: Cc = this.b.test_that(Prim::Ne, INDEX, index, middle);
                this.b.repeat_if(more, &[index, count]);
                vec![count]
            });
            let any: Word = this.b.prim(Prim::Ne, INDEX, &[left, int(0)]);
            let count: Vec<Word> = this.when(any, &[form], &count, |this, _| {
                let active: Word = this.b.first_lanes(this.lanes, left);
                vec![this.sift(repeat, middle, count[0], active)]
            });
            this.b.leave_region();
            count
        });
        (self.plan, self.lanes) = (None, 1);
        count
    }

    /// The `active` iterations from `index` on. Gives the new count.
    fn sift(&mut self, repeat: &Loop, index: Word, count: Word, active: Word) -> Word {
        let Some((Stmt::If(branch), before)) = repeat.body.stmts.split_last() else {
            unreachable!("a filter ends with a branch")
        };
        let (var, mut done): (Var, Label) = (repeat.carried[0].var, Label::new(Vec::new()));
        let form: Form = Form::scalar(self.ty(var));
        self.masks = vec![active];
        self.values[repeat.index.0 as usize] = Value::Linear { first: index, stride: int(1) };
        before.iter().for_each(|stmt| self.stmt(stmt));
        self.masks = self.within(&self.value(branch.cond));
        let (passing, position): (Word, Word) = (self.masks[0], self.b.convert(form, INDEX.ty, count));
        let kept: Word = self.b.count_lanes(self.lanes, passing);
        self.b.open_scope();
        if self.could_fault(&branch.then) || self.raises_without_mask(&branch.then) {
            self.leave_if_idle(&mut done, &[]);
        }
        let counts: Word = self.b.ramp(self.packed(form.ty), count, int(1), 0);
        self.values[var.0 as usize] = Value::Varying([self.b.expand(self.packed(form.ty), passing, counts)].into());
        for stmt in &branch.then.stmts {
            let Stmt::Store(address, value) = stmt else {
                self.stmts(std::slice::from_ref(stmt));
                continue;
            };
            let ty: Scalar = self.ty(*value);
            let word: Word = self.part(ty, &self.value(*value), 0);
            let first: Sum = self.sum(address, ty, self.scalar(address.base), position);
            self.b.store_packed(self.packed(ty), &first, word, passing, kept);
        }
        self.meet(done, &[]);
        self.masks = vec![TRUE];
        let kept: Word = self.b.convert(INDEX, form.ty, kept);
        self.b.prim(Prim::Add, form, &[count, kept])
    }

    /// Whether an arm must be skipped if no lane takes it. That is hard to predict, so it is not done to save time.
    fn could_fault(&self, arm: &Block) -> bool {
        arm.stmts.iter().any(|stmt| match stmt {
            Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem, _)) => self.ty(*var).is_int(),
            Stmt::Let(..) | Stmt::Store(..) => false,
            Stmt::Load(var, _) => self.plan.as_ref().is_none_or(|plan| plan.shape(*var) == Shape::Uniform),
            _ => true,
        })
    }
}
