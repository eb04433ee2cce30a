//! Undoes strip mining, so that a nest that was tiled by hand is the same term as the plain one.

use super::Lifter;
use super::Poly;
use super::memory::Write;
use super::solve::Level;
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim};

impl Lifter<'_> {
    /// An index over all that `inner` takes, in the same order, if its ranges follow one another as `outer` moves on.
    fn joined(&mut self, outer: Id, inner: Id) -> Option<Id> {
        let ([first, count, _], [lo, hi, _]) = (self.terms[outer].range(), self.terms[inner].range());
        let start: Poly = self.terms.poly(lo);
        let (size, base) =
            self.linear(&start, outer).filter(|(size, _)| size.as_number().is_some_and(|size| size > 1))?;
        let end: Poly = self.terms.poly(hi);
        let mut ends: Vec<Poly> = self.terms.unfolded(end, 0);
        ends.remove(ends.iter().position(|end| *end == start.plus(&size))?);
        if ends.iter().flat_map(Poly::atoms).any(|atom| self.terms.mentions(atom, outer)) {
            return None;
        }
        let [from, to] = [first, count].map(|tile| self.terms.poly(tile).times(&size).plus(&base));
        let is_needed: bool = !ends.iter().any(|end| self.proves(&[], &to.minus(end)));
        let ends: Vec<Id> = ends.iter().chain(is_needed.then_some(&to)).map(|end| self.terms.spell(end)).collect();
        let (lo, hi) = (self.terms.spell(&from), ends.into_iter().reduce(|a, b| self.terms.apply(Prim::Min, &[a, b]))?);
        Some(self.terms.index(lo, hi))
    }

    /// One fold for a loop over `outer` that takes `hole` to `next` by folding one tile.
    pub(super) fn untiled_fold(&mut self, init: Id, hole: Id, next: Id, outer: Id) -> Option<Id> {
        let Node { op: op @ Op::Fold(_), args, .. } = self.terms[next].clone() else { return None };
        (args[0] == hole && !args[1..].iter().any(|&arg| self.terms.uses(arg, hole))).then_some(())?;
        let whole: Id = self.joined(outer, args[1])?;
        let body: Id = self.terms.substitute(args[2], &[(args[1], whole)]);
        (!self.terms.mentions(body, outer)).then(|| self.terms.add(op, &[init, whole, body]))
    }

    /// A write without its outermost loop, if that only picks a tile, and each element is written once.
    pub(super) fn untiled(&mut self, write: &Write) -> Option<Write> {
        let outer: Id = write.nest.first()?.index()?;
        let inner: Id = write.indices().into_iter().skip(1).find(|&index| self.terms.mentions(index, outer))?;
        let whole: Id = self.joined(outer, inner)?;
        let inside: Write = Write { nest: write.nest[1..].to_vec(), ..write.clone() };
        let joined: Write = inside.map(|term| self.terms.substitute(term, &[(inner, whole)]));
        let is_free: bool = !joined.terms().any(|term| self.terms.mentions(term, outer));
        (is_free && joined.nest.contains(&Level::Loop(whole)) && self.invert(&joined, &joined.at).is_some())
            .then_some(joined)
    }
}
