//! What cost expressions read of the place where a production matched.

use super::Action;
use super::estimate::UNKNOWN_SIZE;
use super::label::{Instance, Labels, Want};
use super::model::expr::{Expr, Quantity};
use super::model::production::Production;
use crate::ir::typing::Known;
use crate::ir::{Id, Math, Node, Op, Prim, Scalar, Type};
use crate::rewrite::graph::Query;

/// The most that `arms` counts.
const ARMS_LIMIT: usize = 64;

pub(super) struct Place<'a> {
    pub want: Want,
    pub action: Action,
    /// The root of the match. A chain production has none.
    pub node: Option<&'a Node>,
    pub operands: &'a [Id],
}

impl Labels<'_> {
    /// The price of one run, unless the production rejects this place.
    pub(super) fn unit_price(&mut self, production: &Production, place: &Place) -> Option<f64> {
        if production.when.as_ref().is_some_and(|when| self.evaluate(when, place, 0.0, 0.0) == 0.0) {
            return None;
        }
        Some(self.evaluate(&production.cost, place, 0.0, 0.0)).filter(|price| price.is_finite())
    }

    pub(super) fn total_price(&mut self, place: &Place, unit: f64, runs: f64) -> f64 {
        let price: f64 = self.evaluate(&self.model.total, place, unit, runs);
        if price.is_nan() { 0.0 } else { price.clamp(-1e200, 1e200) }
    }

    fn evaluate(&mut self, expr: &Expr, place: &Place, cost: f64, runs: f64) -> f64 {
        expr.value(&self.model.definitions, &self.target.later, &mut |quantity| match quantity {
            Quantity::Cost => cost,
            Quantity::Runs => runs,
            _ => self.read(quantity, place),
        })
    }

    fn read(&mut self, quantity: Quantity, place: &Place) -> f64 {
        let (class, home): (Id, &Instance) = (place.want.class, &self.instances[place.want.home]);
        match quantity {
            Quantity::Float => f64::from(self.elem(place).is_float()),
            Quantity::Bytes => self.elem(place).bytes() as f64,
            Quantity::Width => self.target.vector_bytes as f64,
            Quantity::Threads => self.target.threads as f64,
            Quantity::Exact => f64::from(self.target.math == Math::Exact),
            Quantity::Depth => home.depth as f64,
            Quantity::Operands => place.operands.len() as f64,
            Quantity::Ordered => f64::from(!home.parallel),
            Quantity::Combines(prim) => f64::from(home.op == Op::Reduce(prim) || home.op == Op::Fold(prim)),
            Quantity::Lanes => {
                let stands_alone: bool = match place.action {
                    Action::Op(op) => op.binder().is_some() || matches!(op, Op::Routine(_) | Op::Call(..)),
                    _ => false,
                };
                let is_vector: bool = home.parallel && !stands_alone && self.graph.ty(class).rank() == 0;
                if is_vector { self.lanes(self.graph.ty(class), home.trips) } else { 1.0 }
            }
            Quantity::Trips => place.node.map_or(1.0, |node| self.trips(node)),
            Quantity::Iterations => place.node.map_or(1.0, |node| {
                let (trips, body) = (self.trips(node), self.graph.ty(node.args[node.args.len() - 1]));
                if self.is_parallel(node) && body.rank() == 0 { trips / self.lanes(body, trips) } else { trips }
            }),
            Quantity::Loop(_) => 0.0,
            Quantity::Ragged => f64::from(self.is_ragged(place).unwrap_or(false)),
            Quantity::Elements => self.estimator.elements(class),
            Quantity::Extent(operand, axis) => match place.operands.get(operand.wrapping_sub(1)) {
                Some(&array) if axis < self.graph.ty(array).rank() => self.estimator.extent(array, axis),
                _ => 1.0,
            },
            Quantity::OnIndex => {
                let test: Id = if place.node.is_some_and(|node| node.op == Op::If) { place.operands[0] } else { class };
                f64::from(self.is_on_index(test, 0))
            }
            Quantity::Later => {
                self.looked_ahead = true;
                1.0
            }
            Quantity::Lined => f64::from(place.node.and_then(|node| self.is_lined(node)).unwrap_or(true)),
            Quantity::Affine => f64::from(self.is_affine(place)),
            Quantity::Stride => self.stride(place).map_or(f64::INFINITY, f64::abs),
            Quantity::OuterStride => self.outer_stride(place).map_or(f64::INFINITY, f64::abs),
            Quantity::Tiled => f64::from(self.is_tiled(place).unwrap_or(false)),
            Quantity::Footprint => {
                let is_access: bool = place.node.is_some_and(|node| node.op == Op::Get);
                let array: Id =
                    if is_access { self.selections(place.operands[0]).last().unwrap_or(class) } else { class };
                self.estimator.elements(array) * self.elem(place).bytes() as f64
            }
            Quantity::Arms => place.node.filter(|node| node.op == Op::If).map_or(0.0, |node| self.arms(node) as f64),
            Quantity::Leader => f64::from(place.node.is_some_and(|node| self.keeps_leader(node))),
            Quantity::Copies => {
                if let [base, change] = *place.operands {
                    self.copies(base, change)
                } else {
                    0.0
                }
            }
            Quantity::Cost | Quantity::Runs => 0.0,
        }
    }

    /// The type that an operation works on: for a comparison, that of its operands.
    fn elem(&self, place: &Place) -> Scalar {
        let compares: bool = matches!(place.action, Action::Op(Op::Prim(prim)) if prim.compares());
        let subject: Id = place.operands.first().copied().filter(|_| compares).unwrap_or(place.want.class);
        self.graph.ty(subject).elem().unwrap_or(Scalar::I64)
    }

    fn lanes(&self, ty: Type, trips: f64) -> f64 {
        let bytes: usize = ty.elem().filter(|&elem| elem != Scalar::Bool).map_or(8, |elem| elem.bytes().max(4));
        ((self.target.vector_bytes / bytes) as f64).min(trips).max(1.0)
    }

    /// Whether a loop's length changes with the index of the loop around it.
    fn is_ragged(&mut self, place: &Place) -> Option<bool> {
        let ([lo, hi, _], outer) = (self.graph.range(place.node?.bound()?)?, self.instances[place.want.home].index?);
        Some(self.estimator.slope(lo, outer)? != self.estimator.slope(hi, outer)?)
    }

    /// Whether this is index arithmetic, or a check of it, that moves in even steps with the loop around it.
    fn is_affine(&mut self, place: &Place) -> bool {
        let facts = &self.graph[place.want.class].data;
        let index: Option<Id> = self.instances[place.want.home].index;
        facts.ty == Type::INDEX
            && facts.index_like
            && index.is_none_or(|index| self.estimator.slope(place.want.class, index).is_some())
    }

    /// Whether a term is a test that splitting a loop can remove, or a remainder in one.
    fn is_on_index(&mut self, id: Id, depth: u32) -> bool {
        let (graph, node) = (self.graph, self.graph.best(id));
        let mut is_even = |&arg: &Id| {
            let is_constant = |slope: Option<f64>| slope.is_some_and(f64::is_finite);
            graph.ty(arg) == Type::INDEX
                && (graph.free(arg).levels == 0
                    || is_constant(self.estimator.slope(arg, graph.free(arg).deepest))
                    || self.is_on_index(arg, depth + 1))
        };
        graph.free(id).levels != 0
            && depth < 8
            && match node.op {
                Op::Prim(Prim::Rem) => {
                    graph.int(node.args[1]).is_some_and(|modulus| modulus <= 16) && is_even(&node.args[0])
                }
                Op::Prim(prim) if prim.compares() => node.args.iter().all(is_even),
                Op::Prim(Prim::And | Prim::Or | Prim::Not) => {
                    node.args.iter().all(|&arg| graph.free(arg).levels == 0 || self.is_on_index(arg, depth + 1))
                }
                _ => false,
            }
    }

    /// `array`, the array that it is selected from, and so on.
    fn selections(&self, array: Id) -> impl Iterator<Item = Id> + use<'_> {
        let source = |id: &Id| self.graph[*id].nodes.iter().find(|node| node.op == Op::Get).map(|node| node.args[0]);
        std::iter::successors(Some(array), source)
    }

    /// How many elements apart the accesses of successive iterations are.
    fn stride(&mut self, place: &Place) -> Option<f64> {
        let Some(index) = self.instances[place.want.home].index else { return Some(0.0) };
        match place.node {
            Some(node) if node.op == Op::Get => self.stride_along(node, index),
            Some(node) if matches!(node.op, Op::Put | Op::Bucket(_)) => {
                let (&last, others) = node.args[1..].split_last()?;
                others.iter().all(|&at| !self.graph.mentions(at, index)).then(|| self.estimator.slope(last, index))?
            }
            _ => Some(self.estimator.number(self.graph.range(index)?[2])),
        }
    }

    /// The stride of a read in a reduction along the loop around that, if the schedule could vectorize that loop.
    fn outer_stride(&mut self, place: &Place) -> Option<f64> {
        let home: &Instance = &self.instances[place.want.home];
        let outer: &Instance = &self.instances[home.parent];
        let (read, inner, index) = (place.node.filter(|node| node.op == Op::Get)?, home.index?, outer.index?);
        let is_rectangle: bool = self.graph.range(inner)?.iter().all(|&bound| !self.graph.mentions(bound, index));
        let fits: bool = matches!((home.op, outer.op), (Op::Reduce(_), Op::Build | Op::Each)) && is_rectangle;
        // A short loop fills too little of a vector.
        (fits && outer.trips >= 8.0).then(|| self.stride_along(read, index))?
    }

    /// Whether this is a contraction's reduction, or a read in it that goes with only one of its row and its column.
    fn is_tiled(&self, place: &Place) -> Option<bool> {
        let (graph, node, home) = (self.graph, place.node?, &self.instances[place.want.home]);
        if node.op != Op::Get {
            return self.contraction(node, home).map(|_| true);
        }
        let is_home = |loop_node: &&Node| loop_node.op == home.op && loop_node.bound() == home.index;
        let reduction: &Node = graph[self.wants[home.owner as usize].class].nodes.iter().find(is_home)?;
        let indices: [Id; 2] = self.contraction(reduction, &self.instances[home.parent])?;
        let [down, across] = self.goes_with(&node.args, indices);
        Some(down != across)
    }

    /// The indices of the row and the column, if a reduction in `columns` is a contraction: that loop is all the body of
    /// another, and a step has an operand for each of the two.
    fn contraction(&self, reduction: &Node, columns: &Instance) -> Option<[Id; 2]> {
        let (graph, rows) = (self.graph, &self.instances[columns.parent]);
        let (indices, step): ([Id; 2], Id) = ([rows.index?, columns.index?], reduction.bound()?);
        let [outer, inner] = [rows, columns].map(|it| graph.find(self.wants[it.owner as usize].class));
        let holds = |node: &Node| node.op == rows.op && node.bound() == rows.index && graph.find(node.args[1]) == inner;
        let is_nest: bool = matches!(reduction.op, Op::Reduce(_) | Op::Fold(_))
            && [rows, columns].iter().all(|it| matches!(it.op, Op::Build | Op::Each) && it.trips >= 4.0)
            && graph[outer].nodes.iter().any(holds);
        let (mut pending, mut found, mut fuel) = (vec![*reduction.args.last()?], [false; 2], ARMS_LIMIT);
        while let Some(id) = pending.pop().filter(|_| is_nest && fuel > 0) {
            match (self.goes_with(&[id], indices), graph.best(id)) {
                (_, node) if !graph.mentions(id, step) || node.op.binder().is_some() => {}
                ([true, true], node) if node.op != Op::Get => pending.extend(&node.args),
                ([down, across], _) if down != across => found[usize::from(across)] = true,
                _ => {}
            }
            fuel -= 1;
        }
        (found == [true; 2]).then_some(indices)
    }

    /// Which of two indices some terms use, other than in the bounds of an index. Those move in a triangle.
    fn goes_with(&self, terms: &[Id], indices: [Id; 2]) -> [bool; 2] {
        let (graph, mut pending, mut found) = (self.graph, terms.to_vec(), [false; 2]);
        for _ in 0..ARMS_LIMIT {
            let Some(id) = pending.pop() else { return found };
            if let Some(at) = indices.iter().position(|&index| graph.find(index) == graph.find(id)) {
                found[at] = true;
            } else if graph.best(id).op != Op::Iota && indices.iter().any(|&index| graph.mentions(id, index)) {
                pending.extend(&graph.best(id).args);
            }
        }
        indices.map(|index| terms.iter().any(|&term| graph.mentions(term, index)))
    }

    /// How many elements a `get` moves with one step of `index`.
    fn stride_along(&mut self, read: &Node, index: Id) -> Option<f64> {
        let graph = self.graph;
        let outer = |node: &&Node| graph[node.args[0]].nodes.iter().find(|node| node.op == Op::Get);
        let (mut stride, mut size) = (
            0.0,
            (1..graph.ty(read.args[0]).rank()).map(|axis| self.estimator.extent(read.args[0], axis)).product::<f64>(),
        );
        for selection in std::iter::successors(Some(read), outer) {
            stride += self.estimator.slope(selection.args[1], index)? * size;
            size *= self.estimator.extent(selection.args[0], 0);
        }
        Some(stride)
    }

    /// Whether a `build` that selects a vector or a matrix lies in memory as BLAS wants it: in lines that go forward
    /// and do not overlap.
    fn is_lined(&mut self, build: &Node) -> Option<bool> {
        let member = |id: Id, op: Op| self.graph[id].nodes.iter().find(|node| node.op == op);
        let (outer, body) = (build.bound()?, build.args[1]);
        if let Some(read) = member(body, Op::Get) {
            return Some(self.stride_along(read, outer)? > 0.0);
        }
        let &[inner, element] = &member(body, Op::Build)?.args[..] else { return None };
        let read: &Node = member(element, Op::Get)?;
        let [down, across] = [outer, inner].map(|index| self.stride_along(read, index));
        let [rows, columns] = [outer, inner].map(|index| self.estimator.trips(index));
        let fits = |along: f64, length: f64, between: f64, lines: f64| {
            (along == 1.0 || length <= 1.0) && (between >= length || lines <= 1.0 || between == UNKNOWN_SIZE as f64)
        };
        Some(fits(across?, columns, down?, rows) || fits(down?, rows, across?, columns))
    }

    /// Roughly how many simple operations the two arms of an `if` have that its test does not need anyway.
    fn arms(&self, node: &Node) -> usize {
        let level: u32 = self.graph.free_of(node).map_or(0, |free| free.level());
        let mut seen: Vec<Id> = Vec::new();
        let mut walk = |roots: &[Id]| {
            let (mut pending, mut size) = (roots.to_vec(), 0);
            while let Some(id) = pending.pop().filter(|_| size < ARMS_LIMIT) {
                let best: &Node = self.graph.best(id);
                if self.graph.free(id).level() < level || seen.contains(&self.graph.find(id)) {
                    continue;
                }
                seen.push(self.graph.find(id));
                size += match best.op {
                    Op::Const(_) | Op::Param(..) | Op::Iota | Op::Carried(_) => continue,
                    Op::Prim(Prim::Div | Prim::Rem | Prim::Sqrt) => 8,
                    Op::Prim(prim) if !prim.is_libm() => 1,
                    Op::Convert(_) | Op::Get | Op::If | Op::Field(_) | Op::Shaped | Op::Extent(_) => 1,
                    _ => ARMS_LIMIT,
                };
                pending.extend(&best.args);
            }
            size.min(ARMS_LIMIT)
        };
        walk(&node.args[..1]);
        walk(&node.args[1..])
    }

    /// Whether an `if` keeps a position that its loop carries or takes a new one, by a test that reads at that position.
    fn keeps_leader(&self, node: &Node) -> bool {
        let (Op::If, &[test, a, b]) = (node.op, &node.args[..]) else { return false };
        let is_carried = |id: Id| matches!(self.graph.best(id).op, Op::Carried(_));
        let is_kept = |id: Id| match self.graph.best(id) {
            Node { op: Op::Field(_), args, .. } => is_carried(args[0]),
            _ => is_carried(id),
        };
        [[a, b], [b, a]].into_iter().any(|[kept, new]| {
            let is_there = |at: &Id| self.parts(*at, kept).any(|part| part == self.graph.find(kept));
            let reads_there = |id: Id| {
                let read: &Node = self.graph.best(id);
                read.op == Op::Get && is_there(&read.args[1])
            };
            is_kept(kept) && !self.parts(new, kept).any(is_carried) && self.parts(test, kept).any(reads_there)
        })
    }

    /// The first few terms in `root` that lie in as many loops as `beside` does.
    fn parts(&self, root: Id, beside: Id) -> impl Iterator<Item = Id> + use<'_> {
        let (level, mut pending): (u32, Vec<Id>) = (self.graph.free(beside).level(), vec![root]);
        let next = move || {
            let id: Id = self.graph.find(pending.pop()?);
            pending.extend(self.graph.best(id).args.iter().filter(|&&arg| self.graph.free(arg).level() >= level));
            Some(id)
        };
        std::iter::from_fn(next).take(ARMS_LIMIT)
    }

    /// The elements that are likely to be copied before `change` can overwrite `base`: all of an input that the caller
    /// keeps, and a share that grows with the change if it reads `base` at other places than it writes.
    fn copies(&mut self, base: Id, change: Id) -> f64 {
        let mut array: &Node = self.graph.best(base);
        while array.op == Op::Shaped {
            array = self.graph.best(array.args[0]);
        }
        let elements: f64 = self.estimator.elements(base);
        match array.op {
            Op::Param(position, _) if self.target.overwritten.contains(&(position as usize)) => 0.0,
            Op::Param(..) | Op::Table(..) => elements,
            _ => elements.min(4.0 * self.exposed_writes(base, change, 0)),
        }
    }

    /// How many of some writes are made in loops that read `base` elsewhere.
    fn exposed_writes(&mut self, base: Id, writes: Id, depth: u32) -> f64 {
        let (graph, node) = (self.graph, self.graph.best(writes));
        match node.op {
            Op::Then => node.args.iter().map(|&part| self.exposed_writes(base, part, depth)).sum(),
            Op::Each => self.estimator.trips(node.args[0]) * self.exposed_writes(base, node.args[1], depth + 1),
            Op::Put if depth > 0 => {
                let positions = |read: Id| {
                    self.selections(read).filter_map(|part| graph[part].nodes.iter().find(|node| node.op == Op::Get))
                };
                let is_elsewhere = |read: Id| {
                    self.selections(read).last() == Some(graph.find(base))
                        && !positions(read)
                            .map(|get| graph.find(get.args[1]))
                            .eq(node.args[1..].iter().rev().map(|&at| graph.find(at)))
                };
                let (mut pending, mut fuel) = (vec![node.args[0]], 4 * ARMS_LIMIT);
                while let Some(id) = pending.pop().filter(|_| fuel > 0) {
                    match graph.best(id) {
                        _ if graph.free(id).level() <= graph.free(base).level() => {}
                        Node { op: Op::Get, .. } if is_elsewhere(graph.find(id)) => return 1.0,
                        Node { op: Op::Get | Op::Iota, .. } => {}
                        other => pending.extend(&other.args),
                    }
                    fuel -= 1;
                }
                0.0
            }
            _ => 0.0,
        }
    }
}
