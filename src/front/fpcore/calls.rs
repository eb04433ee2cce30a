//! Calls between cores, and the functions that those which are not inlined become.
//!
//! FPCore states no result types. A function is lowered without the branches whose calls have no type yet, and again
//! whenever the type of a function that it calls becomes known or wider.

use rustc_hash::{FxHashMap, FxHashSet};

use super::expr::{Lowered, Lowering, Scope, Stop, Value};
use super::file::{Argument, Core, File};
use super::plan;
use crate::front::stem;
use crate::ir::guard::Guard;
use crate::ir::{Dim, Function, Id, Op, Output, Param, Program, Scalar, Sites, Type};
use crate::source::sexp::Sexp;
use crate::source::{Result, Span};

/// What the entry of a program computes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    Body,
    Precondition,
    /// An output for each value in `:example`, under the name that it is given for.
    Example,
}

/// A core as a function of arguments of certain types.
struct Instance {
    core: usize,
    params: Vec<Param>,
    result: Option<Type>,
    callers: FxHashSet<usize>,
    function: Function,
    queued: bool,
}

/// What the functions of one program share.
pub(super) struct Linker {
    inlined: FxHashSet<usize>,
    instances: Vec<Instance>,
    positions: FxHashMap<(usize, Vec<Type>), usize>,
    /// The instances to lower, the last first.
    queue: Vec<usize>,
    current: usize,
    /// How many expressions were lowered.
    pub steps: usize,
}

pub(super) fn lower(file: &File, position: usize, goal: Goal) -> Result<Program> {
    let core: &Core = file.core(position)?;
    let roots: Vec<&Sexp> = match goal {
        Goal::Body => vec![core.body],
        Goal::Precondition => core.properties.all(":pre").collect(),
        Goal::Example => core.properties.all(":example").collect(),
    };
    let inlined: FxHashSet<usize> = plan::inlined(file, &roots);
    let mut linker: Linker = Linker {
        inlined,
        instances: Vec::new(),
        positions: FxHashMap::default(),
        queue: Vec::new(),
        current: 0,
        steps: 0,
    };
    linker.add(position, core.args.iter().map(|arg| arg.param.clone()).collect());
    let mut sites: Sites = Sites::default();
    loop {
        while let Some(next) = linker.queue.pop() {
            linker.lower(file, next, if next == 0 { goal } else { Goal::Body }, &mut sites)?;
        }
        // No branch of what is left ends without a call, so the context is all that hints at its type.
        let Some(stuck) = linker.instances.iter().rposition(|instance| instance.result.is_none()) else { break };
        linker.settle(stuck, Type::Scalar(file.core(linker.instances[stuck].core)?.precision));
        linker.enqueue(stuck);
    }
    Ok(Program {
        functions: linker.instances.into_iter().map(|instance| instance.function).collect(),
        sites,
        notes: Vec::new(),
    })
}

impl Linker {
    fn add(&mut self, core: usize, params: Vec<Param>) -> usize {
        let (callers, function) = Default::default();
        self.instances.push(Instance { core, params, result: None, callers, function, queued: false });
        self.enqueue(self.instances.len() - 1);
        self.instances.len() - 1
    }

    fn enqueue(&mut self, position: usize) {
        if !std::mem::replace(&mut self.instances[position].queued, true) {
            self.queue.push(position);
        }
    }

    fn settle(&mut self, position: usize, result: Type) {
        if self.instances[position].result.replace(result) != Some(result) {
            self.instances[position].callers.clone().into_iter().for_each(|caller| self.enqueue(caller));
        }
    }

    /// The position of the function to call, and its result type if that is known yet.
    fn callee(&mut self, core: usize, params: Vec<Param>) -> (usize, Option<Type>) {
        let key: (usize, Vec<Type>) = (core, params.iter().map(Param::ty).collect());
        let position: usize = self.positions.get(&key).copied().unwrap_or_else(|| self.add(core, params));
        self.positions.insert(key, position);
        self.instances[position].callers.insert(self.current);
        (position, self.instances[position].result)
    }

    fn lower(&mut self, file: &File, position: usize, goal: Goal, sites: &mut Sites) -> Result<()> {
        self.current = position;
        let instance: &mut Instance = &mut self.instances[position];
        instance.queued = false;
        let (core, known): (&Core, Option<Type>) = (file.core(instance.core)?, instance.result);
        let name: &str = file.identifier(instance.core).or(file.label(instance.core)).unwrap_or(stem(file.source));
        let mut function: Function = Function::new(name);
        let args: Vec<Value> = instance.params.iter().map(|param| function.declare(param.clone()).into()).collect();
        let guard: Guard = Guard::new(file.source, function, Some(sites));
        let (scope, inlined) = Default::default();
        let mut lowering: Lowering = Lowering { file, linker: self, guard, scope, precision: core.precision, inlined };
        match lowering.outputs(core, &args, goal, known) {
            Ok(outputs) => {
                let function: Function = Function { outputs, ..lowering.guard.function };
                self.settle(position, function.result_type());
                self.instances[position].function = function;
                Ok(())
            }
            Err(Stop::Untyped) => Ok(()),
            Err(Stop::Error(error)) => Err(error),
        }
    }
}

impl<'a> Lowering<'a, '_> {
    /// `known` is the type that callers already take the body to have.
    fn outputs(&mut self, core: &Core<'a>, args: &[Value], goal: Goal, known: Option<Type>) -> Lowered<Vec<Output>> {
        self.bind_arguments(core, args);
        let output = |name: &str, value: Value| Output { name: name.to_owned(), term: value.term, into: None };
        match goal {
            Goal::Body => {
                let value: Value = self.expr(core.body)?;
                self.guard.span = core.body.span;
                let ty: Type = self.common_type(self.ty(value), known.unwrap_or(self.ty(value)))?;
                Ok(vec![output("result", self.widen(value, ty)?)])
            }
            Goal::Precondition => Ok(vec![output("result", self.connect(true, core.properties.all(":pre"))?)]),
            Goal::Example => {
                let pairs = core.properties.all(":example").filter_map(Sexp::list).flatten().filter_map(Sexp::call);
                let example = |(name, forms): (&str, &'a [Sexp])| Some(output(name, self.expr(forms.first()?).ok()?));
                Ok(pairs.filter_map(example).collect())
            }
        }
    }

    fn bind_arguments(&mut self, core: &Core<'a>, values: &[Value]) {
        for (arg, &value) in core.args.iter().zip(values).rev() {
            self.scope.bind(arg.name, value);
            for (axis, size) in arg.sizes.iter().enumerate().rev() {
                if let Some(size) = size {
                    let extent: Id = self.guard.dag().extent(value.term, axis);
                    let extent: Value = self.count(extent);
                    self.scope.bind(size, extent);
                }
            }
        }
    }

    pub fn call(&mut self, span: Span, position: usize, operands: &'a [Sexp]) -> Lowered<Value> {
        let core: &Core = self.file.core(position)?;
        self.check_count(
            self.file.identifier(position).unwrap_or_default(),
            operands,
            core.args.len()..=core.args.len(),
        )?;
        let mut values: Vec<Value> = Vec::new();
        let mut params: Vec<Param> = Vec::new();
        for (arg, operand) in core.args.iter().zip(operands) {
            let (value, param) = self.argument(arg, operand)?;
            values.push(value);
            params.push(param);
        }
        let mut terms: Vec<Id> = values.iter().map(|value| value.term).collect();
        self.guard.span = span;
        self.guard.arguments(&mut terms, &params)?;
        if !self.linker.inlined.contains(&position) {
            let (callee, result) = self.linker.callee(position, params);
            return Ok(self.guard.plain(Op::Call(callee as u32, result.ok_or(Stop::Untyped)?), &terms, "")?.into());
        }
        values.iter_mut().zip(terms).for_each(|(value, term)| value.term = term);
        let key: (usize, Vec<Value>) = (position, values);
        if let Some(&value) = self.inlined.get(&key) {
            return Ok(value);
        }
        let outer: Scope = std::mem::take(&mut self.scope);
        let value: Lowered<Value> = self.in_precision(core.precision, |this| {
            this.bind_arguments(core, &key.1);
            this.expr(core.body)
        });
        self.scope = outer;
        value.inspect(|&value| _ = self.inlined.insert(key, value))
    }

    /// An operand rounded to its argument's precision. An argument that states no sizes takes a value of any rank.
    fn argument(&mut self, arg: &Argument, operand: &'a Sexp) -> Lowered<(Value, Param)> {
        let value: Value = self.expr(operand)?;
        let (rank, stated): (usize, usize) = (self.ty(value).rank(), arg.sizes.len());
        self.guard.span = operand.span;
        if stated > 0 && rank != stated {
            return Err(self.guard.error(format!("wrong shape: `{}` has rank {stated}, not {rank}", arg.name)).into());
        }
        let elem: Scalar = if self.elem(value) == Scalar::Bool { Scalar::Bool } else { arg.param.elem };
        let dims: Vec<Dim> = if stated > 0 { arg.param.dims.clone() } else { vec![Dim::Any; rank] };
        Ok((self.round(value, elem)?, Param { name: arg.name.to_owned(), elem, dims }))
    }
}
