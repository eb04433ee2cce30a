//! Writes statements again, for other values of their variables. Every step is such a copy.

use rustc_hash::FxHashMap;

use super::steps::Label;
use super::{Access, Block, Branch, Builder, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// Writes what replaces the loop in hand, and gives its results.
pub(crate) type Step<'a> = &'a mut dyn FnMut(&mut Builder, Loop) -> Vec<Var>;

#[derive(Clone, Default)]
pub(crate) struct Copier {
    /// The copy of each variable. Those from outside stand for themselves.
    values: FxHashMap<Var, Var>,
    /// Variables that are known to equal another of the original.
    equals: FxHashMap<Var, Var>,
    /// Variables of the original, each with what may find a simpler value for its copy.
    refined: FxHashMap<Var, Refinement>,
    /// A step is taken on the outermost loops that have one of these labels, or if that is false, that have none.
    sought: (Vec<Label>, bool),
}

pub(crate) type Refinement = fn(&mut Builder, Var) -> Var;

impl Copier {
    pub fn seeking(labels: &[Label]) -> Copier {
        Copier { sought: (labels.to_vec(), !labels.is_empty()), ..Copier::default() }
    }

    pub fn passing(labels: &[Label]) -> Copier {
        Copier { sought: (labels.to_vec(), false), ..Copier::default() }
    }

    pub fn bind(&mut self, var: Var, value: Var) {
        self.values.insert(var, value);
    }

    pub fn bind_all(&mut self, vars: impl IntoIterator<Item = Var>, values: &[Var]) {
        self.values.extend(vars.into_iter().zip(values.iter().copied()));
    }

    /// Has the copy use `other` for `var`, wherever that is defined.
    pub fn equate(&mut self, var: Var, other: Var) {
        self.equals.insert(var, other);
    }

    pub fn refine(&mut self, var: Var, refinement: Refinement) {
        self.refined.insert(var, refinement);
    }

    pub fn value(&self, var: Var) -> Var {
        match self.equals.get(&var) {
            Some(&other) => self.value(other),
            None => self.values.get(&var).copied().unwrap_or(var),
        }
    }

    pub fn values(&self, vars: &[Var]) -> Vec<Var> {
        vars.iter().map(|&var| self.value(var)).collect()
    }

    pub fn poly(&self, b: &Builder, poly: &Poly) -> Poly {
        poly.substituted(|atom| Some(self.value(atom)).filter(|&value| value != atom).map(|value| b.poly(value)))
    }

    pub fn access(&self, b: &Builder, access: &Access) -> Access {
        Access { array: self.value(access.array), ..access.mapped(|poly| self.poly(b, poly)) }
    }

    pub fn expr(&self, b: &Builder, expr: &Expr) -> Expr {
        match expr {
            Expr::Const(value) => Expr::Const(*value),
            Expr::Prim(prim, args) => Expr::Prim(*prim, args.iter().map(|&arg| self.value(arg)).collect()),
            Expr::Convert(from) => Expr::Convert(self.value(*from)),
            Expr::Select(parts) => Expr::Select(parts.map(|part| self.value(part))),
            Expr::Affine { value, is_exact } => Expr::Affine { value: self.poly(b, value), is_exact: *is_exact },
        }
    }

    /// Copies the statements of a block, and gives what it yields.
    pub fn block(&mut self, b: &mut Builder, block: &Block) -> Vec<Var> {
        self.block_with(b, block, &mut Builder::add)
    }

    /// The same, with `step` taken on the copy of each outermost loop.
    pub fn block_with(&mut self, b: &mut Builder, block: &Block, step: Step) -> Vec<Var> {
        block.stmts.iter().for_each(|stmt| self.stmt_with(b, stmt, step));
        self.values(&block.yields)
    }

    pub fn stmt(&mut self, b: &mut Builder, stmt: &Stmt) {
        self.stmt_with(b, stmt, &mut Builder::add);
    }

    pub fn stmt_with(&mut self, b: &mut Builder, stmt: &Stmt, step: Step) {
        match stmt {
            Stmt::Let(var, _) | Stmt::Load(var, _) if self.equals.contains_key(var) => {}
            Stmt::Let(var, expr) => {
                let value: Var = b.compute(self.expr(b, expr), b.ty(*var));
                self.bind(*var, self.refined.get(var).map_or(value, |refine| refine(b, value)));
            }
            Stmt::Load(var, access) => self.bind(*var, b.load(self.access(b, access))),
            Stmt::Store(access, value) => b.store(self.access(b, access), self.value(*value)),
            Stmt::If(branch) => {
                let results: Vec<Var> = b.branch(self.value(branch.cond), branch.kind, |b, holds| {
                    let arm: &Block = &branch.arms[usize::from(!holds)];
                    if matches!(branch.kind, Branch::InRange | Branch::Granted) && !holds {
                        self.block(b, arm)
                    } else {
                        self.block_with(b, arm, step)
                    }
                });
                self.bind_all(branch.results.iter().copied(), &results);
            }
            Stmt::Loop(repeated) => {
                let range: [Poly; 2] = [self.poly(b, &repeated.lo), self.poly(b, &repeated.hi)];
                let results: Vec<Var> = self.range(b, repeated, range, &self.values(&repeated.inits()), step);
                self.bind_all(repeated.results(), &results);
            }
            Stmt::Other(other) => {
                let mut copy: crate::schedule::loops::Stmt = other.clone();
                copy.operands_mut().into_iter().for_each(|operand| *operand = self.value(*operand));
                if stmt.is_check() && b.truth_of(copy.operands()[0]) == Some(true) {
                    return;
                }
                for result in copy.results_mut() {
                    let original: Var = std::mem::replace(result, b.fresh_like(*result));
                    self.bind(original, *result);
                }
                b.push(Stmt::Other(copy));
            }
        }
    }

    /// Takes `step` on a copy of a loop over another range. A loop of one iteration or none leaves no loop.
    pub fn range(
        &mut self,
        b: &mut Builder,
        repeated: &Loop,
        [lo, hi]: [Poly; 2],
        inits: &[Var],
        step: Step,
    ) -> Vec<Var> {
        let is_named: bool = repeated.marks.label.is_some() || repeated.marks.is_sequence;
        let is_passed: bool = self.sought.0.iter().any(|&label| repeated.is(label)) != self.sought.1;
        match hi.excess(&lo) {
            Some(..=0) => inits.to_vec(),
            Some(1) if repeated.test.is_none() && !is_named => self.iteration(b, repeated, &lo, inits, step),
            _ if is_passed => {
                let copy: Loop = self.repeat(b, repeated, [&lo, &hi], inits, step);
                b.add(copy)
            }
            _ => {
                let copy: Loop = self.repeat(b, repeated, [&lo, &hi], inits, &mut Builder::add);
                step(b, copy)
            }
        }
    }

    /// Copies the body of a counted loop for one value of its index, and gives what it then carries.
    pub fn iteration(
        &mut self,
        b: &mut Builder,
        repeated: &Loop,
        index: &Poly,
        carried: &[Var],
        step: Step,
    ) -> Vec<Var> {
        self.bind(repeated.index, b.number(index));
        self.bind_all(repeated.carried.iter().map(|carried| carried.var), carried);
        self.block_with(b, &repeated.body, step)
    }

    /// A copy of a loop over a range and from these initial values, with `step` taken on the loops right inside it.
    pub fn repeat(
        &mut self,
        b: &mut Builder,
        repeated: &Loop,
        [lo, hi]: [&Poly; 2],
        inits: &[Var],
        step: Step,
    ) -> Loop {
        let originals = || repeated.carried.iter().map(|carried| carried.var);
        let (index, vars): (Var, Vec<Var>) = b.enter_loop(lo, hi, originals());
        self.bind(repeated.index, index);
        self.bind_all(originals(), &vars);
        let test: Option<Block> = repeated.test.as_ref().map(|test| {
            let goes_on: Vec<Var> = self.block_with(b, test, step);
            // A flag that ends the loop has its other value in the body.
            for (flag, holds) in b.consequences(goes_on[0], true) {
                if let Some(at) = vars.iter().position(|&var| var == flag) {
                    self.bind(repeated.carried[at].var, b.truth(holds));
                }
            }
            b.split_off(goes_on)
        });
        // The statements of a test that always holds are part of the body.
        let test: Option<Block> = match test {
            Some(test) if b.truth_of(test.yields[0]) == Some(true) => {
                test.stmts.into_iter().for_each(|stmt| b.push(stmt));
                None
            }
            test => test,
        };
        let nexts: Vec<Var> = self.block_with(b, &repeated.body, step);
        let mut copy: Loop = b.close_loop(index, [&vars, inits, &nexts], test, repeated.marks.clone());
        copy.carried.iter_mut().zip(&repeated.carried).for_each(|(copy, original)| copy.reduction = original.reduction);
        for bucket in &mut copy.marks.buckets {
            (bucket.array, bucket.count) = (self.value(bucket.array), self.poly(b, &bucket.count));
        }
        copy.pruned()
    }

    /// A copy of a whole loop.
    pub fn whole(&mut self, b: &mut Builder, repeated: &Loop) -> Loop {
        self.whole_with(b, repeated, &mut Builder::add)
    }

    /// The same, with `step` taken on the loops right inside it.
    pub fn whole_with(&mut self, b: &mut Builder, repeated: &Loop, step: Step) -> Loop {
        let [lo, hi]: [Poly; 2] = [self.poly(b, &repeated.lo), self.poly(b, &repeated.hi)];
        self.repeat(b, repeated, [&lo, &hi], &self.values(&repeated.inits()), step)
    }
}
