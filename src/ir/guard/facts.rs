//! What is plain about a term from its form alone.

use smallvec::SmallVec;

use crate::affine::Interval;
use crate::ir::typing::{self, Known};
use crate::ir::{Dag, Id, Node, Op, Prim, interval};

/// The positions of one axis that an array is sure to define.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Axis {
    Whole,
    /// `lo`, `hi` and `step`.
    Range([Id; 3]),
    Unknown,
}

struct Fact {
    values: Interval,
    can_fail: bool,
    /// One for each axis of an array.
    axes: SmallVec<[Axis; 2]>,
    /// The `Carried` terms in it whose loops are not.
    carried: SmallVec<[Id; 2]>,
}

/// One fact for each term of a dag, in its order.
#[derive(Default)]
pub(super) struct Facts(Vec<Fact>);

impl Facts {
    /// Covers the terms that were added since the last call.
    pub fn catch_up(&mut self, dag: &Dag) {
        for id in (self.0.len()..dag.len()).map(Id::from) {
            let can_fail: bool = typing::can_fail(&dag[id], dag) || dag[id].args.iter().any(|&arg| self.can_fail(arg));
            self.0.push(Fact {
                values: self.derive_values(dag, id),
                can_fail,
                axes: self.derive_axes(dag, id),
                carried: self.derive_carried(dag, id),
            });
        }
    }

    fn values(&self, id: Id) -> Interval {
        self.0[usize::from(id)].values
    }

    pub fn non_negative(&self, id: Id) -> bool {
        self.values(id).lo >= 0
    }

    /// Whether `a` is at most `b`, with a negative value counting as zero.
    pub fn at_most(&self, dag: &Dag, a: Id, b: Id) -> bool {
        let unclamped = |term: Id| match &dag[term] {
            Node { op: Op::Prim(Prim::Max), args, .. } if dag.int(args[1]) == Some(0) => args[0],
            _ => term,
        };
        unclamped(a) == unclamped(b) || self.values(a).hi <= self.values(b).lo.max(0)
    }

    pub fn can_fail(&self, id: Id) -> bool {
        self.0[usize::from(id)].can_fail
    }

    pub fn axes(&self, id: Id) -> &[Axis] {
        &self.0[usize::from(id)].axes
    }

    pub fn is_whole(&self, id: Id) -> bool {
        self.axes(id).iter().all(|axis| *axis == Axis::Whole)
    }

    pub fn carried(&self, id: Id) -> &[Id] {
        &self.0[usize::from(id)].carried
    }

    fn derive_values(&self, dag: &Dag, id: Id) -> Interval {
        let node @ Node { op, args, .. } = &dag[id];
        let values: Interval = interval::of(node, dag.ty(id), dag, |arg| self.values(arg));
        // A range has its start even if it is empty.
        let floor: Id = match op {
            Op::Index(_) | Op::Checked => node.range()[0],
            Op::Require if dag[args[0]].op == Op::Prim(Prim::Ge) && dag[args[0]].args[0] == args[1] => {
                dag[args[0]].args[1]
            }
            _ => return values,
        };
        values.meet(Interval::at_least(self.values(floor).lo))
    }

    fn derive_axes(&self, dag: &Dag, id: Id) -> SmallVec<[Axis; 2]> {
        let Node { op, args, .. } = &dag[id];
        let rank: usize = dag.ty(id).rank();
        let common = |ids: &[Id], k: usize| {
            let first: Axis = self.axes(ids[0])[k];
            if ids.iter().all(|&id| self.axes(id)[k] == first) { first } else { Axis::Unknown }
        };
        let axis = |k: usize| match op {
            Op::Build if k == 0 => over(dag, dag[args[0]].range()),
            Op::Build => match self.axes(args[1])[k - 1] {
                Axis::Range(range) if range.iter().any(|&bound| dag.mentions(bound, args[0])) => Axis::Unknown,
                inner => inner,
            },
            Op::Stack if k > 0 => common(args, k - 1),
            Op::If => common(&args[1..], k),
            Op::Get => self.axes(args[0])[k + 1],
            Op::Shaped => self.axes(args[0])[k],
            Op::Require => self.axes(args[1])[k],
            Op::Join => self.joined(dag, args[0], args[1], k),
            _ => Axis::Whole,
        };
        (0..rank).map(axis).collect()
    }

    /// A join defines all that `b` does, and more along one axis if `a` ends where `b` starts and is whole elsewhere.
    fn joined(&self, dag: &Dag, a: Id, b: Id, k: usize) -> Axis {
        let (Some(first), Some(second)) = (dag.shape(a), dag.shape(b)) else { return Axis::Unknown };
        let covers = |j: usize| j == k || (first[j] == second[j] && self.axes(a)[j] == Axis::Whole);
        match self.axes(b)[k] {
            Axis::Range([lo, hi, step])
                if dag.int(step) == Some(1)
                    && first[k] == dag.extent_of(unguarded(dag, lo))
                    && (0..first.len()).all(covers) =>
            {
                match self.axes(a)[k] {
                    Axis::Whole => Axis::Whole,
                    Axis::Range([start, _, stride]) if stride == step => Axis::Range([start, hi, step]),
                    _ => Axis::Unknown,
                }
            }
            Axis::Whole => Axis::Whole,
            _ => Axis::Unknown,
        }
    }

    fn derive_carried(&self, dag: &Dag, id: Id) -> SmallVec<[Id; 2]> {
        let node: &Node = &dag[id];
        let mut carried: SmallVec<[Id; 2]> = SmallVec::new();
        for (k, &arg) in node.args.iter().enumerate() {
            let bound: Option<Id> = node.bound().filter(|_| node.op.binder() < Some(k));
            carried.extend(self.carried(arg).iter().copied().filter(|&term| Some(dag[term].args[0]) != bound));
        }
        if matches!(node.op, Op::Carried(_)) {
            carried.push(id);
        }
        carried.sort_unstable();
        carried.dedup();
        carried
    }
}

fn over(dag: &Dag, range @ [lo, _, step]: [Id; 3]) -> Axis {
    if dag.int(lo) == Some(0) && dag.int(step) == Some(1) { Axis::Whole } else { Axis::Range(range) }
}

fn unguarded(dag: &Dag, term: Id) -> Id {
    if dag[term].op == Op::Require { dag[term].args[1] } else { term }
}
