//! What a loop does to the scalars that it carries: a fold where it accumulates, and else a `loop`.

use super::Lifter;
use super::terms::Renaming;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Math, Node, Op, Prim, Scalar};

/// How deeply the statements of one accumulation may be nested.
const DEPTH_LIMIT: usize = 40;

/// An operator and what it combines into the accumulator, or nothing if that stays as it is.
///
/// `Greater` stands for `x > acc ? x : acc`, and `Lesser` likewise.
type Step = Option<(Prim, Id)>;

/// The operator that combines two steps' values into one.
fn joining(prim: Prim) -> Prim {
    match prim {
        Prim::Sub => Prim::Add,
        Prim::Greater => Prim::Max,
        Prim::Lesser => Prim::Min,
        _ => prim,
    }
}

impl Lifter<'_> {
    /// Replaces `nexts`, the values after an iteration that begins with `holes`, by those after the loop. Gives the
    /// position of one that has to be computed in order.
    pub(super) fn conclude(
        &mut self,
        firsts: &[Id],
        holes: &[Id],
        nexts: &mut [Id],
        index: Id,
        test: Id,
    ) -> Option<usize> {
        let used = |this: &Self, root: Id| -> Vec<usize> {
            let parts: Vec<Id> = this.terms.since(index, [root]);
            (0..holes.len()).filter(|&k| parts.binary_search(&holes[k]).is_ok()).collect()
        };
        let mut is_joint: Vec<bool> = vec![!self.terms.is(test, true); holes.len()];
        for (k, &next) in nexts.iter().enumerate() {
            used(self, next)
                .into_iter()
                .filter(|&other| other != k)
                .for_each(|other| [is_joint[k], is_joint[other]] = [true; 2]);
        }
        let mut joint: Vec<usize> = Vec::new();
        for k in 0..holes.len() {
            match (!is_joint[k]).then(|| self.recurrence(firsts[k], holes[k], nexts[k], index)) {
                Some((last, true)) => nexts[k] = last,
                _ => joint.push(k),
            }
        }
        let culprit: Option<usize> = joint.iter().find_map(|&k| used(self, nexts[k]).first().copied());
        let pick = |values: &[Id]| joint.iter().map(|&k| values[k]).collect::<Vec<Id>>();
        if !joint.is_empty() {
            let lasts: Vec<Id> = self.sequence(&pick(firsts), &pick(holes), &pick(nexts), index, test);
            joint.iter().zip(lasts).for_each(|(&k, last)| nexts[k] = last);
        }
        culprit
    }

    /// What the `loop` over `index` carries, if it starts with these values.
    pub(super) fn carried(&mut self, firsts: &[Id], index: Id) -> Vec<Id> {
        let init: Id = self.terms.bundle(firsts);
        let carried: Op = Op::Carried(self.terms.ty(init));
        let carried: Id = self.terms.add(carried, &[index]);
        self.terms.unbundle(carried, firsts.len())
    }

    /// The last values of a `loop` that takes `holes` to `nexts`.
    pub(super) fn sequence(&mut self, firsts: &[Id], holes: &[Id], nexts: &[Id], index: Id, test: Id) -> Vec<Id> {
        let (init, next) = (self.terms.bundle(firsts), self.terms.bundle(nexts));
        let pairs = holes.iter().copied().zip(self.carried(firsts, index));
        let mut map: Renaming = pairs.filter(|(hole, carried)| hole != carried).collect();
        let [test, next] = [test, next].map(|term| self.terms.replace(term, &mut map));
        let last: Id = self.terms.add(Op::Loop, &[init, index, test, next]);
        self.terms.unbundle(last, holes.len())
    }

    /// The last value of one scalar, and whether that needs no `loop` over all iterations.
    pub(super) fn recurrence(&mut self, init: Id, hole: Id, next: Id, index: Id) -> (Id, bool) {
        let ([lo, hi, one], always) = (self.terms[index].range(), self.terms.truth(true));
        if !self.terms.uses(next, hole) {
            let last: Id = self.terms.apply(Prim::Sub, &[hi, one]);
            let last: Id = self.terms.apply(Prim::Max, &[lo, last]);
            let last: Id = self.terms.index(last, hi);
            let next: Id = self.terms.substitute(next, &[(index, last)]);
            return (self.terms.add(Op::Loop, &[init, last, always, next]), true);
        }
        if let Some(whole) = self.untiled_fold(init, hole, next, index) {
            return (whole, true);
        }
        let ty: Scalar = self.terms.scalar(init);
        let fold = |this: &mut Self, prim: Prim, x: Id| this.terms.add(Op::Fold(prim), &[init, index, x]);
        let last: Id = match self.step(next, hole, 0) {
            None => return (self.sequence(&[init], &[hole], &[next], index, always)[0], false),
            Some(None) => init,
            Some(Some((prim @ (Prim::Greater | Prim::Lesser), x))) => {
                let best: Id = self.terms.add(Op::Reduce(joining(prim)), &[index, x]);
                self.terms.apply(prim, &[best, init])
            }
            Some(Some((prim @ (Prim::Min | Prim::Max), x))) if ty.is_float() => {
                let best: Id = self.terms.add(Op::Reduce(prim), &[index, x]);
                let best: Id = self.terms.apply(prim, &[init, best]);
                // A reduction starts from an infinity, which would hide that every value was NaN.
                let (is_number, in_order) = (self.terms.apply(Prim::Eq, &[init, init]), fold(self, prim, x));
                if self.math == Math::Fast { best } else { self.terms.choose(is_number, best, in_order) }
            }
            Some(Some((prim, x))) => fold(self, prim, x),
        };
        (last, true)
    }

    /// `(op, x)`, if `next` is `op(hole, x)` for an operator that can reduce.
    pub(super) fn combination(&mut self, next: Id, hole: Id) -> Option<(Prim, Id)> {
        match self.step(next, hole, 0)?? {
            (Prim::Sub, x) => Some((Prim::Add, self.terms.apply(Prim::Neg, &[x]))),
            (Prim::Greater | Prim::Lesser, _) => None,
            step => Some(step),
        }
    }

    fn step(&mut self, next: Id, hole: Id, depth: usize) -> Option<Step> {
        let (Node { op, args, .. }, ty) = (self.terms[next].clone(), self.terms.ty(next));
        let may_regroup = |prim: Prim, math: Math| joining(prim).reorders(ty, math);
        match op {
            _ if next == hole => Some(None),
            _ if depth > DEPTH_LIMIT => None,
            Op::If if !self.terms.uses(args[0], hole) => {
                let steps: [Step; 2] = [self.step(args[1], hole, depth + 1)?, self.step(args[2], hole, depth + 1)?];
                let (prim, [a, b]) = self.align(steps, self.terms.scalar(next))?;
                Some(Some((prim, self.terms.choose(args[0], a, b))))
            }
            Op::Fold(prim)
                if may_regroup(prim, self.math) && !args[1..].iter().any(|&arg| self.terms.uses(arg, hole)) =>
            {
                // The identity of `min` and `max` is not NaN, which they ignore.
                (!matches!(prim, Prim::Min | Prim::Max) || self.terms.scalar(next).is_int()).then_some(())?;
                let all: Id = self.terms.add(Op::Reduce(joining(prim)), &args[1..]);
                self.after(args[0], (prim, all), hole, depth)
            }
            Op::Prim(prim) if args.len() == 2 => {
                let own: usize = (0..2).find(|&k| !self.terms.uses(args[1 - k], hole))?;
                let is_step: bool = match prim {
                    Prim::Greater | Prim::Lesser => self.math >= if own == 1 { Math::Reorder } else { Math::Fast },
                    Prim::Sub => own == 0,
                    _ => prim.identity(self.terms.scalar(next)).is_some(),
                };
                (is_step && (args[own] == hole || may_regroup(prim, self.math))).then_some(())?;
                self.after(args[own], (prim, args[1 - own]), hole, depth)
            }
            _ => None,
        }
    }

    /// The step that makes `earlier` and then `last`.
    fn after(&mut self, earlier: Id, last: (Prim, Id), hole: Id, depth: usize) -> Option<Step> {
        let Some(first) = self.step(earlier, hole, depth + 1)? else { return Some(Some(last)) };
        let (prim, values) = self.align([Some(first), Some(last)], self.terms.scalar(earlier))?;
        Some(Some((prim, self.terms.apply(joining(prim), &values))))
    }

    /// Two steps as values for one operator.
    fn align(&mut self, steps: [Step; 2], ty: Scalar) -> Option<(Prim, [Id; 2])> {
        let mut prims = steps.iter().flatten().map(|step| step.0);
        let (a, b): (Prim, Option<Prim>) = (prims.next()?, prims.next());
        let prim: Prim = match (a, b.unwrap_or(a)) {
            (a, b) if a == b => a,
            (Prim::Add, Prim::Sub) | (Prim::Sub, Prim::Add) => Prim::Add,
            _ => return None,
        };
        let nothing: Const = match prim {
            Prim::Add if ty.is_float() => Const::float(ty, -0.0),
            Prim::Min | Prim::Max if ty.is_float() => Const::float(ty, f64::NAN),
            _ => joining(prim).identity(ty)?,
        };
        let value = |step: Step| match step {
            None => self.terms.value(nothing),
            Some((own, x)) if own == prim => x,
            Some((_, x)) => self.terms.apply(Prim::Neg, &[x]),
        };
        Some((prim, steps.map(value)))
    }
}
