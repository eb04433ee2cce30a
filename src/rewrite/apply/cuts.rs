//! Cuts a loop's range into parts in each of which the tests on its index have one outcome.
//!
//! A cut may be any value that the loop does not change. A part runs from the greatest of its lower bounds to the
//! least of its upper ones, so cuts need not lie in the range or in a known order: a part is then simply empty.

use rustc_hash::FxHashSet;

use super::Writer;
use crate::affine::{Domain, Interval};
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Node, Op, Prim, Type};
use crate::rewrite::graph::{Form, Graph, Query, Reading, affine_in, form};

/// A stretch of a loop's range, and its body there, still in terms of the loop's own index.
#[derive(Clone)]
pub(super) struct Part {
    lower: Vec<Form>,
    upper: Vec<Form>,
    pub body: Id,
    /// Whether the index is below each cut of a `min` or `max`, which the part's own range then decides.
    clamps: Vec<(Form, bool)>,
}

/// A comparison of the index. It has the value `inside` from `from` up to `to`, where a missing end is open.
struct Test {
    /// `None` for the comparison inside a `min` or `max`.
    class: Option<Id>,
    from: Option<Form>,
    to: Option<Form>,
    inside: bool,
}

/// The smallest members under `body` that depend on `index`.
pub(super) fn members(graph: &Graph, body: Id, index: Id) -> Vec<(Id, Node)> {
    let (mut seen, mut pending, mut found) = (FxHashSet::default(), vec![body], Vec::new());
    while let Some(id) = pending.pop() {
        if graph.mentions(id, index) && graph.best(id).op != Op::Iota && seen.insert(graph.find(id)) {
            pending.extend(graph.best(id).args.iter().rev());
            found.push((graph.find(id), graph.best(id).clone()));
        }
    }
    found
}

/// `(slope, rest)` of a term that is a constant times the index, plus something that can be a loop's bound.
pub(super) fn linear(graph: &Graph, value: &Form, index: Id) -> Option<(i64, Form)> {
    let (slope, rest) = affine_in(graph, value, index)?;
    let level: u32 = graph.free(index).level();
    let is_bound = |atom: Id| graph.free(atom).level() < level && !graph[atom].data.fails;
    let is_small: bool = graph.limits(&rest).abs().hi < 1 << 62;
    let slope: i64 = slope.as_number().filter(|&slope| slope != 0 && slope.unsigned_abs() < 1 << 31)? as i64;
    (rest.atoms().all(is_bound) && (is_small || (slope == 1 && rest.terms().len() == 1 && rest.terms()[0].1 == -1)))
        .then_some((slope, rest))
}

impl Writer<'_> {
    /// The parts of the loop over `index`, in order. There are at most `limit`.
    pub(super) fn parts(&mut self, index: Id, body: Id, limit: usize) -> Option<Vec<Part>> {
        let [lo, hi, _] = self.graph.range(index)?.map(|bound| form(&self.graph, bound, Reading::Exact));
        let mut pending: Vec<Part> = vec![Part { lower: vec![lo], upper: vec![hi], body, clamps: Vec::new() }];
        let mut parts: Vec<Part> = Vec::new();
        while let Some(mut part) = pending.pop() {
            match self.decide(index, &mut part)?.filter(|_| parts.len() + pending.len() + 2 <= limit) {
                Some(cut) => {
                    let (mut before, mut after) = (part.clone(), part);
                    before.upper.push(cut.clone());
                    after.lower.push(cut);
                    pending.extend([after, before]);
                }
                None => match parts.last_mut() {
                    Some(last) if can_merge(&self.graph, last, &part) => last.upper = part.upper,
                    _ => parts.push(part),
                },
            }
        }
        Some(parts)
    }

    /// Takes the tests that the part's bounds decide out of its body, and gives a cut of one that is left.
    fn decide(&mut self, index: Id, part: &mut Part) -> Option<Option<Form>> {
        loop {
            let members: Vec<(Id, Node)> = members(&self.graph, part.body, index);
            let tests: Vec<Test> = members.iter().filter_map(|(id, node)| self.test(*id, node, index)).collect();
            let (mut outcomes, mut open) = (Vec::new(), None);
            part.clamps.clear();
            for test in tests {
                let after_start: Option<bool> =
                    test.from.as_ref().map_or(Some(true), |cut| part.is_below(&self.graph, cut).map(|below| !below));
                let before_end: Option<bool> =
                    test.to.as_ref().map_or(Some(true), |cut| part.is_below(&self.graph, cut));
                let is_inside: Option<bool> = if [after_start, before_end].contains(&Some(false)) {
                    Some(false)
                } else {
                    after_start.and(before_end)
                };
                match (is_inside, test.class) {
                    (Some(is_inside), Some(class)) => {
                        outcomes.push((class, self.value(Const::bool(is_inside == test.inside))?))
                    }
                    (Some(is_inside), None) => part.clamps.extend(test.from.or(test.to).map(|cut| (cut, is_inside))),
                    (None, _) => open = open.or(if after_start.is_none() { test.from } else { test.to }),
                }
            }
            let simpler: Id =
                if outcomes.is_empty() { part.body } else { self.supposing(part.body, index, &outcomes)? };
            if self.graph.find(std::mem::replace(&mut part.body, simpler)) == self.graph.find(simpler) {
                return Some(open);
            }
        }
    }

    fn test(&mut self, id: Id, node: &Node, index: Id) -> Option<Test> {
        let (class, prim): (Option<Id>, Prim) = match node.op {
            Op::Prim(Prim::Min | Prim::Max) => (None, Prim::Lt),
            Op::Prim(prim) if prim.compares() => (Some(id), prim),
            _ => return None,
        };
        let [a, b] = [0, 1].map(|k| {
            (self.graph.ty(node.args[k]) == Type::INDEX).then(|| form(&self.graph, node.args[k], Reading::Unchecked))
        });
        let excess: Form = a?.minus(&b?);
        let falls: bool = affine_in(&self.graph, &excess, index)?.0.as_number()? < 0;
        let (slope, rest) = linear(&self.graph, &if falls { excess.scaled(-1) } else { excess }, index)?;
        // With a rising `slope * index + rest`, these are where it reaches 0 and where it passes 0.
        let mut cut = |level: i128| self.ceiling(&rest.scaled(-1).offset(level), slope, index);
        let (from, to, inside): (Option<Form>, Option<Form>, bool) = match (prim, falls) {
            (Prim::Eq | Prim::Ne, _) => (Some(cut(0)?), Some(cut(1)?), prim == Prim::Eq),
            (Prim::Lt | Prim::Ge, false) | (Prim::Gt | Prim::Le, true) => {
                (None, Some(cut(0)?), matches!(prim, Prim::Lt | Prim::Gt))
            }
            _ => (None, Some(cut(1)?), matches!(prim, Prim::Le | Prim::Ge)),
        };
        let fits = |cut: &Option<Form>| cut.as_ref().is_none_or(|cut| self.graph.limits(cut).within(Interval::I64));
        (fits(&from) && fits(&to)).then_some(Test { class, from, to, inside })
    }

    /// `value / divisor` rounded up, as a cut of `index`.
    fn ceiling(&mut self, value: &Form, divisor: i64, index: Id) -> Option<Form> {
        if divisor == 1 {
            return Some(value.clone());
        }
        // An index that is never negative cannot tell one cut below 0 from another.
        let (value, zero) = (self.spell(value).filter(|_| self.graph[index].data.interval.lo >= 0)?, self.number(0)?);
        let range: [Id; 3] = [zero, self.prim(Prim::Max, &[value, zero])?, self.number(divisor)?];
        self.count(range).map(|count| form(&self.graph, count, Reading::Exact))
    }

    /// The range of a part of the loop over `index`.
    pub(super) fn part_range(&mut self, index: Id, part: &Part) -> Option<[Id; 3]> {
        let [lo, hi, step] = self.graph.range(index)?;
        let mut extreme = |prim: Prim, first: Id, cuts: &[Form]| {
            cuts[1..]
                .iter()
                .try_fold(first, |bound, cut| self.spell(cut).and_then(|cut| self.prim(prim, &[bound, cut])))
        };
        let (start, end) = (extreme(Prim::Max, lo, &part.lower)?, extreme(Prim::Min, hi, &part.upper)?);
        if self.graph.int(step)? == 1 || start == lo {
            return Some([start, end, step]);
        }
        let skipped: Id = self.count([lo, start, step]).filter(|_| self.graph[start].data.interval.hi < 1 << 62)?;
        let distance: Id = self.prim(Prim::Mul, &[skipped, step])?;
        Some([self.prim(Prim::Add, &[lo, distance])?, end, step])
    }
}

impl Part {
    /// Whether the index is below `cut` throughout, or nowhere.
    fn is_below(&self, graph: &Graph, cut: &Form) -> Option<bool> {
        match self.upper.iter().any(|bound| graph.at_most(bound, cut)) {
            true => Some(true),
            false => self.lower.iter().any(|bound| graph.at_most(cut, bound)).then_some(false),
        }
    }
}

/// Whether two neighbours have one body, and together run from the start of one to the end of the other.
fn can_merge(graph: &Graph, first: &Part, second: &Part) -> bool {
    let Some(cut) = first.upper.iter().find(|cut| second.lower[1..].contains(cut)) else { return false };
    let differing = |a: &[Form], b: &[Form]| -> Vec<Form> {
        a.iter().chain(b).filter(|bound| !a.contains(bound) || !b.contains(bound)).cloned().collect()
    };
    graph.find(first.body) == graph.find(second.body)
        && first.clamps == second.clamps
        && differing(&first.lower, &second.lower).iter().all(|bound| graph.at_most(bound, cut))
        && differing(&first.upper, &second.upper).iter().all(|bound| graph.at_most(cut, bound))
}
