//! Guesses at what only run time knows: sizes, strides, and how often a test holds. They steer costs, never meaning.

use rustc_hash::FxHashMap;

use crate::ir::typing::Known;
use crate::ir::{Const, Extent, Id, Node, Op, Prim, Scalar, Type, convert};
use crate::rewrite::graph::{Form, Graph, Query, Reading, form, slope};

/// What an integer or an extent is taken to be when nothing tells.
pub(super) const UNKNOWN_SIZE: i64 = 1000;
/// How often a loop that ends by its test is taken to run, at most.
pub(super) const UNKNOWN_TRIPS: f64 = 100.0;
/// At how many points a test on indices is tried.
const SAMPLES: u32 = 32;
const DEPTH_LIMIT: u32 = 48;

/// Typical arguments of a function, by parameter position.
#[derive(Clone, Debug, Default)]
pub(crate) struct Estimates {
    pub values: FxHashMap<usize, Const>,
    /// By parameter and axis.
    pub extents: FxHashMap<(usize, usize), i64>,
}

pub(super) struct Estimator<'a> {
    graph: &'a Graph,
    estimates: &'a Estimates,
    /// By class and sample. Sample 0 has every index at the middle of its range.
    values: FxHashMap<(Id, u32), Option<Const>>,
}

impl<'a> Estimator<'a> {
    pub fn new(graph: &'a Graph, estimates: &'a Estimates) -> Estimator<'a> {
        Estimator { graph, estimates, values: FxHashMap::default() }
    }

    pub fn number(&mut self, id: Id) -> f64 {
        self.value(id, 0, DEPTH_LIMIT).map_or(UNKNOWN_SIZE as f64, Const::as_f64)
    }

    pub fn trips(&mut self, index: Id) -> f64 {
        let Some([lo, hi, step]) = self.graph.range(index) else { return 1.0 };
        // The difference is taken first, so that `lo` to `lo + 3` is 3 even where `lo` is not known.
        let span: Form = form(self.graph, hi, Reading::Value).minus(&form(self.graph, lo, Reading::Value));
        let is_guess: bool = [lo, hi].iter().any(|&bound| self.value(bound, 0, DEPTH_LIMIT).is_none());
        let span: f64 = if is_guess && span.as_number().is_none() { UNKNOWN_SIZE as f64 } else { self.of_form(&span) };
        (span / self.number(step)).ceil().max(0.0)
    }

    pub fn extent(&mut self, array: Id, axis: usize) -> f64 {
        match self.graph.shape(array).and_then(|shape| shape.get(axis).copied()) {
            Some(Extent::Fixed(extent)) => extent as f64,
            Some(Extent::Term(term)) => self.number(term).max(0.0),
            None if self.graph.best(array).op == Op::Collect => self.trips(self.graph.best(array).args[0]),
            None => self.param_extent(array, axis) as f64,
        }
    }

    fn param_extent(&self, array: Id, axis: usize) -> i64 {
        let Op::Param(position, _) = self.graph.best(array).op else { return UNKNOWN_SIZE };
        self.estimates.extents.get(&(position as usize, axis)).copied().unwrap_or(UNKNOWN_SIZE)
    }

    pub fn elements(&mut self, array: Id) -> f64 {
        (0..self.graph.ty(array).rank()).map(|axis| self.extent(array, axis)).product()
    }

    fn of_form(&mut self, form: &Form) -> f64 {
        let mut product = |atoms: &[Id]| atoms.iter().map(|&atom| self.number(atom)).product::<f64>();
        form.terms().iter().map(|(atoms, factor)| *factor as f64 * product(atoms)).sum()
    }

    /// How much `term` grows from one iteration of `index` to the next, if it is affine in it.
    pub fn slope(&mut self, term: Id, index: Id) -> Option<f64> {
        let slope: Form = slope(self.graph, term, index)?;
        Some(self.of_form(&slope) * self.number(self.graph.range(index)?[2]))
    }

    /// The share of its evaluations in which a test holds.
    pub fn share(&mut self, test: Id) -> f64 {
        if !self.graph[test].data.index_like {
            return 0.5;
        }
        let samples: u32 = if self.graph.free(test).levels == 0 { 1 } else { SAMPLES };
        let holds: Option<u32> =
            (1..=samples).map(|sample| Some(u32::from(self.value(test, sample, DEPTH_LIMIT)?.is_true()))).sum();
        holds.map_or(0.5, |holds| f64::from(holds) / f64::from(samples))
    }

    /// At how many values of an index a test holds.
    fn kept(&mut self, index: Id, test: Id) -> i64 {
        (self.trips(index) * self.share(test)).ceil() as i64
    }

    fn value(&mut self, id: Id, sample: u32, depth: u32) -> Option<Const> {
        let key: (Id, u32) = (self.graph.find(id), if self.graph.free(id).levels == 0 { 0 } else { sample });
        if let Some(&known) = self.values.get(&key) {
            return known;
        }
        let value: Option<Const> = self.compute(key.0, key.1, depth.checked_sub(1)?);
        self.values.insert(key, value);
        value
    }

    fn compute(&mut self, id: Id, sample: u32, depth: u32) -> Option<Const> {
        let node: &Node = self.graph.best(id);
        let mut arg = |k: usize| self.value(node.args[k], sample, depth);
        match node.op {
            Op::Const(value) => Some(value),
            Op::Prim(prim) => {
                prim.apply(&(0..node.args.len()).map(arg).collect::<Option<smallvec::SmallVec<[Const; 3]>>>()?)
            }
            Op::Convert(to) => Some(convert(arg(0)?, to)),
            Op::If => arg(0).and_then(|test| arg(if test.is_true() { 1 } else { 2 })),
            Op::Checked => arg(0),
            Op::Require => arg(1),
            Op::Iota => {
                let (lo, hi, step) = (arg(1)?.as_int(), arg(2)?.as_int(), arg(3)?.as_int());
                // A sequence of low discrepancy, with another stride at each level.
                let stride: f64 =
                    [0.618_034, 0.414_214, 0.732_051, 0.236_068][self.graph.free(id).level() as usize % 4];
                let fraction: f64 = (0.5 + f64::from(sample) * stride).fract();
                Some(Const::int(Scalar::I64, lo + ((hi - lo).max(0) as f64 * fraction) as i128 / step * step))
            }
            Op::Extent(_) if self.graph.best(node.args[0]).op == Op::Collect => Some(Const::index(
                self.kept(self.graph.best(node.args[0]).args[0], self.graph.best(node.args[0]).args[1]),
            )),
            Op::Reduce(Prim::Add) => {
                let Node { op: Op::If, args, .. } = self.graph.best(node.args[1]) else { return None };
                let counts: bool = self.graph.int(args[1]) == Some(1) && self.graph.int(args[2]) == Some(0);
                counts.then(|| Const::index(self.kept(node.args[0], args[0])))
            }
            Op::Extent(axis) => Some(Const::index(self.param_extent(node.args[0], axis as usize))),
            Op::Param(position, Type::Scalar(ty)) => {
                let assumed: Option<Const> = self.estimates.values.get(&(position as usize)).copied();
                assumed.or_else(|| ty.is_int().then(|| Const::int(ty, i128::from(UNKNOWN_SIZE).min(ty.limits().1))))
            }
            _ => None,
        }
    }
}
