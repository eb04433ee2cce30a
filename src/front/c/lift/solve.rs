//! What is known where a statement runs, as facts for the [prover](crate::affine).
//!
//! What an atom's form says of it, such as the range of an index, is always known.

use super::terms::Terms;
use super::{Lifter, Poly, Product};
use crate::affine;
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Scalar, Type};

/// How many parts of one test are looked at.
const TEST_FUEL: usize = 64;

/// One of the loops and tests around a statement.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Level {
    Loop(Id),
    Guard(Id),
}

#[derive(Clone, Default)]
pub(super) struct Context {
    /// Outermost first.
    pub indices: Vec<Id>,
    pub facts: Vec<Poly>,
    /// Tests that hold too, which the scalar inputs decide.
    pub tests: Vec<Id>,
    /// Whether the statement may be skipped although all of that holds.
    pub is_vague: bool,
}

impl Level {
    pub fn term(self) -> Id {
        let (Level::Loop(term) | Level::Guard(term)) = self;
        term
    }

    pub fn map(self, change: impl FnOnce(Id) -> Id) -> Level {
        match self {
            Level::Loop(index) => Level::Loop(change(index)),
            Level::Guard(test) => Level::Guard(change(test)),
        }
    }

    pub fn index(&self) -> Option<Id> {
        if let Level::Loop(index) = self { Some(*index) } else { None }
    }
}

impl Terms {
    /// A fact as several without the minima that it adds and the maxima that it subtracts.
    pub fn unfolded(&mut self, fact: Poly, depth: usize) -> Vec<Poly> {
        let splits = |(product, factor): &(Product, i128)| {
            let wanted: Op = Op::Prim(if *factor > 0 { Prim::Min } else { Prim::Max });
            product.first().copied().filter(|&atom| product.len() == 1 && self[atom].op == wanted && depth < 4)
        };
        let Some((atom, (slope, rest))) = fact
            .terms()
            .iter()
            .find_map(splits)
            .and_then(|atom| Some((atom, fact.split(atom)?)))
            .filter(|(_, (slope, _))| slope.degree() == 0)
        else {
            return vec![fact];
        };
        let mut facts: Vec<Poly> = Vec::new();
        for arg in self[atom].args.clone() {
            let part: Poly = self.poly(arg).times(&slope).plus(&rest);
            facts.extend(self.unfolded(part, depth + 1));
        }
        facts
    }

    /// The facts that say that `at` lies from `lo` up to `hi`.
    pub fn between(&mut self, at: &Poly, lo: Id, hi: Id) -> Vec<Poly> {
        let (above, below) = (at.minus(&self.poly(lo)), self.poly(hi).minus(at).offset(-1));
        [self.unfolded(above, 0), self.unfolded(below, 0)].concat()
    }

    fn range_facts(&mut self, index: Id) -> Vec<Poly> {
        let [lo, hi, _] = self[index].range();
        let mut facts: Vec<Poly> = self.between(&Poly::atom(index), lo, hi);
        facts.retain(|fact| fact.constant() < 1 << 62);
        // A count of strides is positive here, so its division rounded down.
        if let (Op::Prim(Prim::Div), Some(0)) = (self[hi].op, self.int(lo))
            && let Some(stride) = self.int(self[hi].args[1]).filter(|&stride| stride > 0)
        {
            let span: Id = self[hi].args[0];
            let room: Poly = self.poly(span).minus(&Poly::atom(index).offset(1).scaled(i128::from(stride)));
            facts.extend(self.unfolded(room, 0));
        }
        facts
    }

    pub fn atom_facts(&mut self, atom: Id) -> Vec<Poly> {
        let (Node { op, args, .. }, this) = (self[atom].clone(), Poly::atom(atom));
        let within = |value: &Poly, low: i128, high: i128| vec![value.offset(-low), value.scaled(-1).offset(high)];
        let divisor: Option<i128> =
            args.get(1).and_then(|&by| self.int(by)).filter(|&by| by > 0 && by < 1 << 32).map(i128::from);
        match (op, divisor) {
            (Op::Index(_), _) => self.range_facts(atom),
            (Op::Extent(_), _) => vec![this],
            (Op::Prim(Prim::Min), _) => args.iter().map(|&arg| self.poly(arg).minus(&this)).collect(),
            (Op::Prim(Prim::Max), _) => args.iter().map(|&arg| this.minus(&self.poly(arg))).collect(),
            (Op::Prim(prim @ (Prim::Div | Prim::Rem)), Some(by)) => {
                let x: Poly = self.poly(args[0]);
                let low: i128 = if self.is_infeasible(vec![x.scaled(-1).offset(-1)]) { 0 } else { 1 - by };
                within(&if prim == Prim::Div { x.minus(&this.scaled(by)) } else { this }, low, by - 1)
            }
            (Op::Convert(_), _) if self.scalar(args[0]).bytes() < 8 && !self.scalar(args[0]).is_float() => {
                let (low, high) = self.scalar(args[0]).limits();
                let mask = self[args[0]].args.iter().find_map(|&arg| self.constant(arg)).map(|mask| mask.as_int());
                match mask.filter(|&mask| mask >= 0 && self[args[0]].op == Op::Prim(Prim::And)) {
                    Some(mask) => within(&this, 0, mask),
                    None => within(&this, low, high),
                }
            }
            _ => Vec::new(),
        }
    }

    /// Whether no integers meet all of `facts`.
    pub fn is_infeasible(&mut self, facts: Vec<Poly>) -> bool {
        affine::is_infeasible(facts, |atom| self.atom_facts(atom))
    }
}

impl Lifter<'_> {
    /// Whether `facts` and what the entry tests cannot all hold.
    pub(super) fn refutes(&mut self, facts: &[Poly]) -> bool {
        self.terms.is_infeasible([facts, &self.demands.facts].concat())
    }

    pub(super) fn proves(&mut self, facts: &[Poly], goal: &Poly) -> bool {
        self.terms.unfolded(goal.clone(), 0).iter().all(|goal| {
            goal.as_number().is_some_and(|value| value >= 0)
                || self.refutes(&[facts, &[goal.scaled(-1).offset(-1)]].concat())
        })
    }

    pub(super) fn context(&mut self, levels: &[Level]) -> Context {
        let mut context: Context = Context::default();
        for &level in levels {
            match level {
                Level::Loop(index) => {
                    context.indices.push(index);
                    context.facts.extend(self.terms.range_facts(index));
                }
                Level::Guard(test) => self.learn(test, true, &mut context, &mut { TEST_FUEL }),
            }
        }
        context
    }

    /// Where the statement in hand runs.
    pub(super) fn here(&mut self) -> Context {
        self.context(&self.nest.clone())
    }

    /// All values of the indices in some terms, whatever the branch.
    pub(super) fn everywhere(&mut self, terms: impl IntoIterator<Item = Id>) -> Context {
        let mut indices: Vec<Id> = terms.into_iter().flat_map(|term| self.terms.free(term)).copied().collect();
        indices.sort_unstable();
        indices.dedup();
        self.context(&indices.into_iter().map(Level::Loop).collect::<Vec<Level>>())
    }

    fn learn(&mut self, test: Id, holds: bool, context: &mut Context, fuel: &mut usize) {
        let Node { op, args, .. } = self.terms[test].clone();
        *fuel = fuel.saturating_sub(1);
        let parts: Vec<(Id, bool)> = match op {
            _ if *fuel == 0 => Vec::new(),
            Op::Prim(Prim::Not) => vec![(args[0], !holds)],
            Op::Prim(prim @ (Prim::And | Prim::Or)) if holds == (prim == Prim::And) => {
                vec![(args[0], holds), (args[1], holds)]
            }
            Op::If if self.terms.is(args[2], !holds) => vec![(args[0], true), (args[1], holds)],
            Op::If if self.terms.is(args[1], !holds) => vec![(args[0], false), (args[2], holds)],
            Op::Prim(prim) if prim.compares() && self.terms.ty(args[0]) == Type::Scalar(Scalar::I64) => {
                let gap: Poly = self.terms.poly(args[0]).minus(&self.terms.poly(args[1]));
                if let Some(facts) = self.compared(prim, holds, gap, context) {
                    return context.facts.extend(facts);
                }
                Vec::new()
            }
            _ => Vec::new(),
        };
        if parts.is_empty() && self.terms.is_early(test) {
            context.tests.push(if holds { test } else { self.terms.apply(Prim::Not, &[test]) });
        } else if parts.is_empty() {
            context.is_vague = true;
        }
        parts.into_iter().for_each(|(part, holds)| self.learn(part, holds, context, fuel));
    }

    /// The facts that say how `gap` compares with 0.
    fn compared(&mut self, prim: Prim, holds: bool, gap: Poly, context: &Context) -> Option<Vec<Poly>> {
        let (above, below) = (gap.clone(), gap.scaled(-1));
        Some(match (prim, holds) {
            (Prim::Ge, true) | (Prim::Lt, false) => vec![above],
            (Prim::Gt, true) | (Prim::Le, false) => vec![above.offset(-1)],
            (Prim::Le, true) | (Prim::Gt, false) => vec![below],
            (Prim::Lt, true) | (Prim::Ge, false) => vec![below.offset(-1)],
            (Prim::Eq, true) | (Prim::Ne, false) => vec![above, below],
            _ => vec![[above, below].into_iter().find(|side| self.proves(&context.facts, side))?.offset(-1)],
        })
    }
}
