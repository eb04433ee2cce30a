//! The builders that divide a loop: `split` at the tests on its index, `interleave` by its remainders, and `patch`,
//! which leaves out the parts that only copy.

use super::Writer;
use super::cuts::{Part, linear, members};
use super::transplant::Replacement;
use crate::ir::typing::Known;
use crate::ir::{Extent, Id, Node, Op, Prim, Type};
use crate::rewrite::graph::{Form, Query, Reading, form};

/// A range, and the body that runs over it, in terms of the index of the loop being divided.
type Piece = ([Id; 3], Id);

impl Writer<'_> {
    pub(super) fn split(&mut self, whole: &Node, limit: usize) -> Option<Id> {
        let (index, body) = (whole.bound()?, *whole.args.last()?);
        let pieces: Vec<Piece> = self.pieces(index, body, limit)?;
        (pieces.len() > 1 || self.graph.find(pieces[0].1) != self.graph.find(body))
            .then(|| self.assemble(whole, pieces))?
    }

    fn pieces(&mut self, index: Id, body: Id, limit: usize) -> Option<Vec<Piece>> {
        let parts: Vec<Part> = self.parts(index, body, limit)?;
        parts.iter().map(|part| Some((self.part_range(index, part)?, part.body))).collect()
    }

    /// One loop for each position in the period of the remainders that the body takes of its index.
    pub(super) fn interleave(&mut self, whole: &Node, limit: usize) -> Option<Id> {
        let (index, body) = (whole.bound()?, *whole.args.last()?);
        let [lo, hi, step] = self.graph.range(index)?;
        let stride: i64 =
            self.graph.int(step).filter(|&stride| stride < 1 << 31 && self.graph[lo].data.interval.hi < 1 << 62)?;
        let period_of = |(_, node): &(Id, Node)| {
            let modulus: i64 = node
                .args
                .get(1)
                .and_then(|&modulus| self.graph.int(modulus))
                .filter(|&modulus| node.op == Op::Prim(Prim::Rem) && modulus > 0)?;
            let (slope, _) = linear(&self.graph, &form(&self.graph, node.args[0], Reading::Unchecked), index)?;
            Some(modulus / num_integer::gcd(modulus, slope * stride))
        };
        let widen = |period: i64, other: i64| {
            Some(other).filter(|&other| other <= limit as i64).map(|other| num_integer::lcm(period, other))
        };
        let periods: Vec<i64> = members(&self.graph, body, index).iter().filter_map(period_of).collect();
        let period: i64 = periods
            .into_iter()
            .fold(1, |period, other| widen(period, other).filter(|&both| both <= limit as i64).unwrap_or(period));
        let step: Id = self.number(stride * period).filter(|_| period > 1)?;
        let piece = |k: i64| {
            self.number(k * stride).and_then(|skip| Some(([self.prim(Prim::Add, &[lo, skip])?, hi, step], body)))
        };
        let pieces: Vec<Piece> = (0..period).map(piece).collect::<Option<_>>()?;
        self.assemble(whole, pieces)
    }

    /// The new index of a piece, and its body. The loop also depends on `others`.
    fn narrowed(&mut self, index: Id, (range, body): Piece, others: &[Id]) -> Option<(Id, Id)> {
        let inside = self.graph.indices(self.graph.free(body)).filter(|&other| other != self.graph.find(index));
        let outer: Option<Id> =
            self.innermost(inside.chain(range.iter().chain(others).filter_map(|&term| self.deepest(term))));
        let new: Id = self.iota(outer, range)?;
        Some((new, self.substitute(body, &[Replacement::new(index, new)])?))
    }

    /// The loop `whole` as its pieces, in order.
    fn assemble(&mut self, whole: &Node, pieces: Vec<Piece>) -> Option<Id> {
        let index: Id = whole.bound()?;
        if let Op::Reduce(prim) | Op::Fold(prim) = whole.op {
            let identity = prim.identity(self.graph.ty(pieces[0].1).scalar()?).filter(|_| whole.op == Op::Reduce(prim));
            let init: Id = identity.map_or(Some(whole.args[0]), |identity| self.value(identity))?;
            return pieces.into_iter().try_fold(init, |init, piece| {
                let (index, body) = self.narrowed(index, piece, &[init])?;
                self.add(Node::new(Op::Fold(prim), &[init, index, body]).at(whole.site))
            });
        }
        if whole.op == Op::Loop {
            let test: Id = Some(whole.args[2]).filter(|&test| self.graph.constant(test).is_some())?;
            return pieces.into_iter().try_fold(whole.args[0], |init, piece| {
                let (index, next) = self.narrowed(index, piece, &[init])?;
                self.add(whole.with([init, index, test, next]))
            });
        }
        let rebuilt = |piece: Piece| {
            self.narrowed(index, piece, &[]).and_then(|(index, body)| self.form(whole.op, &[index, body]))
        };
        let mut loops: Vec<Id> = pieces.into_iter().map(rebuilt).collect::<Option<_>>()?;
        match whole.op {
            Op::Each => self.form(Op::Then, &loops),
            Op::Build => loops
                .pop()
                .and_then(|last| loops.into_iter().try_rfold(last, |rest, part| self.form(Op::Join, &[part, rest]))),
            _ => None,
        }
    }

    /// A nest of `build`s, some parts of which copy another array of its shape, as writes to that array.
    pub(super) fn patch(&mut self, whole: &Node, limit: usize) -> Option<Id> {
        let mut indices: Vec<Id> = vec![self.graph.find(whole.bound().filter(|_| whole.op == Op::Build)?)];
        let mut element: Id = whole.args[1];
        while let Node { op: Op::Build, args, .. } = self.graph.best(element) {
            indices.push(self.graph.find(args[0]));
            element = args[1];
        }
        let base: Id = self.copied_array(element, &indices, 0)?;
        let writes: Vec<Id> = self.changes(whole, base, &[], &mut { limit })?;
        let writes: Id = self.form(Op::Then, &writes)?;
        self.form(Op::Scatter, &[base, writes])
    }

    /// An array of the nest's shape whose element at `indices` some arm of `element` is.
    fn copied_array(&self, element: Id, indices: &[Id], depth: usize) -> Option<Id> {
        let graph = &self.graph;
        if let Node { op: Op::If, args, .. } = graph.best(element) {
            return (depth < 8)
                .then(|| args[1..].iter().rev().find_map(|&arm| self.copied_array(arm, indices, depth + 1)))?;
        }
        let array: Id = self.selected_from(element, indices).filter(|_| depth > 0)?;
        let spans = |(&index, extent): (&Id, Extent)| {
            let extent: Form = match extent {
                Extent::Fixed(extent) => Form::number(extent.into()),
                Extent::Term(term) => form(graph, term, Reading::Value),
            };
            graph.is_whole(index)
                && !graph.mentions(array, index)
                && graph.range(index).is_some_and(|[_, hi, _]| form(graph, hi, Reading::Value) == extent)
        };
        let shape = graph.shape(array).filter(|shape| shape.len() == indices.len())?;
        indices.iter().zip(shape).all(spans).then_some(array)
    }

    /// The array of which `element` is the part at `positions`.
    fn selected_from(&self, element: Id, positions: &[Id]) -> Option<Id> {
        positions.iter().try_rfold(self.graph.find(element), |part, &position| match self.graph.best(part) {
            Node { op: Op::Get, args, .. }
                if form(&self.graph, args[1], Reading::Value) == Form::atom(self.graph.find(position)) =>
            {
                Some(self.graph.find(args[0]))
            }
            _ => None,
        })
    }

    /// The writes of the `build` at `path` that do not put back what `base` has.
    fn changes(&mut self, build: &Node, base: Id, path: &[Id], parts_left: &mut usize) -> Option<Vec<Id>> {
        let (index, mut writes) = (build.args[0], Vec::new());
        let pieces: Vec<Piece> = self.pieces(index, build.args[1], *parts_left)?;
        *parts_left -= pieces.len() - 1;
        for piece in pieces {
            let (index, body) = self.narrowed(index, piece, path)?;
            let path: Vec<Id> = [path, &[index]].concat();
            let inner: Node = self.graph.best(body).clone();
            let inside: Vec<Id> = match (inner.op, self.graph.ty(body)) {
                _ if self.selected_from(body, &path) == Some(self.graph.find(base)) => continue,
                (_, Type::Scalar(_)) => vec![self.form(Op::Put, &[&[body], &path[..]].concat())?],
                (Op::Build, _) => self.changes(&inner, base, &path, parts_left)?,
                _ => self.spelled_out(body).and_then(|row| self.changes(&row, base, &path, parts_left))?,
            };
            if !inside.is_empty() {
                let inside: Id = if let [only] = inside[..] { only } else { self.form(Op::Then, &inside)? };
                writes.push(self.form(Op::Each, &[index, inside])?);
            }
        }
        Some(writes)
    }

    /// A `build` of the parts of an array.
    fn spelled_out(&mut self, array: Id) -> Option<Node> {
        let extent: Id = match *self.graph.shape(array)?.first()? {
            Extent::Fixed(extent) => self.number(extent)?,
            Extent::Term(term) => term,
        };
        let range: [Id; 3] = [self.number(0)?, extent, self.number(1)?];
        let index: Id = self.iota(self.deepest(array), range)?;
        Some(Node::new(Op::Build, &[index, self.form(Op::Get, &[array, index])?]))
    }
}
