//! Branches and loops: with jumps where all lanes go the same way, and under masks where they may not.

use super::Lowerer;
use super::shapes::Plan;
use super::stream::calls_out;
use super::value::Value;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Block, Carried, Expr, If, Loop, Stmt, Var};
use crate::x86::Isa;
use crate::x86::machine::{Cc, Placement};
use crate::x86::select::{FALSE, Form, INDEX, Label, TRUE, Word, int};

/// The most statements of a scalar loop that takes several iterations at a time.
const UNROLLED_STATEMENTS: usize = 16;
/// The fewest iterations of a reduction through a gather that are worth vectors.
const GATHERED_FROM: i64 = 40;
/// How many branches and loops may lie inside one another in an arm that is written a second time, without masks.
const UNMASKED_DEPTH: usize = 2;

fn depth(block: &Block) -> usize {
    block.stmts.iter().flat_map(Stmt::blocks).map(|inner| 1 + depth(inner)).max().unwrap_or(0)
}

/// One field of everything that a loop carries.
pub(super) fn column(repeat: &Loop, field: impl Fn(&Carried) -> Var) -> Vec<Var> {
    repeat.carried.iter().map(field).collect()
}

/// Whether any statement of `block`, or of a branch in it, is such.
fn contains(block: &Block, such: &impl Fn(&Stmt) -> bool) -> bool {
    block.stmts.iter().any(|stmt| match stmt {
        Stmt::If(branch) => contains(&branch.then, such) || contains(&branch.otherwise, such),
        _ => such(stmt),
    })
}

pub(super) fn is_innermost(repeat: &Loop) -> bool {
    !repeat.test.iter().chain([&repeat.body]).any(|block| contains(block, &|stmt| matches!(stmt, Stmt::Loop(_))))
}

fn calls(stmt: &Stmt) -> bool {
    match stmt {
        Stmt::Let(_, Expr::Prim(prim, _)) => prim.is_libm(),
        _ => matches!(
            stmt,
            Stmt::Alloc { .. } | Stmt::Free(_) | Stmt::Call { .. } | Stmt::Foreign(_) | Stmt::Fork { .. }
        ),
    }
}

/// Whether a block stores at a position that it works out from what it loads.
fn stores_by_key(block: &Block) -> bool {
    let mut keys: Vec<Var> = Vec::new();
    block.stmts.iter().any(|stmt| {
        if matches!(stmt, Stmt::Load(..)) || stmt.operands().iter().any(|operand| keys.contains(operand)) {
            keys.extend(stmt.results());
        }
        matches!(stmt, Stmt::Store(address, _) if address.index.is_some_and(|index| keys.contains(&index)))
    })
}

fn size(block: &Block) -> usize {
    block.stmts.len() + block.stmts.iter().flat_map(Stmt::blocks).map(size).sum::<usize>()
}

/// How many iterations a scalar loop takes at a time, if several. That pays in a short loop whose iterations seldom wait
/// for each other, so that counting them and moving what they carry is much of its work.
fn unrolling(repeat: &Loop) -> Option<i64> {
    let is_short: bool = size(&repeat.body) <= UNROLLED_STATEMENTS && !contains(&repeat.body, &calls);
    (is_short && is_innermost(repeat) && repeat.step == 1 && repeat.test.is_none()).then_some(())?;
    let branches: bool = repeat.body.stmts.iter().any(|stmt| matches!(stmt, Stmt::If(_)));
    let rotates: bool = repeat.carried.iter().any(|carried| repeat.body.yields.contains(&carried.var));
    let counts: bool = branches && repeat.carried.iter().all(|it| it.reduction.is_none());
    if stores_by_key(&repeat.body) && !branches { Some(8) } else { (rotates || counts).then_some(4) }
}

impl Lowerer<'_> {
    pub(super) fn branch(&mut self, branch: &If) {
        let cond: Value = self.value(branch.cond);
        let results: Vec<Word> = match cond.uniform() {
            Some(TRUE) => self.arm(&branch.then, &branch.results),
            Some(FALSE) => self.arm(&branch.otherwise, &branch.results),
            Some(cond) => self.fork(
                cond,
                self.forms(&branch.results),
                |this| this.arm(&branch.then, &branch.results),
                |this| this.arm(&branch.otherwise, &branch.results),
            ),
            None => {
                let fails: Value = self.prim(Prim::Not, Scalar::Bool, std::slice::from_ref(&cond));
                let then: Vec<Word> = self.masked_arm(&cond, &branch.then, &branch.results);
                let otherwise: Vec<Word> = self.masked_arm(&fails, &branch.otherwise, &branch.results);
                let holds: Vec<Word> = (0..self.masks.len()).map(|copy| self.part(Scalar::Bool, &cond, copy)).collect();
                self.merge(&self.forms(&branch.results), &holds, &then, &otherwise)
            }
        };
        self.bind(&branch.results, &results);
    }

    fn arm(&mut self, block: &Block, results: &[Var]) -> Vec<Word> {
        self.block(block);
        self.words(results, &block.yields)
    }

    fn masked_arm(&mut self, cond: &Value, block: &Block, results: &[Var]) -> Vec<Word> {
        let masks: Vec<Word> = self.within(cond);
        let outer: Vec<Word> = std::mem::replace(&mut self.masks, masks);
        let mut words: Vec<Word> = vec![int(0); self.forms(results).len()];
        // Under AVX2 a masked store takes as long as a dozen others, so it is worth two branches to avoid it.
        let stores: bool = self.b.isa == Isa::Avx2 && contains(block, &|stmt| matches!(stmt, Stmt::Store(..)));
        if stores || self.plan.as_ref().is_some_and(|plan| plan.wants_guard(block)) || self.raises_without_mask(block) {
            let mut done: Label = Label::new(self.forms(results));
            self.b.open_scope();
            self.leave_if_idle(&mut done, &words);
            if stores && outer.iter().all(|&mask| mask == TRUE) && depth(block) <= UNMASKED_DEPTH {
                self.unmasked_if_full(block, results, &mut done);
            }
            words = self.under_masks(block, results);
            words = self.meet(done, &words);
        } else {
            words = self.under_masks(block, results);
        }
        self.masks = outer;
        words
    }

    fn under_masks(&mut self, block: &Block, results: &[Var]) -> Vec<Word> {
        let was_in_arm: bool = std::mem::replace(&mut self.is_in_arm, true);
        let words: Vec<Word> = self.arm(block, results);
        self.is_in_arm = was_in_arm;
        words
    }

    /// Runs an arm without masks and leaves by `done`, if all lanes take it.
    fn unmasked_if_full(&mut self, block: &Block, results: &[Var], done: &mut Label) {
        let form: Form = self.packed(Scalar::Bool);
        let all: Word =
            self.masks.clone().into_iter().fold(TRUE, |all, mask| self.b.prim(Prim::And, form, &[all, mask]));
        let idle: Word = self.b.prim(Prim::Not, form, &[all]);
        let some_idle: Cc = self.b.any(self.lanes, &[idle]);
        let fork: usize = self.b.branch(!some_idle, Placement::InLine);
        let full: Vec<Word> = vec![TRUE; self.masks.len()];
        let masks: Vec<Word> = std::mem::replace(&mut self.masks, full);
        let words: Vec<Word> = self.arm(block, results);
        self.masks = masks;
        self.b.jump(done, &words);
        self.b.otherwise(fork);
    }

    /// Whether an arm must be skipped if no lane takes it, because a uniform operation in it could raise a
    /// floating-point exception. Such an operation is scalar code, which no mask stops.
    pub(super) fn raises_without_mask(&self, arm: &Block) -> bool {
        let raises = |stmt: &Stmt| match *stmt {
            Stmt::Let(var, Expr::Prim(_, ref args)) => !self.varies(var) && self.ty(args[0]).is_float(),
            Stmt::Let(var, Expr::Convert(from)) => {
                !self.varies(var) && (self.ty(from).is_float() || self.ty(var).is_float())
            }
            _ => false,
        };
        self.b.keeps_exceptions() && arm.stmts.iter().any(raises)
    }

    pub(super) fn leave_if_idle(&mut self, label: &mut Label, values: &[Word]) {
        let busy: Cc = self.b.any(self.lanes, &self.masks);
        self.b.jump_if(!busy, label, values);
    }

    /// Closes the scope in which there were jumps to `label`, and goes on there.
    pub(super) fn meet(&mut self, mut label: Label, values: &[Word]) -> Vec<Word> {
        self.b.jump(&mut label, values);
        self.b.close_scope();
        self.b.land(label)
    }

    /// What `then` or `otherwise` gives, depending on a scalar.
    pub(super) fn fork(
        &mut self,
        cond: Word,
        forms: Vec<Form>,
        then: impl FnOnce(&mut Self) -> Vec<Word>,
        otherwise: impl FnOnce(&mut Self) -> Vec<Word>,
    ) -> Vec<Word> {
        let (tests, mut join): (Vec<Word>, Label) = (self.b.separate_tests(cond), Label::new(forms));
        if let [cond] = tests[..] {
            let cc: Cc = self.b.test(cond);
            let fork: usize = self.b.branch(cc, Placement::InLine);
            let words: Vec<Word> = then(self);
            self.b.jump(&mut join, &words);
            self.b.otherwise(fork);
        } else {
            let mut fails: Label = Label::new(Vec::new());
            self.b.open_scope();
            tests.into_iter().for_each(|test| self.b.jump_unless(test, &mut fails, &[]));
            let words: Vec<Word> = then(self);
            self.b.jump(&mut join, &words);
            self.b.close_scope();
            self.b.land(fails);
        }
        self.b.open_scope();
        let words: Vec<Word> = otherwise(self);
        self.meet(join, &words)
    }

    /// What `then` gives if a scalar holds, else `skipped`. `then` may leave early by the label that it gets.
    pub(super) fn when(
        &mut self,
        cond: Word,
        forms: &[Form],
        skipped: &[Word],
        then: impl FnOnce(&mut Self, &mut Label) -> Vec<Word>,
    ) -> Vec<Word> {
        if cond == FALSE {
            return skipped.to_vec();
        }
        let mut done: Label = Label::new(forms.to_vec());
        self.b.open_scope();
        self.b.jump_unless(cond, &mut done, skipped);
        let words: Vec<Word> = then(self, &mut done);
        self.meet(done, &words)
    }

    /// Starts the machine loop for `repeat`, and gives what it carries. Only innermost loops are worth aligning, and
    /// only those without calls can keep constants in the registers that their values leave over.
    pub(super) fn enter_loop(&mut self, repeat: &Loop, forms: Vec<Form>, inits: &[Word], hot: bool) -> Vec<Word> {
        let innermost: bool = is_innermost(repeat);
        let carried: usize = forms.iter().filter(|form| form.lanes > 1 || form.ty.is_float()).count();
        let is_inline = |stmt: &Stmt| match *stmt {
            Stmt::Let(var, Expr::Prim(prim, _)) => self.varies(var) && self.b.inlines(prim),
            _ => false,
        };
        let each: usize = if contains(&repeat.body, &is_inline) { 5 } else { 2 };
        let spare: usize = self.b.isa.vector_registers().saturating_sub(carried + each * self.masks.len() + 2);
        let keeps: bool = hot && innermost && !contains(&repeat.body, &|stmt| calls(stmt) && !is_inline(stmt));
        let alignment: u8 = if !(hot && innermost) {
            1
        } else if self.lanes > 1 {
            64
        } else {
            32
        };
        self.b.enter_loop(forms, inits, alignment, if keeps { spare } else { 0 })
    }

    pub(super) fn repeat(&mut self, repeat: &Loop) {
        let fences: bool = self.has_streamed.is_none() && !repeat.test.iter().chain([&repeat.body]).any(calls_out);
        if fences {
            self.has_streamed = Some(false);
        }
        let vectorize: bool = repeat.vector.is_some() && self.plan.is_none() && self.b.isa.vector_bytes() > 0;
        let sifts: bool = repeat.is_filter && self.plan.is_none() && self.b.isa != Isa::Scalar;
        let results: Vec<Word> =
            if let Some(plan) = vectorize.then(|| Plan::new(repeat, self.types, self.b.isa)).flatten() {
                if plan.gathers && !repeat.carried.is_empty() && is_innermost(repeat) {
                    self.gathering_loop(repeat, plan)
                } else {
                    self.in_vectors(repeat, plan)
                }
            } else if let Some(plan) = sifts.then(|| Plan::new(repeat, self.types, self.b.isa)).flatten() {
                self.filter_loop(repeat, plan)
            } else if self.plan.as_ref().is_some_and(|plan| plan.diverges(repeat)) {
                self.divergent_loop(repeat)
            } else {
                self.uniform_loop(repeat)
            };
        if fences && self.has_streamed.take() == Some(true) {
            self.fence(repeat);
        }
        self.bind(&column(repeat, |carried| carried.result), &results);
    }

    fn in_vectors(&mut self, repeat: &Loop, plan: Plan) -> Vec<Word> {
        let can_mask: bool = plan.delays.is_empty() && plan.by_lane.is_empty();
        if can_mask { self.vector_loop(repeat, plan) } else { self.whole_vectors(repeat, plan) }
    }

    /// A reduction through a gather, such as a row of a sparse matrix. A short one is done sooner without vectors.
    fn gathering_loop(&mut self, repeat: &Loop, plan: Plan) -> Vec<Word> {
        let span: Word = self.b.prim(Prim::Sub, INDEX, &[self.scalar(repeat.hi), self.scalar(repeat.lo)]);
        let forms: Vec<Form> = self.forms(&column(repeat, |carried| carried.var));
        match self.b.prim(Prim::Lt, INDEX, &[span, int(GATHERED_FROM)]) {
            TRUE => self.uniform_loop(repeat),
            FALSE => self.in_vectors(repeat, plan),
            is_short => {
                self.fork(is_short, forms, |this| this.uniform_loop(repeat), |this| this.in_vectors(repeat, plan))
            }
        }
    }

    /// Runs whole groups of iterations, if the loop is to be unrolled. Gives what it carries then, and last the index.
    fn unrolled_groups(&mut self, repeat: &Loop, forms: &[Form], inits: &[Word]) -> Vec<Word> {
        let (lo, hi, vars) = (self.scalar(repeat.lo), self.scalar(repeat.hi), column(repeat, |carried| carried.var));
        let starts: Vec<Word> = [inits, &[lo]].concat();
        let Some(copies) = unrolling(repeat).filter(|_| self.plan.is_none()) else { return starts };
        // The difference of the bounds may wrap, which keeps its low bits.
        let end: Word = self.b.prim(Prim::Max, INDEX, &[lo, hi]);
        let count: Word = self.b.prim(Prim::Sub, INDEX, &[end, lo]);
        let left: Word = self.b.prim(Prim::And, INDEX, &[count, int(copies - 1)]);
        let end: Word = self.b.prim(Prim::Sub, INDEX, &[end, left]);
        let (any, all): (Word, Vec<Form>) = (self.b.prim(Prim::Ne, INDEX, &[lo, end]), [forms, &[INDEX]].concat());
        self.when(any, &all, &starts, |this, _| {
            let mut current: Vec<Word> = this.enter_loop(repeat, all.clone(), &starts, true);
            let first: Word = current.remove(forms.len());
            for copy in 0..copies {
                this.bind(&vars, &current);
                this.values[repeat.index.0 as usize] =
                    Value::Uniform(this.b.prim(Prim::Add, INDEX, &[first, int(copy)]));
                current = this.arm(&repeat.body, &vars);
            }
            current.push(this.b.advance(first, copies));
            let more: Cc = this.b.test_that(Prim::Ne, INDEX, current[forms.len()], end);
            this.b.repeat_if(more, &current);
            current
        })
    }

    fn uniform_loop(&mut self, repeat: &Loop) -> Vec<Word> {
        let vars: Vec<Var> = column(repeat, |carried| carried.var);
        let (forms, inits) = (self.forms(&vars), self.words(&vars, &column(repeat, |carried| carried.init)));
        let mut inits: Vec<Word> = self.unrolled_groups(repeat, &forms, &inits);
        let lo: Word = inits.remove(forms.len());
        self.scalar_loop(repeat, lo, inits, true)
    }

    /// The iterations from `lo` on, one at a time. The bound is tested before the loop and at its bottom. A step above
    /// 1 could carry the index past the greatest `i64`, so such a loop counts the distance that is left instead.
    pub(super) fn scalar_loop(&mut self, repeat: &Loop, lo: Word, inits: Vec<Word>, hot: bool) -> Vec<Word> {
        let (hi, vars) = (self.scalar(repeat.hi), column(repeat, |carried| carried.var));
        let forms: Vec<Form> = self.forms(&vars);
        let enters: Word = self.b.prim(Prim::Lt, INDEX, &[lo, hi]);
        self.when(enters, &forms, &inits, |this, exit| {
            let mut counters: Vec<Word> = vec![lo];
            counters.extend((repeat.step > 1).then(|| this.b.prim(Prim::Sub, INDEX, &[hi, lo])));
            let all: Vec<Form> = [&forms[..], &vec![INDEX; counters.len()]].concat();
            let carried: Vec<Word> = this.enter_loop(repeat, all, &[&inits[..], &counters].concat(), hot);
            let (current, counters): (&[Word], &[Word]) = carried.split_at(forms.len());
            this.bind(&vars, current);
            this.values[repeat.index.0 as usize] = Value::Uniform(counters[0]);
            if let Some(test) = &repeat.test {
                this.block(test);
                this.b.jump_unless(this.scalar(test.yields[0]), exit, current);
            }
            let nexts: Vec<Word> = this.arm(&repeat.body, &vars);
            let index: Word = this.b.advance(counters[0], repeat.step);
            let (left, more): (Option<Word>, Cc) = match counters.get(1) {
                Some(&left) => (Some(this.b.count_down(left, repeat.step)), Cc::Above),
                None => (None, this.b.test_that(Prim::Lt, INDEX, index, hi)),
            };
            this.b.repeat_if(more, &[&nexts[..], &[index], left.as_slice()].concat());
            nexts
        })
    }

    /// Goes round while any lane does. A lane that has left keeps the values that it carried then.
    fn divergent_loop(&mut self, repeat: &Loop) -> Vec<Word> {
        let (lo, hi, vars) = (self.value(repeat.lo), self.value(repeat.hi), column(repeat, |carried| carried.var));
        let (forms, inits) = (self.forms(&vars), self.words(&vars, &column(repeat, |carried| carried.init)));
        let (outer, mut exit): (Vec<Word>, Label) = (self.masks.clone(), Label::new(forms.clone()));
        self.b.open_scope();
        let enters: Value = self.prim(Prim::Lt, INDEX.ty, &[lo.clone(), hi.clone()]);
        self.narrow(&enters, &mut exit, &inits);
        let all: Vec<Form> = [&forms[..], &vec![self.packed(Scalar::Bool); outer.len()], &[INDEX]].concat();
        let carried: Vec<Word> = self.enter_loop(repeat, all, &[&inits[..], &self.masks, &[int(0)]].concat(), true);
        let (current, distance): (&[Word], Word) = (&carried[..forms.len()], carried[carried.len() - 1]);
        self.masks = carried[forms.len()..carried.len() - 1].to_vec();
        self.bind(&vars, current);
        let index: Value = self.prim(Prim::Add, INDEX.ty, &[lo, Value::Uniform(distance)]);
        self.values[repeat.index.0 as usize] = index.clone();
        if let Some(test) = &repeat.test {
            self.block(test);
            self.narrow(&self.value(test.yields[0]), &mut exit, current);
        }
        let yields: Vec<Word> = self.arm(&repeat.body, &vars);
        let nexts: Vec<Word> = self.merge(&forms, &self.masks.clone(), &yields, current);
        let left: Value = match self.prim(Prim::Sub, INDEX.ty, &[hi, index]) {
            // A window that slides with the lanes ends for all of them at once.
            Value::Linear { first, stride: Word::Const(0) } => Value::Uniform(first),
            left => left,
        };
        let distance: Word = self.b.advance(distance, repeat.step);
        let more: Value = self.prim(Prim::Gt, Scalar::U64, &[left, Value::Uniform(int(repeat.step))]);
        let again: Cc = if let Some(more) = more.uniform() {
            self.b.test(more)
        } else {
            self.masks = self.within(&more);
            self.b.any(self.lanes, &self.masks)
        };
        self.b.repeat_if(again, &[&nexts[..], &self.masks, &[distance]].concat());
        self.masks = outer;
        self.meet(exit, &nexts)
    }

    /// Keeps the lanes in which `cond` holds, and leaves with `values` if there are none.
    fn narrow(&mut self, cond: &Value, exit: &mut Label, values: &[Word]) {
        if let Some(cond) = cond.uniform() {
            return self.b.jump_unless(cond, exit, values);
        }
        self.masks = self.within(cond);
        self.leave_if_idle(exit, values);
    }
}
