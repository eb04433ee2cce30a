//! The meaning of each form.

use std::rc::Rc;

use smallvec::SmallVec;

use super::array::{Array, Write};
use super::{Activation, Call, Machine, Pending, Running, Step, Value};
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Dim, Extent, Fault, Function, Id, Node, Op, Prim, Tensor, Type, convert, output};
use crate::source::Result;

/// Evaluates to a term's value, or leaves the function to ask for it.
macro_rules! need {
    ($active:expr, $term:expr) => {
        match $term {
            term if $active.has_value(term) => $active.value(term),
            term => return Ok(Step::Needs(term)),
        }
    };
}

impl<'a> Machine<'a> {
    /// Looks at the latest pending term.
    pub(super) fn step(&mut self, active: &mut Activation<'a>) -> Result<Step<'a>> {
        let dag: &Dag = &active.function.dag;
        let &Pending { term, ready, looping } = active.pending.last().expect("a term is pending");
        let node: &Node = &dag[term];
        Ok(Step::Done(match node.op {
            _ if looping => return self.iterate(active, node),
            _ if node.op.binder().is_some() => return self.enter(active, term),
            Op::Index(_) => Value::Scalar(Const::index(active.running(term).value)),
            Op::Carried(_) => active.running(node.args[0]).state.clone(),
            Op::If => {
                let taken: Id = node.args[if need!(active, node.args[0]).scalar().is_true() { 1 } else { 2 }];
                need!(active, taken).clone()
            }
            Op::Require if need!(active, node.args[0]).scalar().is_true() => need!(active, node.args[1]).clone(),
            Op::Require => {
                let mut shown: Vec<Const> = Vec::new();
                for &arg in &node.args[2..] {
                    shown.push(need!(active, arg).scalar());
                }
                return Err(self.sites.error(Fault::Require, node.site, &shown));
            }
            _ => {
                // A loop inside a later operand may bind the same index, and so displace an earlier operand's value.
                let missing = |from: usize| (from..node.args.len()).find(|&k| !active.has_value(node.args[k]));
                if let Some(k) = missing(ready).or_else(|| missing(0)) {
                    active.pending.last_mut().expect("a term is pending").ready = k + 1;
                    return Ok(Step::Needs(node.args[k]));
                }
                return self.apply(active, term);
            }
        }))
    }

    /// A form whose operands all have values.
    fn apply(&mut self, active: &Activation<'a>, term: Id) -> Result<Step<'a>> {
        let dag: &Dag = &active.function.dag;
        let node: &Node = &dag[term];
        let arg = |k: usize| active.value(node.args[k]);
        let args = || node.args.iter().map(|&arg| active.value(arg));
        let scalars = || args().map(Value::scalar).collect::<SmallVec<[Const; 4]>>();
        let shape_fault = || self.sites.error(Fault::Shape, node.site, &[]);
        Ok(Step::Done(match node.op {
            Op::Const(value) => Value::Scalar(value),
            Op::Param(k, _) => active.args[k as usize].clone(),
            Op::Table(k, _) => Value::from(Tensor::clone(&active.function.tables[k as usize])),
            Op::Prim(prim) => self.compute(prim, &scalars(), node)?,
            Op::Convert(to) => Value::Scalar(convert(arg(0).scalar(), to)),
            Op::Tuple => Value::Tuple(Rc::new(args().cloned().collect())),
            Op::Field(k) => match arg(0) {
                Value::Tuple(fields) => fields[k as usize].clone(),
                _ => unreachable!("the operand is typed as a tuple"),
            },
            Op::Get => arg(0).array().get(arg(1).scalar().as_i64())?,
            Op::Extent(axis) => Value::Scalar(Const::index(arg(0).shape()[axis as usize] as i64)),
            Op::Shaped => {
                let stated = args().skip(1).map(|extent| extent.scalar().as_i64().max(0) as usize);
                if stated.eq(arg(0).shape().iter().copied()) { arg(0).clone() } else { return Err(shape_fault()) }
            }
            Op::Checked => {
                let [at, lo, hi, step] = [0, 1, 2, 3].map(|k| arg(k).scalar().as_int());
                if at < lo || at >= hi || (at - lo) % step != 0 {
                    return Err(self.sites.error(Fault::Range, node.site, &scalars()[..3]));
                }
                arg(0).clone()
            }
            Op::Stack => {
                let shape: Vec<usize> = [&[node.args.len()], arg(0).shape()].concat();
                let mut array: Array = self.blank(dag.ty(term), &shape)?;
                args().zip(0..).try_for_each(|(item, at)| array.overlay(&[at], item))?;
                Value::Array(array)
            }
            Op::Join | Op::Update => {
                let (under, over) = if node.op == Op::Join { (arg(1), arg(0)) } else { (arg(0), arg(1)) };
                let mut array: Array = self.copy(under)?;
                array.overlay(&[], over)?;
                Value::Array(array)
            }
            Op::Skip(_) => Value::Writes(Rc::default()),
            Op::Print(format) => {
                let token: u64 = output::print(arg(0).scalar().bits, format, args().nth(1).map(Value::scalar));
                Value::Scalar(Const::from_bits(output::TOKEN, token))
            }
            Op::Put | Op::Bucket(_) => {
                let combine: Option<Prim> = if let Op::Bucket(prim) = node.op { Some(prim) } else { None };
                let at = args().skip(1).map(|index| index.scalar().as_i64()).collect();
                Value::Writes(Rc::new(vec![Write { at, value: arg(0).scalar(), combine }]))
            }
            Op::Paste if args().any(|array| array.shape() != arg(0).shape()) => return Err(shape_fault()),
            Op::Paste => {
                let write = |position: usize| -> Result<Write> {
                    let at = args().skip(1).map(|places| Ok(places.array().element(position)?.as_i64()));
                    Ok(Write {
                        at: at.collect::<Result<_>>()?,
                        value: arg(0).array().element(position)?,
                        combine: None,
                    })
                };
                Value::Writes(Rc::new((0..arg(0).array().len()).map(write).collect::<Result<_>>()?))
            }
            Op::Then => Value::Writes(Rc::new(args().flat_map(Value::writes).cloned().collect())),
            Op::Scatter => {
                let mut array: Array = self.copy(arg(0))?;
                arg(1).writes().iter().try_for_each(|write| array.apply(write))?;
                Value::Array(array)
            }
            Op::Call(k, _) => {
                let function: &Function = &self.functions[k as usize];
                return Ok(Step::Calls(Call { function, args: args().cloned().collect(), site: node.site }));
            }
            Op::Routine(routine) => {
                let types: Vec<Type> = node.args.iter().map(|&arg| dag.ty(arg)).collect();
                let function: &Function = &routine.instance(&types).expect("the call is well typed").meaning;
                let agrees = |k: usize, axis: usize, dim: &Dim| match dim {
                    Dim::Any => true,
                    Dim::Fixed(extent) => arg(k).shape()[axis] as i64 == *extent,
                    Dim::Named(name) => function
                        .axis_named(name)
                        .is_some_and(|(j, first)| arg(j).shape()[first] == arg(k).shape()[axis]),
                };
                let fits =
                    |k: usize| function.params[k].dims.iter().enumerate().all(|(axis, dim)| agrees(k, axis, dim));
                if !(0..node.args.len()).all(fits) {
                    return Err(shape_fault());
                }
                return Ok(Step::Calls(Call { function, args: args().cloned().collect(), site: node.site }));
            }
            op => unreachable!("`{}` is not strict in its operands", op.name()),
        }))
    }

    fn compute(&self, prim: Prim, args: &[Const], node: &Node) -> Result<Value> {
        prim.apply(args).map(Value::Scalar).ok_or_else(|| self.sites.error(Fault::Zero, node.site, &[]))
    }

    fn blank(&mut self, ty: Type, shape: &[usize]) -> Result<Array> {
        self.spend(Tensor::count(shape).unwrap_or(0) / CELLS_PER_STEP)?;
        Array::blank(ty.elem().expect("the term is typed as an array"), shape)
    }

    fn copy(&mut self, array: &Value) -> Result<Array> {
        self.spend(array.array().len() / CELLS_PER_STEP)?;
        array.array().copy()
    }

    /// Evaluates what a loop needs before it starts, and starts it.
    fn enter(&mut self, active: &mut Activation<'a>, term: Id) -> Result<Step<'a>> {
        let dag: &Dag = &active.function.dag;
        let node: &Node = &dag[term];
        let index: Id = node.bound().expect("the form binds an index");
        let [lo, hi, _] = dag[index].range();
        let (lo, hi) = (need!(active, lo).scalar().as_i64(), need!(active, hi).scalar().as_i64());
        let state: Value = match node.op {
            Op::Build => {
                let mut shape: Vec<usize> = Vec::new();
                for extent in dag.shape(term).expect("a build has a known shape") {
                    shape.push(match extent {
                        Extent::Fixed(extent) => extent as usize,
                        Extent::Term(extent) => need!(active, extent).scalar().as_i64().max(0) as usize,
                    });
                }
                Value::Array(self.blank(dag.ty(term), &shape)?)
            }
            Op::Each => Value::Writes(Rc::default()),
            Op::Collect => Value::Tuple(Rc::default()),
            Op::Reduce(prim) => {
                Value::Scalar(dag.ty(term).scalar().and_then(|ty| prim.identity(ty)).expect("the operator reduces"))
            }
            _ => need!(active, node.args[0]).clone(),
        };
        if lo >= hi {
            return ended(dag.ty(term), node, state);
        }
        active.clock += 1;
        active.loops.push(Running { index, value: lo, stamp: active.clock, state });
        active.pending.last_mut().expect("a term is pending").looping = true;
        self.iterate(active, node)
    }

    /// Takes in one iteration's value after another, as long as they are at hand.
    fn iterate(&mut self, active: &mut Activation<'a>, node: &Node) -> Result<Step<'a>> {
        let dag: &Dag = &active.function.dag;
        let [_, hi, step] = dag[node.bound().expect("the form binds an index")].range();
        let step: i64 = dag.int(step).expect("a step is constant");
        let hi: i64 = need!(active, hi).scalar().as_i64();
        while node.op != Op::Loop || need!(active, node.args[2]).scalar().is_true() {
            let is_skipped: bool = node.op == Op::Collect && !need!(active, node.args[1]).scalar().is_true();
            let body: Value = need!(active, node.args[node.args.len() - 1 - usize::from(is_skipped)]).clone();
            let running: &mut Running = active.loops.last_mut().expect("the loop is running");
            match (node.op, &mut running.state) {
                _ if is_skipped => {}
                (Op::Collect, Value::Tuple(items)) => Rc::make_mut(items).push(body),
                (Op::Build, Value::Array(array)) => array.overlay(&[running.value], &body)?,
                (Op::Each, Value::Writes(writes)) => Rc::make_mut(writes).extend_from_slice(body.writes()),
                (Op::Reduce(prim) | Op::Fold(prim), state) => {
                    *state = self.compute(prim, &[state.scalar(), body.scalar()], node)?
                }
                (_, state) => *state = body,
            }
            self.spend(1)?;
            active.clock += 1;
            (running.value, running.stamp) = (running.value.saturating_add(step), active.clock);
            if running.value >= hi {
                break;
            }
        }
        let term: Id = active.pending.last().expect("a term is pending").term;
        ended(dag.ty(term), node, active.loops.pop().expect("the loop is running").state)
    }
}

/// The value of a loop that has ended in this state.
fn ended<'a>(ty: Type, node: &Node, state: Value) -> Result<Step<'a>> {
    Ok(Step::Done(match (node.op, ty.elem(), &state) {
        (Op::Collect, Some(elem), Value::Tuple(items)) => {
            Value::from(Tensor::collect(elem, &[items.len()], items.iter().map(Value::scalar))?)
        }
        _ => state,
    }))
}

/// How many elements can be allocated or copied for one step of the budget.
const CELLS_PER_STEP: usize = 4;
