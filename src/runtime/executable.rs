//! Running a loop program on tensors.
//!
//! Either engine sees the arguments and the results as 64-bit words, in the order that `Procedure` documents. A word
//! holds a scalar in its low bytes.

use std::sync::Arc;

use super::heap::Heap;
use super::interpret::{Counts, Interpreter};
use super::native::{Native, Session};
use crate::ir::typing::Known;
use crate::ir::{Bytes, Const, Function, Output, Program, Scalar, Tensor, output};
use crate::schedule::loops::LoopProgram;
use crate::source::{Error, Result};
use crate::x86::Code;

/// Gives the address of the C function of this name. The function must outlive the executable.
pub(crate) type Resolve<'a> = &'a dyn Fn(&str) -> Option<usize>;

/// A loop program that is ready to run, from any number of threads at once.
pub(crate) struct Executable(Engine);

enum Engine {
    Interpreted(Interpreter),
    Native(Box<Native>),
}

/// An executable with its arguments, which can be called again and again.
pub(crate) struct Prepared<'a> {
    run: Run<'a>,
    program: &'a Program,
    args: Vec<Tensor>,
    /// Whether the last call succeeded.
    finished: bool,
    prints: bool,
    heap: Heap,
}

/// An engine, with the words that go in and come out.
enum Run<'a> {
    Interpreted { interpreter: &'a Interpreter, words: Vec<u64>, results: Vec<u64>, counts: Option<Counts> },
    Native(&'a Native, Session),
}

pub(super) fn address_of(symbol: &str, resolve: Resolve<'_>) -> Result<usize> {
    resolve(symbol).ok_or_else(|| Error::input(format!("no library provides the routine `{symbol}`")))
}

impl Executable {
    pub fn interpreted(loops: Arc<LoopProgram>, resolve: Resolve<'_>) -> Result<Executable> {
        Ok(Executable(Engine::Interpreted(Interpreter::new(loops, resolve)?)))
    }

    pub fn native(code: &Code, resolve: Resolve<'_>) -> Result<Executable> {
        Ok(Executable(Engine::Native(Box::new(Native::new(code, resolve)?))))
    }

    /// Makes an interpreter give up after this many steps. Machine code has no such limit.
    pub fn with_budget(mut self, steps: u64) -> Executable {
        if let Engine::Interpreted(interpreter) = &mut self.0 {
            interpreter.budget = steps;
        }
        self
    }

    /// The outputs of the entry of `program`, and the work done if the engine counts it.
    pub fn run(&self, program: &Program, args: Vec<Tensor>) -> Result<(Vec<Tensor>, Option<Counts>)> {
        let mut prepared: Prepared<'_> = self.prepare(program, args);
        prepared.call()?;
        let counts: Option<Counts> =
            if let Run::Interpreted { counts, .. } = &mut prepared.run { counts.take() } else { None };
        Ok((prepared.into_outputs()?, counts))
    }

    /// `program` is what the loops were made from, and `args` have been checked against its entry's parameters.
    pub fn prepare<'a>(&'a self, program: &'a Program, mut args: Vec<Tensor>) -> Prepared<'a> {
        let entry: &Function = program.entry();
        assert!(args.iter().map(Tensor::ty).eq(entry.params.iter().map(|param| param.ty())), "unchecked arguments");
        let mut words: Vec<u64> = Vec::new();
        for arg in &mut args {
            words.push(if arg.shape().is_empty() { arg.get(0).bits } else { arg.bytes_mut().as_mut_ptr() as u64 });
            words.extend(arg.shape().iter().map(|&extent| extent as u64));
        }
        let arity: (usize, usize) = (words.len(), entry.roots().map(|root| 1 + entry.dag.ty(root).rank()).sum());
        let run: Run<'_> = match &self.0 {
            Engine::Interpreted(interpreter) if interpreter.arity() == arity => {
                Run::Interpreted { interpreter, words, results: vec![0; arity.1], counts: None }
            }
            Engine::Native(native) if native.arity() == arity => Run::Native(native, native.session(&words)),
            _ => unreachable!("the loops have another signature than the program"),
        };
        Prepared { run, program, args, finished: false, prints: entry.prints(), heap: Heap::default() }
    }
}

/// Where an output of a finished call is.
enum Place {
    Scalar(Const),
    Argument(usize),
    Block { address: usize, elem: Scalar, shape: Vec<usize> },
}

impl Prepared<'_> {
    /// Runs the program, in the blocks of the last results. An argument that it overwrites is not restored.
    #[inline]
    pub fn call(&mut self) -> Result<()> {
        self.finished = false;
        self.heap.release_all();
        if self.prints {
            output::begin();
        }
        match &mut self.run {
            Run::Interpreted { interpreter, words, results, counts } => {
                *counts = Some(interpreter.run(self.program, &mut self.args, words, results, &mut self.heap)?);
            }
            // SAFETY: `prepare` made the session from `args`, which have the entry's types and stay where they are.
            Run::Native(native, session) => unsafe { native.run(session, &mut self.heap, &self.program.sites) }?,
        }
        self.finished = true;
        Ok(())
    }

    /// Gives the arguments that calls overwrite the values of `args` again, and says whether there are any.
    pub fn restore(&mut self, args: &[Tensor]) -> bool {
        let overwritten = self.program.entry().outputs.iter().filter_map(|output| output.into);
        overwritten.inspect(|&at| self.args[at].bytes_mut().copy_from_slice(args[at].bytes())).count() > 0
    }

    /// A copy of the last call's outputs.
    pub fn outputs(&self) -> Result<Vec<Tensor>> {
        let copy = |place: Place| match place {
            Place::Scalar(value) => Ok(Tensor::from_const(value)),
            Place::Argument(position) => Ok(self.args[position].clone()),
            Place::Block { address, elem, shape } => array(self.heap.get(address).cloned(), elem, shape),
        };
        self.places()?.into_iter().map(copy).collect()
    }

    fn into_outputs(mut self) -> Result<Vec<Tensor>> {
        let places: Vec<Place> = self.places()?;
        let take = |place: Place| match place {
            Place::Scalar(value) => Ok(Tensor::from_const(value)),
            Place::Argument(position) => Ok(std::mem::replace(&mut self.args[position], Tensor::scalar(false))),
            Place::Block { address, elem, shape } => array(self.heap.take(address), elem, shape),
        };
        places.into_iter().map(take).collect()
    }

    fn places(&self) -> Result<Vec<Place>> {
        if !self.finished {
            return Err(Error::internal("outputs were asked of a call that did not finish"));
        }
        let entry: &Function = self.program.entry();
        let results: &[u64] = match &self.run {
            Run::Interpreted { results, .. } => results,
            Run::Native(native, session) => native.results(session),
        };
        let mut words = results.iter().copied();
        let place = |output: &Output| {
            let (elem, rank) =
                entry.dag.ty(output.term).tensor().ok_or_else(|| Error::internal("an output is no tensor"))?;
            let first: u64 = words.next().unwrap_or_default();
            let shape: Vec<usize> = words.by_ref().take(rank.into()).map(|extent| extent as usize).collect();
            match output.into {
                _ if rank == 0 => Ok(Place::Scalar(Const::from_bits(elem, first))),
                Some(k) if self.args[k].bytes().as_ptr() as u64 == first => Ok(Place::Argument(k)),
                Some(_) => {
                    Err(Error::internal(format!("the output `{}` is not the argument it overwrites", output.name)))
                }
                None => Ok(Place::Block { address: first as usize, elem, shape }),
            }
        };
        entry.outputs.iter().map(place).collect()
    }
}

fn array(block: Option<Bytes>, elem: Scalar, shape: Vec<usize>) -> Result<Tensor> {
    let block: Bytes = block.ok_or_else(|| Error::internal("an output has no block of its own"))?;
    match Tensor::count(&shape) {
        Some(count) if count * elem.bytes() <= block.len() => Ok(Tensor::from_bytes(elem, shape, block)),
        Some(_) => Err(Error::internal(format!("an output of shape {shape:?} is larger than its block"))),
        None => Err(Error::failed(format!("not enough memory for an array of shape {shape:?}"))),
    }
}
