//! The reference interpreter. What it computes on unoptimized terms is what a program means.
//!
//! Terms are evaluated on demand and remembered until one of their free indices moves on. All pending work is on
//! explicit stacks, so neither deep terms nor deep recursion use the machine's.

mod array;
mod step;

use std::rc::Rc;

use super::{Const, DEPTH_LIMIT, Fault, Function, Id, Program, Site, Sites, Tensor};
use crate::source::{Error, ErrorKind, Result};
use array::{Array, Write};

#[derive(Clone, Debug)]
enum Value {
    Scalar(Const),
    Array(Array),
    Tuple(Rc<Vec<Value>>),
    Writes(Rc<Vec<Write>>),
}

/// Runs the entry on arguments that fit its signature, for at most `budget` steps.
pub(crate) fn run(program: &Program, args: &[Tensor], budget: u64) -> Result<Vec<Tensor>> {
    super::output::begin();
    run_function(program.entry(), &program.functions, &program.sites, args, budget)
}

/// Runs `function` after its precondition. Calls go to `functions`.
pub(crate) fn run_function(
    function: &Function,
    functions: &[Function],
    sites: &Sites,
    args: &[Tensor],
    budget: u64,
) -> Result<Vec<Tensor>> {
    execute(function, Machine { functions, sites, steps_left: budget, watch: None }, args)
}

/// Shows `watch` each scalar that a function without calls computes, until it ends or fails.
pub(crate) fn watch(function: &Function, args: &[Tensor], budget: u64, watch: &mut dyn FnMut(Const)) {
    let machine: Machine = Machine { functions: &[], sites: &Sites::default(), steps_left: budget, watch: Some(watch) };
    execute(function, machine, args).ok();
}

fn execute<'a>(function: &'a Function, mut machine: Machine<'a>, args: &[Tensor]) -> Result<Vec<Tensor>> {
    let sites: &Sites = machine.sites;
    if let Some(precondition) = &function.precondition {
        run_function(precondition, machine.functions, sites, args, machine.steps_left)?;
    }
    let mut calls: Vec<Activation> = vec![Activation::new(function, args.iter().cloned().map(Value::from).collect())];
    loop {
        let depth: usize = calls.len();
        let active: &mut Activation = calls.last_mut().expect("the entry returns last");
        match machine.advance(active)? {
            Some(call) if depth > DEPTH_LIMIT => return Err(sites.error(Fault::Depth, call.site, &[])),
            Some(call) => calls.push(Activation::new(call.function, call.args)),
            None => {
                let mut outputs: Vec<Value> = active.function.roots().map(|root| active.value(root).clone()).collect();
                calls.pop();
                let Some(caller) = calls.last_mut() else {
                    return outputs.into_iter().map(Value::into_tensor).collect();
                };
                caller.finish(if outputs.len() == 1 { outputs.remove(0) } else { Value::Tuple(outputs.into()) });
            }
        }
    }
}

struct Machine<'a> {
    functions: &'a [Function],
    sites: &'a Sites,
    steps_left: u64,
    watch: Option<&'a mut dyn FnMut(Const)>,
}

struct Call<'a> {
    function: &'a Function,
    args: Vec<Value>,
    site: Site,
}

/// What one look at a pending term found.
enum Step<'a> {
    Done(Value),
    Needs(Id),
    Calls(Call<'a>),
}

/// One call in progress.
struct Activation<'a> {
    function: &'a Function,
    args: Vec<Value>,
    /// Each term's latest value, and the stamp under which it was computed.
    memo: Vec<Option<(u64, Value)>>,
    /// The running loops, outermost first.
    loops: Vec<Running>,
    pending: Vec<Pending>,
    /// Every iteration gets a stamp greater than all before it.
    clock: u64,
}

struct Running {
    index: Id,
    value: i64,
    stamp: u64,
    /// What the loop has computed so far.
    state: Value,
}

struct Pending {
    term: Id,
    /// How many operands are known to have values.
    ready: usize,
    /// Whether this term's loop is the innermost running one.
    looping: bool,
}

impl<'a> Machine<'a> {
    /// Works on `active` until its outputs have values or it makes a call.
    fn advance(&mut self, active: &mut Activation<'a>) -> Result<Option<Call<'a>>> {
        while !active.pending.is_empty() {
            self.spend(1)?;
            match self.step(active)? {
                Step::Done(value) => {
                    if let (Some(watch), Value::Scalar(scalar)) = (&mut self.watch, &value) {
                        watch(*scalar);
                    }
                    active.finish(value);
                }
                Step::Needs(term) => active.pending.push(Pending { term, ready: 0, looping: false }),
                Step::Calls(call) => return Ok(Some(call)),
            }
        }
        Ok(None)
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        let out_of_steps = || Error::new(ErrorKind::Budget, "the reference interpreter is past its limit of steps");
        self.steps_left = self.steps_left.checked_sub(steps as u64).ok_or_else(out_of_steps)?;
        Ok(())
    }
}

impl<'a> Activation<'a> {
    fn new(function: &'a Function, args: Vec<Value>) -> Activation<'a> {
        let pending =
            function.outputs.iter().rev().map(|output| Pending { term: output.term, ready: 0, looping: false });
        let memo = vec![None; function.dag.len()];
        Activation { function, args, memo, loops: Vec::new(), pending: pending.collect(), clock: 0 }
    }

    fn running(&self, index: Id) -> &Running {
        self.loops.iter().rfind(|running| running.index == index).expect("every index is bound")
    }

    /// The stamp of the innermost loop that `term` depends on.
    fn stamp(&self, term: Id) -> u64 {
        let free: &[Id] = self.function.dag.free(term);
        self.loops.iter().rfind(|running| free.contains(&running.index)).map_or(0, |running| running.stamp)
    }

    fn has_value(&self, term: Id) -> bool {
        self.memo[usize::from(term)].as_ref().is_some_and(|(stamp, _)| *stamp == self.stamp(term))
    }

    fn value(&self, term: Id) -> &Value {
        &self.memo[usize::from(term)].as_ref().expect("the term was evaluated").1
    }

    /// Records the value of the latest pending term.
    fn finish(&mut self, value: Value) {
        let term: Id = self.pending.pop().expect("a term is pending").term;
        self.memo[usize::from(term)] = Some((self.stamp(term), value));
    }
}

impl Value {
    fn scalar(&self) -> Const {
        match self {
            Value::Scalar(value) => *value,
            _ => unreachable!("the term is typed as a scalar"),
        }
    }

    fn array(&self) -> &Array {
        match self {
            Value::Array(array) => array,
            _ => unreachable!("the term is typed as an array"),
        }
    }

    fn writes(&self) -> &[Write] {
        match self {
            Value::Writes(writes) => writes,
            _ => unreachable!("the term is typed as writes"),
        }
    }

    fn shape(&self) -> &[usize] {
        match self {
            Value::Array(array) => array.shape(),
            _ => &[],
        }
    }

    fn into_tensor(self) -> Result<Tensor> {
        match self {
            Value::Array(array) => array.into_tensor(),
            _ => Ok(Tensor::from_const(self.scalar())),
        }
    }
}

impl From<Tensor> for Value {
    fn from(tensor: Tensor) -> Value {
        if tensor.shape().is_empty() { Value::Scalar(tensor.get(0)) } else { Value::Array(Array::new(tensor)) }
    }
}
