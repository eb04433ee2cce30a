//! Turns scalar terms, and elements of array terms, into expressions.
//!
//! The notation has no arrays but memory, so an element of any other array is replaced by what computes it. Each loop
//! gets a generator of its own, which no other scope can capture.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::expr::{Exprs, Kind, Ref};
use super::{Budget, inexpressible};
use crate::front::dag::ARITHMETIC;
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Extent, Function, Id, Node, Op, Prim, Scalar, Tensor};
use crate::source::{Error, Result};

/// How many steps of work each term or table element may cause, and how many any program may.
const STEPS_PER_TERM: usize = 16;
const BASE_STEPS: usize = 500_000;

/// What stands for each index.
pub(super) type Env = SmallVec<[(Id, Ref); 4]>;

/// One element of a term.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Task {
    term: Id,
    at: SmallVec<[Ref; 2]>,
    env: Env,
}

/// Why a task is not done.
enum Wait {
    For(Vec<Task>),
    Forever(Error),
}

impl From<Error> for Wait {
    fn from(error: Error) -> Wait {
        Wait::Forever(error)
    }
}

type Attempt<T> = std::result::Result<T, Wait>;

pub(super) struct Translator<'a> {
    pub function: &'a Function,
    pub exprs: Exprs,
    pub budget: Budget,
    /// After how many steps memory is each of these arrays.
    states: FxHashMap<Id, usize>,
    /// The conversions to `i64` that are checked to lose nothing.
    lossless: FxHashSet<Id>,
    done: FxHashMap<Task, Ref>,
    /// The generator of each reduction and the value of its index.
    loops: FxHashMap<Task, (Ref, Ref)>,
}

/// The term without the checks and the stated shapes around it.
pub(super) fn bare(dag: &Dag, mut term: Id) -> Id {
    loop {
        match dag[term].op {
            Op::Checked | Op::Shaped => term = dag[term].args[0],
            Op::Require => term = dag[term].args[1],
            _ => return term,
        }
    }
}

impl<'a> Translator<'a> {
    pub fn new(function: &'a Function, states: &[Option<Id>]) -> Translator<'a> {
        let dag: &Dag = &function.dag;
        let size: usize = dag.len() + function.tables.iter().map(|table| table.len()).sum::<usize>();
        let compared = dag.reachable(function.roots()).into_iter().filter(|&id| dag[id].op == Op::Prim(Prim::Eq));
        let converted = compared.flat_map(|id| &dag[id].args).filter(|&&arg| matches!(dag[arg].op, Op::Convert(_)));
        Translator {
            function,
            exprs: Exprs::default(),
            budget: Budget(BASE_STEPS + STEPS_PER_TERM * size),
            states: states.iter().enumerate().filter_map(|(steps, &state)| Some((state?, steps))).collect(),
            lossless: converted.map(|&back| bare(dag, dag[back].args[0])).collect(),
            done: FxHashMap::default(),
            loops: FxHashMap::default(),
        }
    }

    /// The element of `term` at these positions, of which a scalar has none.
    pub fn element(&mut self, term: Id, at: &[Ref], env: &Env) -> Result<Ref> {
        self.settle(|this| this.need(term, at, env))
    }

    /// The element of an array as its own term computes it, even if memory comes to hold that array.
    pub fn computed(&mut self, array: Id, at: Ref) -> Result<Ref> {
        let task: Task = self.task(array, &[at], &Env::new());
        self.settle(|this| this.compute(&task))
    }

    /// A new generator for `index`, and the index in terms of it.
    pub fn generator(&mut self, index: Id, env: &Env) -> Result<(Ref, Ref)> {
        self.settle(|this| this.try_generator(index, env))
    }

    /// A new generator for each axis of an array.
    pub fn axes(&mut self, array: Id, env: &Env) -> Result<Vec<Ref>> {
        let shape = self.function.dag.shape(array).ok_or_else(|| inexpressible("an array of unknown shape"))?;
        let axis = |extent: Extent| {
            let bound: Ref = match extent {
                Extent::Fixed(extent) => self.exprs.int(extent),
                Extent::Term(term) => self.element(term, &[], env)?,
            };
            Ok(self.exprs.generator(bound))
        };
        shape.into_iter().map(axis).collect()
    }

    /// Does all that `goal` waits for, until it succeeds.
    fn settle<T>(&mut self, goal: impl Fn(&mut Self) -> Attempt<T>) -> Result<T> {
        let mut pending: Vec<Task> = Vec::new();
        loop {
            let wait: Wait = match pending.pop() {
                None => match goal(self) {
                    Ok(result) => return Ok(result),
                    Err(wait) => wait,
                },
                Some(task) if self.done.contains_key(&task) => continue,
                Some(task) => match self.step(&task) {
                    Ok(expr) => {
                        self.done.insert(task, expr);
                        continue;
                    }
                    Err(wait) => {
                        pending.push(task);
                        wait
                    }
                },
            };
            match wait {
                Wait::For(tasks) => {
                    self.budget.spend(tasks.len())?;
                    pending.extend(tasks.into_iter().rev());
                }
                Wait::Forever(error) => return Err(error),
            }
        }
    }

    fn task(&self, term: Id, at: &[Ref], env: &Env) -> Task {
        let free: &[Id] = self.function.dag.free(term);
        let latest = |&index: &Id| env.iter().rfind(|(bound, _)| *bound == index).copied();
        Task { term, at: at.into(), env: free.iter().filter_map(latest).collect() }
    }

    fn need_all(&self, terms: &[Id], at: &[Ref], env: &Env) -> Attempt<Vec<Ref>> {
        let tasks: Vec<Task> = terms.iter().map(|&term| self.task(term, at, env)).collect();
        tasks.iter().map(|task| self.done.get(task).copied()).collect::<Option<_>>().ok_or(Wait::For(tasks))
    }

    fn need(&self, term: Id, at: &[Ref], env: &Env) -> Attempt<Ref> {
        Ok(self.need_all(&[term], at, env)?[0])
    }

    fn step(&mut self, task: &Task) -> Attempt<Ref> {
        match self.states.get(&task.term) {
            Some(&state) => Ok(self.exprs.add(Kind::Load(state), &task.at)),
            None => self.compute(task),
        }
    }

    fn compute(&mut self, task @ Task { term, at, env }: &Task) -> Attempt<Ref> {
        let dag: &Dag = &self.function.dag;
        let Node { op, args, .. } = &dag[*term];
        if !matches!(dag.ty(*term).elem(), Some(Scalar::F64 | Scalar::I64)) {
            return Err(inexpressible(format_args!("a value of type {}", dag.ty(*term))).into());
        }
        Ok(match *op {
            Op::Const(value) => self.exprs.number(value),
            Op::Param(position, _) if at.is_empty() => self.exprs.add(Kind::Input(position), &[]),
            Op::Index(_) => env.iter().find(|(index, _)| index == term).expect("every index is bound").1,
            Op::Checked | Op::Shaped => self.need(args[0], at, env)?,
            Op::Require => self.need(args[1], at, env)?,
            Op::Prim(prim) => {
                let operands: Vec<Ref> = self.need_all(args, &[], env)?;
                if dag.ty(*term).elem() == Some(Scalar::F64) {
                    self.on_reals(prim, &operands)?
                } else {
                    self.on_ints(prim, &operands)?
                }
            }
            Op::Convert(to) => {
                let operand: Ref = self.need(args[0], &[], env)?;
                match to {
                    _ if dag.ty(args[0]) == dag.ty(*term) => operand,
                    Scalar::F64 => self.as_real(operand),
                    _ if self.lossless.contains(term) => self.as_int(operand),
                    _ => return Err(inexpressible("the truncation of a number to an integer").into()),
                }
            }
            Op::Extent(axis) => match dag.shape(args[0]).map(|shape| shape[axis as usize]) {
                Some(Extent::Fixed(extent)) => self.exprs.int(extent),
                Some(Extent::Term(extent)) if extent != *term => {
                    let (extent, zero) = (self.need(extent, &[], env)?, self.exprs.int(0));
                    self.exprs.on_ints(Prim::Max, extent, zero)
                }
                _ => return Err(inexpressible("the size of memory").into()),
            },
            Op::Get => {
                let position: Ref = self.need(args[1], &[], env)?;
                self.need(args[0], &[&[position], &at[..]].concat(), env)?
            }
            Op::Build => self.need(args[1], &at[1..], &with(env, args[0], at[0]))?,
            Op::Stack => match self.exprs.whole(at[0]).and_then(|k| args.get(usize::try_from(k).ok()?)) {
                Some(&item) => self.need(item, &at[1..], env)?,
                None => {
                    let items: Vec<Ref> = self.need_all(args, &at[1..], env)?;
                    self.exprs.select(at[0], &items)
                }
            },
            Op::Table(position, _) => self.look_up(&self.function.tables[position as usize], at)?,
            Op::Reduce(prim) => self.reduce(task, prim)?,
            Op::Fold(prim) if dag.constant(args[0]).is_some_and(|init| prim.identity(init.ty) == Some(init)) => {
                self.reduce(task, prim)?
            }
            Op::Fold(prim @ (Prim::Min | Prim::Max)) => {
                let operands: [Ref; 2] = [self.need(args[0], &[], env)?, self.reduce(task, prim)?];
                self.exprs.prim(prim, &operands)
            }
            Op::Fold(_) => return Err(inexpressible("a `fold` that does not start from an identity").into()),
            Op::Scatter | Op::Update | Op::Param(..) => return Err(inexpressible("a second version of memory").into()),
            op => return Err(inexpressible(format_args!("`{}`", op.name())).into()),
        })
    }

    fn on_reals(&mut self, prim: Prim, args: &[Ref]) -> Result<Ref> {
        if !matches!(prim, Prim::Fma | Prim::Fms | Prim::Fnma) {
            let known: bool = ARITHMETIC.iter().any(|&(_, other)| other == prim);
            return known
                .then(|| self.exprs.prim(prim, args))
                .ok_or_else(|| inexpressible(format_args!("`{}`", prim.name())));
        }
        let product: Ref = self.exprs.prim(Prim::Mul, &args[..2]);
        Ok(match prim {
            Prim::Fma => self.exprs.prim(Prim::Add, &[product, args[2]]),
            Prim::Fms => self.exprs.prim(Prim::Sub, &[product, args[2]]),
            _ => self.exprs.prim(Prim::Sub, &[args[2], product]),
        })
    }

    fn on_ints(&mut self, prim: Prim, args: &[Ref]) -> Result<Ref> {
        let exprs: &mut Exprs = &mut self.exprs;
        let (prim, a, b): (Prim, Ref, Ref) = match (prim, exprs.whole(args[args.len() - 1])) {
            (Prim::Abs, _) => return Ok(exprs.prim(prim, args)),
            (Prim::Add | Prim::Sub | Prim::Mul | Prim::Min | Prim::Max, _) => (prim, args[0], args[1]),
            (Prim::Neg, _) => (Prim::Sub, exprs.int(0), args[0]),
            (Prim::Shl, Some(count)) => (Prim::Mul, args[0], exprs.int(1i64.wrapping_shl(count as u32))),
            _ => return Err(inexpressible(format_args!("`{}` on integers", prim.name()))),
        };
        Ok(exprs.on_ints(prim, a, b))
    }

    /// An integer as a value. Adding zero undoes the sign that a product in binary64 may give to zero.
    fn as_real(&mut self, int: Ref) -> Ref {
        let leaves =
            |&expr: &Ref| matches!(self.exprs.all[expr].kind, Kind::Number(_) | Kind::Input(_) | Kind::Iota(_));
        let sum: bool = matches!(self.exprs.all[int].kind, Kind::Prim(Prim::Add | Prim::Sub));
        if leaves(&int) || (sum && self.exprs.all[int].args.iter().all(leaves)) {
            return int;
        }
        let zero: Ref = self.exprs.int(0);
        self.exprs.prim(Prim::Add, &[int, zero])
    }

    /// A whole value as an address or a bound. Dividing by one keeps the inputs in it from becoming integers.
    fn as_int(&mut self, real: Ref) -> Ref {
        if !matches!(self.exprs.all[real].kind, Kind::Input(_) | Kind::Prim(Prim::Add | Prim::Sub | Prim::Mul)) {
            return real;
        }
        let one: Ref = self.exprs.int(1);
        self.exprs.prim(Prim::Div, &[real, one])
    }

    fn look_up(&mut self, table: &Tensor, at: &[Ref]) -> Result<Ref> {
        let mut position: Ref = self.exprs.int(0);
        for (&index, &extent) in at.iter().zip(table.shape()) {
            let extent: Ref = self.exprs.int(extent as i64);
            let row: Ref = self.exprs.on_ints(Prim::Mul, position, extent);
            position = self.exprs.on_ints(Prim::Add, row, index);
        }
        if let Some(known) = self.exprs.whole(position).filter(|known| (0..table.len() as i64).contains(known)) {
            return Ok(self.exprs.number(table.get(known as usize)));
        }
        self.budget.spend(table.len())?;
        let items: Vec<Ref> = table.values().map(|value: Const| self.exprs.number(value)).collect();
        Ok(self.exprs.select(position, &items))
    }

    fn reduce(&mut self, task: &Task, prim: Prim) -> Attempt<Ref> {
        let dag: &Dag = &self.function.dag;
        let node: &Node = &dag[task.term];
        if dag.ty(task.term).elem() == Some(Scalar::I64) && !matches!(prim, Prim::Add | Prim::Mul) {
            return Err(inexpressible(format_args!("a reduction of integers by `{}`", prim.name())).into());
        }
        let index: Id = node.bound().expect("a reduction binds an index");
        if !self.loops.contains_key(task) {
            let fresh: (Ref, Ref) = self.try_generator(index, &task.env)?;
            self.loops.insert(task.clone(), fresh);
        }
        let (generator, value) = self.loops[task];
        let body: Ref = self.need(node.args[node.args.len() - 1], &[], &with(&task.env, index, value))?;
        let body: Ref = self.exprs.mentioning(body, &[generator]);
        Ok(self.exprs.add(Kind::Reduce(prim), &[body]))
    }

    fn try_generator(&mut self, index: Id, env: &Env) -> Attempt<(Ref, Ref)> {
        let range: Vec<Ref> = self.need_all(&self.function.dag[index].range(), &[], env)?;
        let (exprs, [lo, hi, step]) = (&mut self.exprs, [0, 1, 2].map(|k| range[k]));
        let length: Ref = exprs.on_ints(Prim::Sub, hi, lo);
        let trips: Ref = match (exprs.whole(length), exprs.whole(step)) {
            (_, Some(1)) => length,
            (Some(length), Some(step)) => exprs.int(crate::ir::typing::trips(0, length, step) as i64),
            _ => return Err(inexpressible("a loop that takes steps over a range of unknown length").into()),
        };
        let generator: Ref = exprs.generator(trips);
        let offset: Ref = exprs.on_ints(Prim::Mul, step, generator);
        Ok((generator, exprs.on_ints(Prim::Add, lo, offset)))
    }
}

/// `env`, with `value` for `index`.
pub(super) fn with(env: &Env, index: Id, value: Ref) -> Env {
    env.iter().copied().chain([(index, value)]).collect()
}
