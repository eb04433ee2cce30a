//! Picks the definition that a call means, and inlines it.
//!
//! The user's definitions come before the library's, and the most specific first. For scalar arguments, any
//! definition on scalars comes before any on arrays, so a user's elementwise `+` can use the scalar one.

use smallvec::{SmallVec, smallvec};

use super::pattern::{Binding, Fit};
use super::record::CONVERSIONS;
use super::value::{Ids, Value, Values};
use super::{Checkpoint, Frame, Lowering, builtin};
use crate::front::sac::library;
use crate::front::sac::syntax::ast::{Base, Callee, Definition, Expr, Slot, Statement};
use crate::ir::{Id, Prim, Scalar};
use crate::source::{Error, Result, Span};

#[derive(Clone, Copy)]
enum Candidate<'a> {
    User(&'a Definition),
    Builtin,
    Library(&'a Definition),
}

fn takes_scalars(definition: &Definition) -> bool {
    definition.params.iter().all(|(_, pattern)| pattern.axes.is_empty())
}

impl<'a> Lowering<'a> {
    pub(super) fn written_call(&mut self, callee: &Callee, operands: &'a [Expr], span: Span) -> Result<Values> {
        if self.in_library() && matches!(callee.name.as_str(), "_require" | "_insist") {
            return self.library_requirement(callee.name == "_insist", operands).map(|()| Values::new());
        }
        if self.in_library() || callee.qualified || !self.user.overloads.contains_key(&callee.name) {
            if callee.name == "printf" {
                return self.printf(operands).map(|()| Values::new());
            }
            self.refuse_unsupported(&callee.name)?;
        }
        let arguments: Values = self.all_values(operands)?;
        self.locate(span);
        self.call(callee, &arguments)
    }

    pub(super) fn call(&mut self, callee: &Callee, arguments: &[Value]) -> Result<Values> {
        let name: &str = builtin::canonical(&callee.name, self.user.overloads.contains_key(&callee.name));
        let are_scalars: bool = arguments.iter().all(|argument| argument.rank() == 0);
        // The library's elementwise operations reach the user's definitions for the user's own types.
        let has_record = || arguments.iter().any(|argument| matches!(argument, Value::Record(_)));
        let sees = |definition: &&Definition| match self.in_library() {
            true => takes_scalars(definition) && has_record(),
            false => !callee.qualified && name == callee.name,
        };
        let mut candidates: SmallVec<[Candidate; 8]> =
            self.user.definitions(name).filter(sees).map(Candidate::User).collect();
        candidates.push(Candidate::Builtin);
        if self.in_library() || !name.starts_with('_') {
            candidates.extend(library::definitions(name).map(Candidate::Library));
        }
        if are_scalars && candidates.len() > 1 {
            candidates.sort_by_key(|candidate| match candidate {
                Candidate::User(definition) | Candidate::Library(definition) => !takes_scalars(definition),
                Candidate::Builtin => false,
            });
        }
        if let Some(results) = self.dispatch(name, &candidates, arguments)? {
            return Ok(results);
        }
        // A `typedef` of a scalar keeps the operations that it does not define for itself.
        let plain = |argument: &Value| self.underlying(argument).filter(|inner| inner.rank() == argument.rank());
        let unwrapped: Values =
            arguments.iter().map(|argument| plain(argument).unwrap_or_else(|| argument.clone())).collect();
        if unwrapped[..] != *arguments {
            return self.call(callee, &unwrapped);
        }
        Err(self.no_definition(name, &candidates, arguments))
    }

    /// Whether the user's own definition is what `function` means for two scalars of this type.
    pub(super) fn is_redefined(&self, function: &Callee, ty: Scalar) -> bool {
        let applies = |definition: &Definition| {
            let mut bases = definition.params.iter().map(|(_, pattern)| pattern.base);
            takes_scalars(definition) && bases.len() == 2 && bases.all(|base| base == Base::Scalar(ty))
        };
        !self.in_library() && !function.qualified && self.user.definitions(&function.name).any(applies)
    }

    /// Calls the first candidate that fits. Where the user's definitions differ in fixed extents, run time decides.
    fn dispatch(&mut self, name: &str, candidates: &[Candidate<'a>], arguments: &[Value]) -> Result<Option<Values>> {
        for (k, &candidate) in candidates.iter().enumerate() {
            match candidate {
                Candidate::Builtin => {
                    if let Some(result) = self.builtin(name, arguments)? {
                        return Ok(Some(smallvec![result]));
                    }
                }
                Candidate::Library(definition) => {
                    if let Some(fit) = self.fit(definition, arguments) {
                        return self.inline(definition, true, arguments, fit).map(Some);
                    }
                }
                Candidate::User(definition) => {
                    let Some(fit) = self.fit(definition, arguments) else { continue };
                    let (applies, rest) = (self.all_pairs(Prim::Eq, fit.fixed.iter().copied()), &candidates[k + 1..]);
                    let is_open: bool = self.terms.truth(applies).is_none();
                    let mut fits = |other: &Candidate| matches!(other, Candidate::User(other) if self.fit(other, arguments).is_some());
                    if !is_open || !rest.iter().any(&mut fits) {
                        return self.invoke(definition, arguments, fit).map(Some);
                    }
                    let span: Span = self.span;
                    let arm = |lowering: &mut Self, holds: bool| {
                        lowering.span = span;
                        match holds {
                            true => lowering.step(|lowering| lowering.invoke(definition, arguments, fit.clone())),
                            false => lowering
                                .step(|lowering| lowering.dispatch(name, rest, arguments))?
                                .ok_or_else(|| lowering.no_definition(name, candidates, arguments)),
                        }
                    };
                    return self.choose(applies, arm).map(Some);
                }
            }
        }
        Ok(None)
    }

    fn no_definition(&self, name: &str, candidates: &[Candidate], arguments: &[Value]) -> Error {
        let signature = |candidate: &Candidate| match candidate {
            Candidate::User(definition) | Candidate::Library(definition) => {
                Some(format!("`{}`", self.signature(definition)))
            }
            Candidate::Builtin => None,
        };
        let signatures: Vec<String> = candidates.iter().filter_map(signature).take(6).collect();
        if signatures.is_empty() && !builtin::NAMES.contains(&name) {
            let defined = self.user.functions.iter().map(|function| function.name.as_str());
            let known = defined
                .chain(library::names())
                .chain(builtin::NAMES)
                .filter(|known| known.starts_with(char::is_alphabetic));
            return self.error(format!("unknown function `{name}`")).suggest(name, known);
        }
        let types: Vec<String> = arguments.iter().map(|argument| self.describe(argument)).collect();
        let error: Error =
            self.error(format!("`{name}` is not defined for the types and shapes ({})", types.join(", ")));
        let is_operator: bool = !name.starts_with(char::is_alphabetic);
        match arguments {
            [a, b] if is_operator && a.base() != b.base() => error.help(CONVERSIONS),
            _ if signatures.is_empty() => error,
            _ => error.help(format!("it is defined as {}", signatures.join(", "))),
        }
    }

    /// Inlines a user's function, unless it is `noinline` or turns out to recurse at run time.
    fn invoke(&mut self, definition: &'a Definition, arguments: &[Value], fit: Fit) -> Result<Values> {
        if !self.stays_a_call(definition, arguments) {
            let start: Checkpoint = self.checkpoint();
            let results: Values = self.inline(definition, false, arguments, fit.clone())?;
            if self.instance_for(definition, arguments).is_none() {
                return Ok(results);
            }
            self.restore(start);
        }
        self.real_call(definition, arguments, fit)
    }

    pub(super) fn inline(
        &mut self,
        definition: &'a Definition,
        in_library: bool,
        arguments: &[Value],
        mut fit: Fit,
    ) -> Result<Values> {
        let (span, base, trail) = (self.span, self.variables.len(), self.trail.len());
        self.require_arguments(definition, arguments, &mut fit)?;
        let (scopes, steps) = (self.scopes.len(), self.shared.steps);
        self.frames.push(Frame { definition, in_library, base, arguments: arguments.into(), scopes, steps });
        self.variables.resize(base + definition.variables.len(), None);
        self.bind_inputs(arguments, &fit);
        // A condition that names something which only a result's type binds is checked after the body.
        let is_late = |condition: &&Expr| {
            let mut later = definition.results.iter().flat_map(|(_, pattern)| pattern.names());
            later.any(|name| self.lookup(name).is_none() && condition.mentions(|slot| slot == name))
        };
        let (late, early): (Vec<&Expr>, Vec<&Expr>) = definition.conditions.iter().partition(is_late);
        self.require_conditions(&early, arguments, span)?;
        self.block(&definition.body)?;
        let mut results: Values = Values::new();
        for (slot, pattern) in &definition.results {
            let result: Value = self.variable(*slot)?;
            self.locate(if let Some(Statement::Assign(last)) = definition.body.last() {
                last.span
            } else {
                pattern.span
            });
            results.push(if in_library {
                result
            } else {
                self.require_result(definition, pattern, &result, &mut fit)?
            });
        }
        if !late.is_empty() {
            self.bind_inputs(arguments, &fit);
            self.require_conditions(&late, arguments, span)?;
        }
        self.frames.pop();
        self.trail.truncate(trail);
        self.variables.truncate(base);
        self.span = span;
        Ok(results)
    }

    /// Gives values to the parameters and to the names in their types.
    fn bind_inputs(&mut self, arguments: &[Value], fit: &Fit) {
        let params: &[(Slot, _)] = &self.frame().definition.params;
        for (slot, binding) in fit.names.iter().filter(|(slot, _)| params.iter().all(|(param, _)| param != slot)) {
            let value: Value = match binding {
                Binding::Int(extent) => Value::Scalar(self.extent_num(*extent)),
                Binding::Vector(extents) => self.shape_vector(extents),
                Binding::Base(_) => continue,
            };
            self.bind(*slot, value);
        }
        for ((slot, pattern), argument) in params.iter().zip(arguments) {
            let is_vector: bool = matches!(argument, Value::Array(_)) && argument.rank() == 1;
            let stated: Option<Ids> = is_vector.then(|| self.stated(pattern, fit)?.into_iter().collect()).flatten();
            let value: Value = self.with_fixed_length(argument.clone(), stated.as_deref().unwrap_or_default());
            self.bind(*slot, value);
        }
    }

    fn require_conditions(&mut self, conditions: &[&'a Expr], arguments: &[Value], call: Span) -> Result<()> {
        let definition: &Definition = self.frame().definition;
        for condition in conditions {
            let test: Id = self.condition(condition)?;
            let text: String = self.source.text()[condition.span.start..condition.span.end].replace('{', "{ ");
            let (name, words) = (&definition.name, Lowering::argument_words(definition, arguments));
            let shown: Vec<Value> = self.shown(arguments);
            self.span = call;
            self.require(test, &format!("the condition `{text}` of `{name}` does not hold: {words}"), &shown)?;
        }
        Ok(())
    }
}
