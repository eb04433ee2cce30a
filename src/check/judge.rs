//! Evaluates both sides of a rule on one input, and says whether they keep the promise of a math mode.

use super::instance::{EXTENT, Instance};
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Function, Id, Math, Op, Output, Scalar, Sites, Tensor, Type, convert, interpret};
use crate::pipeline::Kernel;
use crate::source::{ErrorKind, Result};

/// The steps that the reference interpreter gets for one side.
const STEP_BUDGET: u64 = 2_000_000;
/// What stands where an array is not defined, and where no write went.
const FILLING: i128 = 77;
/// How many nearby inputs must show a difference too, before it counts as more than rounding.
const NEIGHBOURS: u64 = 4;

/// The two sides of one instance of a rule.
pub(super) struct Sides {
    pub left: Function,
    pub right: Function,
    /// The right side with real calls of its routines.
    pub kernel: Option<Kernel>,
    /// The matched term and its replacement, with what is around them.
    pub roots: [Id; 2],
    /// The terms of each side, if both are plain scalar arithmetic.
    straight: Option<[Vec<Id>; 2]>,
    has_loops: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Agrees,
    Differs,
    /// The promise says nothing of this input.
    Void,
}

/// Adds outputs that show all of a term, whatever its type.
fn observe(function: &mut Function, term: Id) {
    let dag: &mut Dag = &mut function.dag;
    let filled = |dag: &mut Dag, elem: Scalar, extents: Vec<Id>| {
        let cell: Id = dag.value(Const::int(elem, FILLING));
        extents.into_iter().rfold(cell, |body, extent| {
            let index: Id = dag.index_below(extent);
            dag.add(Op::Build, &[index, body])
        })
    };
    let term: Id = match dag.ty(term) {
        Type::Scalar(_) => term,
        Type::Tuple(fields) => {
            let fields: Vec<Id> = (0..fields.len() as u32).map(|k| dag.add(Op::Field(k), &[term])).collect();
            return fields.into_iter().for_each(|field| observe(function, field));
        }
        Type::Array(elem, rank) => {
            let extents: Vec<Id> = (0..u32::from(rank)).map(|axis| dag.add(Op::Extent(axis), &[term])).collect();
            let base: Id = filled(dag, elem, extents);
            dag.add(Op::Update, &[base, term])
        }
        Type::Writes(elem, rank) => {
            let extent: Id = dag.number(EXTENT);
            let base: Id = filled(dag, elem, vec![extent; rank.into()]);
            dag.add(Op::Scatter, &[base, term])
        }
    };
    function.outputs.push(Output { name: format!("result{}", function.outputs.len()), term, into: None });
}

impl Sides {
    pub fn new(instance: &Instance, (dag, root): (Dag, Id)) -> Sides {
        let roots: [Id; 2] = [instance.function.outputs[0].term, root];
        let mut sides: [Function; 2] = [instance.function.clone(), Function { dag, ..instance.function.signature() }];
        let terms: [Vec<Id>; 2] = [0, 1].map(|k| sides[k].dag.reachable([roots[k]]));
        let any = |test: &dyn Fn(&Dag, Id) -> bool| (0..2).any(|k| terms[k].iter().any(|&id| test(&sides[k].dag, id)));
        let has_loops: bool = any(&|dag, id| matches!(dag[id].op, Op::Reduce(_) | Op::Fold(_) | Op::Routine(_)));
        let is_plain = |op: Op| matches!(op, Op::Const(_) | Op::Param(..) | Op::Prim(_) | Op::Convert(_) | Op::If);
        let is_straight: bool = !any(&|dag, id| !is_plain(dag[id].op) || dag.ty(id).scalar().is_none());
        for (side, root) in sides.iter_mut().zip(roots) {
            side.outputs.clear();
            observe(side, root);
        }
        let [left, right] = sides;
        Sides { left, right, kernel: None, roots, straight: is_straight.then_some(terms), has_loops }
    }

    pub fn is_straight(&self) -> bool {
        self.straight.is_some() && self.left.params.iter().all(|param| param.dims.is_empty())
    }

    /// Whether straight sides plainly agree on these scalars. It is many times as quick as [`Sides::judge`].
    pub fn agree_exactly(&self, args: &[Const], values: &mut Vec<Option<Const>>) -> bool {
        let Some(terms) = &self.straight else { return false };
        let [left, right] = [(&self.left, 0), (&self.right, 1)].map(|(side, k)| {
            compute(side, &terms[k], args, values);
            values[usize::from(self.roots[k])]
        });
        left.is_none_or(|left| right.is_some_and(|right| left.same(right)))
    }

    /// A few units in the last place of the largest value on the way to the left side's result. A constant that was
    /// rounded is off by so much whatever the input.
    fn cancelled(&self, args: &[Tensor]) -> f64 {
        let mut most: f64 = 0.0;
        interpret::watch(&self.left, args, STEP_BUDGET, &mut |value: Const| {
            if value.ty.is_float() && value.as_f64().is_finite() {
                let unit: f64 = if value.ty == Scalar::F32 { f64::from(f32::EPSILON) } else { f64::EPSILON };
                most = most.max(16.0 * unit * value.as_f64().abs());
            }
        });
        most
    }

    /// The outputs of the left side and of the right.
    pub fn evaluate(&self, args: &[Tensor]) -> [Result<Vec<Tensor>>; 2] {
        let reference = |side: &Function| interpret::run_function(side, &[], &Sites::default(), args, STEP_BUDGET);
        let real = |kernel: &Kernel| {
            let (results, _) = kernel.count_bound(args.to_vec(), STEP_BUDGET)?;
            Ok(results.iter().map(|(_, value)| value.clone()).collect())
        };
        [reference(&self.left), self.kernel.as_ref().map_or_else(|| reference(&self.right), real)]
    }

    pub fn judge(&self, args: &[Tensor], math: Math) -> Outcome {
        let (left, right) = match self.evaluate(args) {
            [Ok(left), Ok(right)] => (left, right),
            [Ok(_), Err(error)] if error.kind() != ErrorKind::Budget => return Outcome::Differs,
            _ => return Outcome::Void,
        };
        if left == right {
            return Outcome::Agrees;
        }
        if math == Math::Exact || left.iter().zip(&right).any(|(a, b)| a.shape() != b.shape()) {
            return Outcome::Differs;
        }
        let (left, right): (Vec<Const>, Vec<Const>) = (elements(&left), elements(&right));
        let is_covered = |value: &Const| math == Math::Reorder || value.as_f64().is_finite();
        let suspects: Vec<usize> = (0..left.len())
            .filter(|&at| is_covered(&left[at]) && !self.is_close(left[at], right[at], 0.0, math))
            .collect();
        if suspects.is_empty() {
            return if left.iter().all(is_covered) { Outcome::Agrees } else { Outcome::Void };
        }
        // Rounding can be magnified without bound. It shows as results that change with the last digits of the input.
        let near = |seed: u64| match self.evaluate(&nudged(args, seed)) {
            [Ok(a), Ok(b)] => {
                Some([elements(&a), elements(&b)]).filter(|[a, b]| a.len() == left.len() && b.len() == a.len())
            }
            _ => None,
        };
        let Some(near) = (1..=NEIGHBOURS).map(near).collect::<Option<Vec<[Vec<Const>; 2]>>>() else {
            return Outcome::Void;
        };
        let cancelled: f64 = self.cancelled(args);
        let persists = |&at: &usize| {
            let moves = near
                .iter()
                .flat_map(|[a, b]| [a[at].as_f64() - left[at].as_f64(), b[at].as_f64() - right[at].as_f64()]);
            let noise: f64 = cancelled + 4.0 * moves.fold(0.0, |most: f64, moved| most.max(moved.abs()));
            near.iter().all(|[a, b]| !self.is_close(a[at], b[at], noise, math))
        };
        if suspects.iter().any(persists) { Outcome::Differs } else { Outcome::Void }
    }

    fn is_close(&self, a: Const, b: Const, noise: f64, math: Math) -> bool {
        let (x, y) = (a.as_f64(), b.as_f64());
        // A sum in another order may give the other zero; a single operation may not.
        let keeps_zeros: bool = math == Math::Reorder && !self.has_loops;
        if a.same(b) || !a.ty.is_float() || !(x.is_finite() && y.is_finite()) || (keeps_zeros && x == y) {
            return a.same(b);
        }
        let has_singles: bool = a.ty == Scalar::F32 || self.left.params.iter().any(|param| param.elem == Scalar::F32);
        (x - y).abs() <= noise + if has_singles { 3e-5 } else { 1e-12 } * x.abs().max(y.abs()).max(1.0)
    }
}

/// The values of some scalar terms, in order. One that fails has none.
fn compute(side: &Function, terms: &[Id], args: &[Const], values: &mut Vec<Option<Const>>) {
    values.resize(values.len().max(side.dag.len()), None);
    for &id in terms {
        let node = &side.dag[id];
        let arg = |k: usize| values[usize::from(node.args[k])];
        let last: usize = node.args.len().saturating_sub(1);
        values[usize::from(id)] = (|| match node.op {
            Op::Const(value) => Some(value),
            Op::Param(position, _) => Some(args[position as usize]),
            Op::Prim(prim) => prim.apply(&[arg(0)?, arg(last.min(1))?, arg(last)?][..=last]),
            Op::Convert(to) => Some(convert(arg(0)?, to)),
            _ => arg(if arg(0)?.is_true() { 1 } else { 2 }),
        })();
    }
}

fn elements(tensors: &[Tensor]) -> Vec<Const> {
    tensors.iter().flat_map(Tensor::values).collect()
}

/// The arguments with the last digits of each float changed. Equal values stay equal.
fn nudged(args: &[Tensor], seed: u64) -> Vec<Tensor> {
    let nudge = |value: Const| match value.ty.is_float() && value.as_f64().is_normal() {
        true => Const::from_bits(value.ty, value.bits + fastrand::Rng::with_seed(value.bits ^ seed << 60).u64(1..32)),
        false => value,
    };
    args.iter()
        .map(|arg| Tensor::collect(arg.elem(), arg.shape(), arg.values().map(nudge)).expect("the array is small"))
        .collect()
}
