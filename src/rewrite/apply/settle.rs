//! The `settle` builder: a loop or a branch that passes on fewer values, because the others are known without it.

use super::Writer;
use super::transplant::Replacement;
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Type};
use crate::rewrite::graph::{Carry, Query, carries};

/// How deep in branches and requirements a tuple is looked for.
const DEPTH_LIMIT: usize = 16;

impl Writer<'_> {
    pub(super) fn settle(&mut self, whole: &Node) -> Option<Id> {
        let settled: Id = match whole.op {
            Op::Loop => self.settle_loop(whole)?,
            Op::If => self.settle_branch(whole)?,
            _ => return None,
        };
        self.has_settled = true;
        Some(settled)
    }

    fn settle_loop(&mut self, whole: &Node) -> Option<Id> {
        let (carries, &[init, index, test, next]) = (carries(&self.graph, whole)?, &whole.args[..]) else {
            return None;
        };
        let kept: Vec<usize> = Some(kept(&carries)).filter(|kept| kept.len() < carries.len())?;
        if kept.is_empty() {
            return Some(init);
        }
        let inits: Vec<Id> =
            (0..carries.len()).map(|k| self.projected(init, &[k], DEPTH_LIMIT)).collect::<Option<_>>()?;
        let start: Id = self.projected(init, &kept, 0)?;
        let carried: Id = self.form(Op::Carried(self.graph.ty(start)), &[index])?;
        let state: Id = self.widened(carried, &carries, &inits)?;
        let replacements: [Replacement; 1] = [Replacement { carried: Some(state), ..Replacement::new(index, index) }];
        let (test, next) = (self.substitute(test, &replacements)?, self.substitute(next, &replacements)?);
        let next: Id = self.projected(next, &kept, 0)?;
        let smaller: Id = self.add(whole.with([start, index, test, next]))?;
        self.widened(smaller, &carries, &inits)
    }

    /// A field that is the same in both arms needs no branch, and two that agree in each arm need one place.
    fn settle_branch(&mut self, whole: &Node) -> Option<Id> {
        let fields = |arm: Id| {
            let mut node: &Node = self.graph.best(arm);
            while node.op == Op::Require {
                node = self.graph.best(node.args[1]);
            }
            let is_plain: bool = self.graph.best(arm).op == Op::Tuple;
            (node.op == Op::Tuple)
                .then(|| (node.args.iter().map(|&field| self.graph.find(field)).collect::<Vec<Id>>(), is_plain))
        };
        let ((first, is_first_plain), (second, is_second_plain)) = (fields(whole.args[1])?, fields(whole.args[2])?);
        let carry = |k: usize| {
            // An array's stated shape may rest on the requirement around it.
            let is_free: bool = is_first_plain && is_second_plain
                || !self.graph.ty(first[k]).holds_array()
                || !self.graph[first[k]].data.open;
            let like = || (0..k).find(|&j| (first[j], second[j]) == (first[k], second[k])).unwrap_or(k);
            if first[k] == second[k] && is_free { Carry::Initial } else { Carry::Like(like()) }
        };
        let carries: Vec<Carry> = (0..first.len()).map(carry).collect();
        let kept: Vec<usize> = Some(kept(&carries)).filter(|kept| kept.len() < carries.len())?;
        let args: [Id; 3] =
            [whole.args[0], self.projected(whole.args[1], &kept, 0)?, self.projected(whole.args[2], &kept, 0)?];
        let smaller: Id = self.add(whole.with(args))?;
        self.widened(smaller, &carries, &first)
    }

    /// These fields of a tuple: one by itself, or a tuple of them. A branch that makes the tuple is narrowed too.
    fn projected(&mut self, tuple: Id, kept: &[usize], depth: usize) -> Option<Id> {
        let mut node: Node = self.graph.best(tuple).clone();
        let inner: &[usize] = match node.op {
            Op::If if depth < DEPTH_LIMIT => &[1, 2],
            Op::Require if depth < DEPTH_LIMIT => &[1],
            _ => {
                let field = |&k: &usize| {
                    if node.op == Op::Tuple { Some(node.args[k]) } else { self.form(Op::Field(k as u32), &[tuple]) }
                };
                let fields: Vec<Id> = kept.iter().map(field).collect::<Option<_>>()?;
                return if let [only] = fields[..] { Some(only) } else { self.form(Op::Tuple, &fields) };
            }
        };
        for &k in inner {
            node.args[k] = self.projected(node.args[k], kept, depth + 1)?;
        }
        self.add(node)
    }

    /// The whole tuple, from the fields that are kept and those that are `known`.
    fn widened(&mut self, smaller: Id, carries: &[Carry], known: &[Id]) -> Option<Id> {
        let kept: Vec<usize> = kept(carries);
        let field = |(carry, &known): (&Carry, &Id)| match carry {
            Carry::Initial => Some(known),
            Carry::Like(_) if kept.len() == 1 => Some(smaller),
            Carry::Like(first) => self.form(Op::Field(kept.binary_search(first).ok()? as u32), &[smaller]),
        };
        let fields: Vec<Id> = carries.iter().zip(known).map(field).collect::<Option<_>>()?;
        self.form(Op::Tuple, &fields)
    }

    /// A value of this type that costs nothing, for a field that nothing reads.
    pub(super) fn blank(&mut self, ty: Type) -> Option<Id> {
        let Type::Tuple(fields) = ty else {
            let ((elem, rank), zero) = (ty.tensor()?, self.number(0)?);
            let empty: Id = self.number(1).and_then(|one| self.iota(None, [zero, zero, one]))?;
            let cell: Id = self.value(crate::ir::Const::int(elem, 0))?;
            return (0..rank).try_fold(cell, |cell, _| self.form(Op::Build, &[empty, cell]));
        };
        let fields: Vec<Id> = fields.iter().map(|&field| self.blank(field)).collect::<Option<_>>()?;
        self.form(Op::Tuple, &fields)
    }
}

/// The fields that must still be passed on.
fn kept(carries: &[Carry]) -> Vec<usize> {
    (0..carries.len()).filter(|&k| carries[k] == Carry::Like(k)).collect()
}
