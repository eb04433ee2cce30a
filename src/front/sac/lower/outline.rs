//! Functions that stay calls: those marked `noinline`, and those that recurse at run time.
//!
//! Each becomes one core function for every combination of types and ranks that it is called with.

use std::collections::VecDeque;

use super::pattern::{Binding, Fit};
use super::require::Requirement;
use super::value::{Ids, LIST_LIMIT, Value, Values};
use super::{Frame, Lowering, OPTIONAL_STEPS};
use crate::front::result_name;
use crate::front::sac::syntax::ast::{Axis, Base, Definition, Pattern};
use crate::ir::typing::Known;
use crate::ir::{Dim, Extent, Function, Id, Op, Output, Param, Scalar, Site, Type, output};
use crate::source::{Error, Result};

/// The deepest recursion that is inlined on the chance that it ends.
const INLINE_LIMIT: usize = 64;
/// The most guesses at the ranks that a recursive function's types leave open.
const GUESS_LIMIT: usize = 12;

/// How a value is passed.
#[derive(Clone, PartialEq)]
enum Form {
    Tensor(Scalar, usize),
    /// As so many scalars.
    List(Scalar, usize),
    Record(usize, Vec<Form>),
}

pub(super) struct Instance<'a> {
    definition: &'a Definition,
    params: Vec<Form>,
    /// A guess until the function is finished.
    results: Vec<Form>,
    /// A call rests on that guess.
    guess_is_used: bool,
    pub function: Option<Function>,
}

impl Form {
    fn of(value: &Value) -> Form {
        match value {
            Value::Record(record) => Form::Record(record.ty, record.fields.iter().map(Form::of).collect()),
            leaf => Form::Tensor(leaf.elem(), leaf.rank()),
        }
    }

    fn leaves(&self) -> Vec<&Form> {
        match self {
            Form::Record(_, fields) => fields.iter().flat_map(Form::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    /// The element type and the rank of each term.
    fn tensors(&self) -> Vec<(Scalar, usize)> {
        match *self {
            Form::Tensor(elem, rank) => vec![(elem, rank)],
            Form::List(elem, length) => vec![(elem, 0); length],
            Form::Record(_, ref fields) => fields.iter().flat_map(Form::tensors).collect(),
        }
    }
}

fn total_length(values: &[Value]) -> usize {
    values.iter().filter_map(Value::items).map(<[_]>::len).sum()
}

impl<'a> Lowering<'a> {
    pub(super) fn stays_a_call(&mut self, definition: &'a Definition, arguments: &[Value]) -> bool {
        if definition.noinline || self.instance_for(definition, arguments).is_some() {
            return true;
        }
        let same_types = |a: &Value, b: &Value| a.base() == b.base() && a.rank() == b.rank();
        let repeats = |frame: &&Frame| {
            std::ptr::eq(frame.definition, definition)
                && frame.arguments.iter().zip(arguments).all(|(a, b)| same_types(a, b))
        };
        let active: Vec<&Frame> = self.frames.iter().filter(repeats).collect();
        let (Some(first), Some(last)) = (active.first(), active.last()) else { return false };
        // A call that no run-time test guards, or one on shorter lists, belongs to a recursion that constants end.
        let may_end: bool = last.scopes == self.scopes.len() || total_length(arguments) < total_length(&last.arguments);
        !may_end || active.len() >= INLINE_LIMIT || self.shared.steps - first.steps > OPTIONAL_STEPS
    }

    /// A short vector is passed as scalars if its type fixes its length or, when `eager`, if it could be an index.
    fn param_forms(&mut self, definition: &Definition, arguments: &[Value], eager: bool) -> Vec<Form> {
        let form = |((_, pattern), value): (&(_, Pattern), &Value)| {
            let extents: Ids = self.extents(value);
            let length: Option<usize> = match pattern.axes[..] {
                [Axis::Fixed(length)] => Some(length as usize).filter(|&length| length <= LIST_LIMIT),
                _ => self.fixed_length(&extents, LIST_LIMIT).filter(|_| eager && value.elem().is_int()),
            };
            match (length, value.base()) {
                (Some(length), Base::Scalar(elem)) => Form::List(elem, length),
                _ => Form::of(value),
            }
        };
        definition.params.iter().zip(arguments).map(form).collect()
    }

    pub(super) fn instance_for(&mut self, definition: &Definition, arguments: &[Value]) -> Option<usize> {
        let is_own = |instance: &Instance| std::ptr::eq(instance.definition, definition);
        if !self.shared.instances.iter().any(is_own) {
            return None;
        }
        [true, false].into_iter().find_map(|eager| {
            let params: Vec<Form> = self.param_forms(definition, arguments, eager);
            self.shared.instances.iter().position(|instance| is_own(instance) && instance.params == params)
        })
    }

    pub(super) fn real_call(
        &mut self,
        definition: &'a Definition,
        arguments: &[Value],
        mut fit: Fit,
    ) -> Result<Values> {
        self.require_arguments(definition, arguments, &mut fit)?;
        let position: usize = match self.instance_for(definition, arguments) {
            Some(position) => position,
            None => self.instantiate(definition, arguments, &fit)?,
        };
        let instance: &mut Instance = &mut self.shared.instances[position];
        instance.guess_is_used = true;
        let (params, results) = (instance.params.clone(), instance.results.clone());
        let mut operands: Vec<Id> = Vec::new();
        for (form, leaf) in params.iter().flat_map(Form::leaves).zip(arguments.iter().flat_map(Value::leaves)) {
            match *form {
                Form::List(_, length) => operands.extend(self.first_items(leaf, length).iter().map(|item| item.term)),
                _ => operands.push(self.term(leaf)),
            }
        }
        let mut types: Vec<Type> =
            results.iter().flat_map(Form::tensors).map(|(elem, rank)| Type::of_rank(elem, rank as u8)).collect();
        let prints: bool = self.shared.printers.contains(definition.name.as_str());
        if prints {
            operands.push(self.current_token()?);
            types.push(Type::Scalar(output::TOKEN));
        }
        let (ty, site): (Type, Site) = (if let [only] = types[..] { only } else { Type::tuple(&types) }, self.site(""));
        let call: Id = self.terms.add_at(Op::Call(position as u32 + 1, ty), &operands, site);
        let outputs: Vec<Id> = self.terms.unpack(call, types.len());
        if prints {
            self.token = outputs.last().copied();
        }
        let mut outputs = outputs.into_iter().enumerate();
        let result = |(form, (_, pattern)): (&Form, &(_, Pattern))| {
            let stated: Vec<Option<Id>> = self.stated(pattern, &fit).unwrap_or_default();
            self.assemble(form, &mut |lowering, _, rank| {
                let (k, term) = outputs.next().expect("the call has a field for each leaf");
                let extents: Ids =
                    (0..rank).map(|axis| lowering.result_extent((position, k), term, axis, &stated)).collect();
                lowering.leaf(term, &extents)
            })
        };
        Ok(results.iter().zip(&definition.results).map(result).collect())
    }

    /// The callee requires what its type states, and a finished one may have constant extents besides.
    fn result_extent(
        &mut self,
        (instance, output): (usize, usize),
        term: Id,
        axis: usize,
        stated: &[Option<Id>],
    ) -> Id {
        let callee: Option<&Function> = self.shared.instances[instance].function.as_ref();
        match callee.and_then(|callee| callee.dag.shape(callee.outputs[output].term)).map(|shape| shape[axis]) {
            Some(Extent::Fixed(extent)) => self.terms.number(extent),
            _ => stated.get(axis).copied().flatten().unwrap_or_else(|| self.terms.extent(term, axis)),
        }
    }

    /// A value of this form, given the value for each term's element type and rank.
    fn assemble(&mut self, form: &Form, next: &mut dyn FnMut(&mut Self, Scalar, usize) -> Value) -> Value {
        match *form {
            Form::Tensor(elem, rank) => next(self, elem, rank),
            Form::List(elem, length) => {
                Value::List(elem, (0..length).filter_map(|_| next(self, elem, 0).scalar()).collect())
            }
            Form::Record(ty, ref fields) => {
                let fields: Vec<Value> = fields.iter().map(|field| self.assemble(field, next)).collect();
                self.record(ty, fields)
            }
        }
    }

    fn form_of_type(&self, base: Base, rank: usize) -> Result<Form> {
        self.check_rank(rank)?;
        match base {
            Base::Scalar(elem) => Ok(Form::Tensor(elem, rank)),
            Base::Defined(ty) => {
                let fields = self.user.types[ty]
                    .fields
                    .iter()
                    .map(|(_, field)| self.form_of_type(field.base, rank + field.rank().0));
                Ok(Form::Record(ty, fields.collect::<Result<_>>()?))
            }
            Base::Generic(_) => Err(self.error("no parameter tells the element type of this function's result")),
        }
    }

    /// What the results may be. A rank that their types leave open is probably that of an argument.
    fn guesses(&mut self, definition: &Definition, arguments: &[Value], fit: &Fit) -> Result<VecDeque<Vec<Form>>> {
        let mut guesses: VecDeque<Vec<Form>> = VecDeque::new();
        for open in arguments.iter().map(Value::rank).chain(0..4) {
            let mut forms: Vec<Form> = Vec::new();
            for (_, pattern) in &definition.results {
                let rank: usize = self.stated(pattern, fit).map_or(open.max(pattern.rank().0), |extents| extents.len());
                let bound: Option<&Binding> = if let Base::Generic(name) = pattern.base { fit.get(name) } else { None };
                forms.push(
                    self.form_of_type(if let Some(&Binding::Base(base)) = bound { base } else { pattern.base }, rank)?,
                );
            }
            if !guesses.contains(&forms) {
                guesses.push_back(forms);
            }
        }
        Ok(guesses)
    }

    /// Makes the function for these arguments, with the lengths of their vectors only if it needs those.
    fn instantiate(&mut self, definition: &'a Definition, arguments: &[Value], fit: &Fit) -> Result<usize> {
        let guesses: VecDeque<Vec<Form>> = self.guesses(definition, arguments, fit)?;
        let [general, special] = [false, true].map(|eager| self.param_forms(definition, arguments, eager));
        match self.try_guesses(definition, &general, guesses.clone()) {
            Err(_) if special != general => self.try_guesses(definition, &special, guesses),
            outcome => outcome,
        }
    }

    fn try_guesses(
        &mut self,
        definition: &'a Definition,
        params: &[Form],
        mut guesses: VecDeque<Vec<Form>>,
    ) -> Result<usize> {
        let position: usize = self.shared.instances.len();
        let mut failure: Option<Error> = None;
        for _ in 0..GUESS_LIMIT {
            let Some(results) = guesses.pop_front() else { break };
            let params: Vec<Form> = params.to_vec();
            self.shared.instances.push(Instance { definition, params, results, guess_is_used: false, function: None });
            let mut callee: Lowering = Lowering::new(self.source, self.user, definition);
            callee.shared = std::mem::take(&mut self.shared);
            let outcome: Result<Vec<Form>> = callee.step(|callee| callee.define(position));
            self.shared = callee.shared;
            self.shared.needs_constant = false;
            let instance: &mut Instance = &mut self.shared.instances[position];
            match outcome {
                Ok(results) if results == instance.results || !instance.guess_is_used => {
                    (instance.results, instance.function) = (results, Some(callee.terms.finish()));
                    return Ok(position);
                }
                Ok(results) => guesses.push_front(results),
                Err(error) if instance.guess_is_used => failure = failure.or(Some(error)),
                Err(error) => (failure, guesses) = (Some(error), VecDeque::new()),
            }
            self.shared.instances.truncate(position);
        }
        let name: &str = &definition.name;
        Err(failure
            .unwrap_or_else(|| self.rank_error(format!("the rank that `{name}` gives depends on its recursion"))))
    }

    /// Reads an instance's definition as this function, and gives the forms of its results.
    fn define(&mut self, position: usize) -> Result<Vec<Form>> {
        let Instance { definition, ref params, .. } = self.shared.instances[position];
        let mut arguments: Values = Values::new();
        for (form, &(slot, _)) in params.clone().iter().zip(&definition.params) {
            let (name, mut count): (&str, usize) = (&definition.variables[slot], 0);
            arguments.push(self.assemble(form, &mut |lowering, elem, rank| {
                let name: String =
                    if matches!(form, Form::Tensor(..)) { name.to_owned() } else { format!("{name}.{count}") };
                count += 1;
                lowering.declare(Param { name, elem, dims: vec![Dim::Any; rank] })
            }));
        }
        if self.shared.printers.contains(definition.name.as_str()) {
            let token: Param = Param { name: "<token>".to_owned(), elem: output::TOKEN, dims: Vec::new() };
            self.token = Some(self.terms.function.declare(token));
        }
        let results: Values = self.run(definition, &arguments)?;
        let (requirements, leaves): (Vec<Requirement>, Vec<&Value>) =
            (std::mem::take(&mut self.scopes[0]), results.iter().flat_map(Value::leaves).collect());
        for (k, leaf) in leaves.iter().enumerate() {
            self.output(result_name(k, leaves.len()), leaf, &requirements);
        }
        if let Some(token) = self.token_value() {
            self.output(output::TOKEN_OUTPUT.to_owned(), &token, &[]);
        }
        Ok(results.iter().map(Form::of).collect())
    }

    pub(super) fn declare(&mut self, param: Param) -> Value {
        let term: Id = self.terms.function.declare(param);
        let extents: Ids = self.terms[term].args.iter().skip(1).copied().collect();
        self.leaf(term, &extents)
    }

    /// Reads the body of the function that is being made.
    pub(super) fn run(&mut self, definition: &'a Definition, arguments: &[Value]) -> Result<Values> {
        let Some(fit) = self.fit(definition, arguments) else {
            let types: Vec<String> = arguments.iter().map(|argument| self.describe(argument)).collect();
            let signature: String = self.signature(definition);
            return Err(self.error(format!("the shapes ({}) do not fit `{signature}`", types.join(", "))));
        };
        self.inline(definition, false, arguments, fit)
    }

    pub(super) fn output(&mut self, name: String, leaf: &Value, requirements: &[Requirement]) {
        let term: Id = self.term(leaf);
        let term: Id = self.wrap(term, requirements);
        self.terms.function.outputs.push(Output { name, term, into: None });
    }
}
