//! Splits the outputs of a function into dags.
//!
//! Memory goes through steps, each of which writes to the state that the one before it left. A step becomes one
//! `Store` for each write that is not repeated by a loop.

use super::expr::Ref;
use super::inexpressible;
use super::translate::{Env, Translator, bare, with};
use crate::front::dag::MEMORY;
use crate::front::result_name;
use crate::ir::typing::Known;
use crate::ir::{Dag, Extent, Function, Id, Node, Op, Output, Prim, Scalar, Type};
use crate::source::Result;

#[derive(Clone)]
pub(super) struct Root {
    /// The address and the value of a `Store`, or a result alone.
    pub operands: Vec<Ref>,
    /// For a store, the step that it is part of, from 1. For a result, the first state in which it can be computed.
    pub step: usize,
    /// The outermost generator of a store. Stores that share it take turns in the function, but not in the text.
    pub outermost: Option<Ref>,
}

impl Root {
    pub fn address(&self) -> Option<Ref> {
        (self.operands.len() == 2).then(|| self.operands[0])
    }
}

/// The array that memory is at the start, unless that is no input, and after each step up to `last`.
pub(super) fn states(function: &Function, last: Option<Id>) -> Vec<Option<Id>> {
    let dag: &Dag = &function.dag;
    let is_input = |id: &Id| matches!(dag[*id].op, Op::Param(_, ty) if ty.rank() > 0);
    let before = |&state: &Id| matches!(dag[state].op, Op::Scatter | Op::Update).then(|| bare(dag, dag[state].args[0]));
    let steps: Vec<Id> =
        std::iter::successors(last.map(|last| bare(dag, last)), before).filter(|id| !is_input(id)).collect();
    [(0..dag.len()).map(Id::from).find(is_input)].into_iter().chain(steps.into_iter().rev().map(Some)).collect()
}

/// The dags in the order of the function: each result follows the last step that it or an earlier result reads.
pub(super) fn roots(translator: &mut Translator, states: &[Option<Id>]) -> Result<Vec<Root>> {
    let function: &Function = translator.function;
    let (memory, results): (Vec<&Output>, Vec<&Output>) = function.outputs.iter().partition(|out| out.name == MEMORY);
    if memory.iter().any(|output| function.dag.ty(output.term) != Type::Array(Scalar::F64, 1)) {
        return Err(inexpressible(format_args!("an output `{MEMORY}` that is no vector of f64")));
    }
    let mut splitter: Splitter = Splitter { translator, roots: Vec::new(), step: 0 };
    for &state in states[1..].iter().flatten() {
        splitter.step(state)?;
    }
    splitter.step = 0;
    for (position, output) in results.iter().enumerate() {
        if output.name != result_name(position, results.len())
            || function.dag.ty(output.term).elem() != Some(Scalar::F64)
        {
            return Err(inexpressible(format_args!("the name or the type of the output `{}`", output.name)));
        }
        splitter.result(output.term)?;
    }
    let Splitter { translator: Translator { exprs, .. }, mut roots, .. } = splitter;
    if !memory.is_empty() && roots.iter().all(|root| root.address().is_none() && exprs.reads(&root.operands).is_none())
    {
        // A store that never runs keeps memory among the outputs.
        let zero: Ref = exprs.int(0);
        roots.push(Root { operands: vec![exprs.generator(zero), zero], step: 1, outermost: None });
    }
    roots.sort_by_key(|root| root.step);
    if roots.is_empty() { Err(inexpressible("a program without outputs")) } else { Ok(roots) }
}

struct Splitter<'t, 'a> {
    translator: &'t mut Translator<'a>,
    roots: Vec<Root>,
    step: usize,
}

/// The loops around a write.
#[derive(Clone, Default)]
struct Loops {
    env: Env,
    generators: Vec<Ref>,
}

impl Splitter<'_, '_> {
    fn result(&mut self, term: Id) -> Result<()> {
        let axes: Vec<Ref> = self.translator.axes(term, &Env::new())?;
        let value: Ref = self.translator.element(term, &axes, &Env::new())?;
        let operands: Vec<Ref> = vec![self.translator.exprs.mentioning(value, &axes)];
        self.step = self.step.max(self.translator.exprs.reads(&operands).map_or(0, |[_, last]| last));
        self.roots.push(Root { operands, step: self.step, outermost: None });
        Ok(())
    }

    fn step(&mut self, state: Id) -> Result<()> {
        self.step += 1;
        let dag: &Dag = &self.translator.function.dag;
        match dag[state].op {
            Op::Scatter => self.writes(dag[state].args[1]),
            Op::Update => self.overlay(dag[state].args[1]),
            _ => self.overlay(state),
        }
    }

    /// Stores each element that a vector defines at its own position.
    fn overlay(&mut self, vector: Id) -> Result<()> {
        let function: &Function = self.translator.function;
        let mut pending: Vec<Id> = vec![vector];
        while let Some(part) = pending.pop().map(|part| bare(&function.dag, part)) {
            let Node { op, args, .. } = &function.dag[part];
            let count: usize = match op {
                Op::Join => {
                    self.translator.budget.spend(2)?;
                    pending.extend(args);
                    continue;
                }
                Op::Build => {
                    let (generator, address) = self.translator.generator(args[0], &Env::new())?;
                    let value: Ref = self.translator.computed(part, address)?;
                    self.store(address, value, &[generator])?;
                    continue;
                }
                Op::Stack => args.len(),
                Op::Table(position, _) => function.tables[*position as usize].len(),
                op => return Err(inexpressible(format_args!("memory that comes from `{}`", op.name()))),
            };
            for position in 0..count as i64 {
                let address: Ref = self.translator.exprs.int(position);
                let value: Ref = self.translator.computed(part, address)?;
                self.store(address, value, &[])?;
            }
        }
        Ok(())
    }

    fn writes(&mut self, writes: Id) -> Result<()> {
        let dag: &Dag = &self.translator.function.dag;
        let mut pending: Vec<(Id, Loops)> = vec![(writes, Loops::default())];
        while let Some((writes, mut loops)) = pending.pop() {
            self.translator.budget.spend(1)?;
            let Node { op, args, .. } = &dag[writes];
            match op {
                Op::Then => pending.extend(args.iter().rev().map(|&part| (part, loops.clone()))),
                Op::Each => {
                    let (generator, value) = self.translator.generator(args[0], &loops.env)?;
                    loops.env = with(&loops.env, args[0], value);
                    loops.generators.push(generator);
                    pending.push((args[1], loops));
                }
                Op::Put | Op::Paste => self.paste(args[0], args[1], loops)?,
                op => return Err(inexpressible(format_args!("`{}`", op.name()))),
            }
        }
        Ok(())
    }

    /// Stores values at places of the same shape. A vector that is written out gets a store for each item.
    fn paste(&mut self, values: Id, places: Id, mut loops: Loops) -> Result<()> {
        let dag: &Dag = &self.translator.function.dag;
        let written_out = |array: Id| matches!(dag[bare(dag, array)].op, Op::Stack | Op::Table(..));
        let positions: Vec<Vec<Ref>> = match dag.shape(values).as_deref() {
            Some(&[Extent::Fixed(count)]) if written_out(values) || written_out(places) => {
                (0..count).map(|position| vec![self.translator.exprs.int(position)]).collect()
            }
            _ => {
                let axes: Vec<Ref> = self.translator.axes(values, &loops.env)?;
                loops.generators.extend(&axes);
                vec![axes]
            }
        };
        for at in positions {
            let address: Ref = self.translator.element(places, &at, &loops.env)?;
            let value: Ref = self.translator.element(values, &at, &loops.env)?;
            self.store(address, value, &loops.generators)?;
        }
        Ok(())
    }

    /// Adds a store whose generators run in this order, so that the same write is the last to each cell.
    fn store(&mut self, mut address: Ref, value: Ref, generators: &[Ref]) -> Result<()> {
        let Translator { exprs, budget, .. } = &mut *self.translator;
        budget.spend(1)?;
        for (at, &generator) in generators.iter().enumerate().rev() {
            if !exprs.mentions(&[address, value], &generators[at..]) {
                let zero: Ref = exprs.int(0);
                let nothing: Ref = exprs.prim(Prim::Mul, &[zero, generator]);
                address = exprs.prim(Prim::Add, &[nothing, address]);
            }
        }
        self.roots.push(Root {
            operands: vec![address, value],
            step: self.step,
            outermost: generators.first().copied(),
        });
        Ok(())
    }
}
