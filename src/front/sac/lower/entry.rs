//! The entry: which definition it is, its parameters and results, and its precondition.

use std::sync::Arc;

use super::record::fixed_extents;
use super::require::Requirement;
use super::value::{Ids, Value, Values};
use super::{Given, Lowering};
use crate::front::sac::syntax::ast::{Axis, Base, Definition, Pattern, Slot, TypeDef, Unit};
use crate::front::{Argument, Request, result_name};
use crate::ir::{Const, Dim, Function, Id, Output, Param, Program, Scalar, output};
use crate::source::{Error, Result, Source};

/// The program whose entry is the one of `candidates`, which are not none, that suits the request best.
pub(crate) fn lower(source: &Source, user: &Unit, candidates: &[&Definition], request: &Request) -> Result<Program> {
    let best = candidates.iter().max_by_key(|definition| suitability(user, definition, request));
    let definition: &Definition = best.expect("there is a candidate");
    let mut lowering: Lowering = Lowering::new(source, user, definition);
    lowering.given = Some(Given::default());
    lowering.shared.printers = super::output::printers(user);
    let silence: Id = lowering.terms.value(Const::int(output::TOKEN, 0));
    lowering.token = lowering.shared.printers.contains(definition.name.as_str()).then_some(silence);
    let arguments: Values = lowering.parameters(definition, request)?;
    let results: Values = lowering.run(definition, &arguments)?;
    let (early, late) = lowering.split_requirements();
    for (k, result) in results.iter().enumerate() {
        lowering.outputs(result_name(k, results.len()), result, &late);
    }
    if let Some(token) = lowering.token_value() {
        lowering.output(output::TOKEN_OUTPUT.to_owned(), &token, &[]);
    }
    let precondition: Option<Arc<Function>> = (!early.is_empty()).then(|| Arc::new(lowering.precondition(&early)));
    let mut functions: Vec<Function> = vec![Function { precondition, ..lowering.terms.finish() }];
    functions.extend(lowering.shared.instances.into_iter().filter_map(|instance| instance.function));
    Ok(Program { functions, sites: lowering.shared.sites, notes: Vec::new() })
}

/// The argument for a parameter, or for its first field, with the number of axes that its element type accounts for.
fn argument_for<'r>(unit: &Unit, request: &'r Request, name: &str, base: Base) -> Option<(&'r Argument, usize)> {
    let Base::Defined(ty) = base else {
        return request.arguments.iter().find(|argument| argument.name == name).map(|argument| (argument, 0));
    };
    unit.types[ty].fields.iter().find_map(|(field, pattern)| {
        let (argument, own) = argument_for(unit, request, &field_name(name, field), pattern.base)?;
        Some((argument, own + pattern.rank().0))
    })
}

fn field_name(whole: &str, field: &str) -> String {
    if field.is_empty() { whole.to_owned() } else { format!("{whole}.{field}") }
}

/// Greater for a definition that takes more of the arguments as they are, and then for a more specific one.
fn suitability(unit: &Unit, definition: &Definition, request: &Request) -> [isize; 4] {
    let mut score: [isize; 4] = [0; 4];
    for (slot, pattern) in definition.params.iter().filter(|_| !request.arguments.is_empty()) {
        let Some((argument, own)) = argument_for(unit, request, &definition.variables[*slot], pattern.base) else {
            score[0] -= 1;
            continue;
        };
        let (least, only) = pattern.rank();
        let mut extents = fixed_extents(pattern).zip(argument.shape.iter().flatten());
        let has_shape: bool = match only {
            true => {
                argument.rank == least + own && extents.all(|(fixed, &given)| fixed.is_none_or(|n| n == given as i64))
            }
            false => argument.rank >= least + own,
        };
        let has_type: bool = argument.elem.is_some_and(|elem| pattern.base == Base::Scalar(elem));
        let gains: [isize; 4] = [1, has_shape.into(), has_type.into(), -(pattern.generality() as isize)];
        score.iter_mut().zip(gains).for_each(|(total, gain)| *total += gain);
    }
    score
}

/// The variable for the size of the pattern's group of any number of axes, with the number of its other axes.
fn open_group(pattern: &Pattern) -> Option<(Slot, usize)> {
    pattern.axes.iter().find_map(|axis| match *axis {
        Axis::Many { least, exact: false, count, shape } => Some((count.or(shape)?, pattern.rank().0 - least)),
        _ => None,
    })
}

impl Lowering<'_> {
    fn parameters(&mut self, definition: &Definition, request: &Request) -> Result<Values> {
        let mut arguments: Values = Values::new();
        for (slot, pattern) in &definition.params {
            let name: &str = &definition.variables[*slot];
            self.span = pattern.span;
            let rank: usize = self.entry_rank(definition, request, name, pattern)?;
            self.check_rank(rank)?;
            let dims: Vec<Dim> = dims(definition, pattern, rank);
            arguments.push(self.parameter(request, name, pattern.base, dims)?);
        }
        self.span = definition.span;
        Ok(arguments)
    }

    /// The rank of a parameter: from its type, its argument, another of the same rank, or the request's default.
    fn entry_rank(&self, definition: &Definition, request: &Request, name: &str, pattern: &Pattern) -> Result<usize> {
        let given = |name: &str, pattern: &Pattern| {
            argument_for(self.user, request, name, pattern.base)
                .map(|(argument, own)| argument.rank.saturating_sub(own))
        };
        let shared = |(slot, other): &(Slot, Pattern)| {
            let ((group, own), (other_group, others)) = open_group(pattern).zip(open_group(other))?;
            Some(
                given(&definition.variables[*slot], other).filter(|_| group == other_group)?.checked_sub(others)? + own,
            )
        };
        let (least, only) = pattern.rank();
        let told: Option<usize> = given(name, pattern).or_else(|| definition.params.iter().find_map(shared));
        let ty = || self.spell(pattern, definition);
        match (told, request.default_rank) {
            _ if only => Ok(least),
            (Some(rank), _) if rank < least => {
                Err(self.error(format!("`{name}` has a shape of rank {rank}, but `{}` needs at least {least}", ty())))
            }
            (Some(rank), _) | (None, Some(rank)) => Ok(rank.max(least)),
            (None, None) => {
                let error: Error = self.error(format!("the rank of `{name}` is not known: its type is `{}`", ty()));
                let example: String =
                    format!("{}[{}]", self.base_name(pattern.base), vec!["."; least.max(2)].join(","));
                Err(error.help(format!("give its type with `--type NAME=T`, as in `--type '{name}={example}'`")))
            }
        }
    }

    /// Declares one core parameter for each leaf.
    fn parameter(&mut self, request: &Request, name: &str, base: Base, mut dims: Vec<Dim>) -> Result<Value> {
        self.check_rank(dims.len())?;
        let argument: Option<&Argument> = request.arguments.iter().find(|argument| argument.name == name);
        let elem: Scalar = match base {
            Base::Scalar(elem) => elem,
            Base::Generic(_) => argument.and_then(|argument| argument.elem).unwrap_or(Scalar::F64),
            Base::Defined(ty) => {
                let TypeDef { is_struct, fields, .. } = &self.user.types[ty];
                // The fields of an array of structs have its extents in common.
                for (axis, dim) in dims.iter_mut().enumerate().filter(|(_, dim)| *is_struct && **dim == Dim::Any) {
                    *dim = Dim::Named(format!("{name}.{axis}"));
                }
                let field = |(field, pattern): &(String, Pattern)| {
                    let own = fixed_extents(pattern).map(|extent| extent.map_or(Dim::Any, Dim::Fixed));
                    self.parameter(
                        request,
                        &field_name(name, field),
                        pattern.base,
                        dims.iter().cloned().chain(own).collect(),
                    )
                };
                let fields: Vec<Value> = fields.iter().map(field).collect::<Result<_>>()?;
                return Ok(self.record(ty, fields));
            }
        };
        let value: Value = self.declare(Param { name: name.to_owned(), elem, dims });
        argument.inspect(|argument| self.note_given(&value, argument));
        Ok(value)
    }

    /// Keeps the sizes that the request gives, in case a rank turns out to depend on one.
    fn note_given(&mut self, value: &Value, argument: &Argument) {
        let extents: Ids = self.extents(value);
        let sizes = argument.shape.iter().flatten().map(|&extent| extent as i64);
        let mut known: Vec<(Id, i64)> = extents.into_iter().zip(sizes).collect();
        if let (Some(num), Some(given)) = (value.scalar(), &argument.value)
            && num.ty == Scalar::I32
            && given.shape().is_empty()
            && given.get(0).as_f64().fract() == 0.0
        {
            known.push((num.wide, given.get(0).as_f64() as i64));
        }
        self.given.get_or_insert_default().values.extend(known);
    }

    fn outputs(&mut self, name: String, value: &Value, requirements: &[Requirement]) {
        let Value::Record(record) = value else { return self.output(name, value, requirements) };
        for (value, (field, _)) in record.fields.iter().zip(&self.user.types[record.ty].fields) {
            self.outputs(field_name(&name, field), value, requirements);
        }
    }

    /// The requirements that can be checked before any work, and the others.
    fn split_requirements(&mut self) -> (Vec<Requirement>, Vec<Requirement>) {
        let relied_on: Vec<Requirement> = self.given.take().unwrap_or_default().relied_on;
        let all = relied_on.into_iter().chain(std::mem::take(&mut self.scopes[0]));
        all.partition(|requirement| self.is_invariant(requirement, &[]))
    }

    fn precondition(&mut self, requirements: &[Requirement]) -> Function {
        let holds: Id = self.terms.boolean(true);
        let output = |one: &[Requirement]| Output { name: String::new(), term: self.wrap(holds, one), into: None };
        let outputs: Vec<Output> = requirements.chunks(1).map(output).collect();
        self.terms.extract(outputs)
    }
}

/// What the caller checks of a parameter of this rank. It checks nothing where the pattern has two open groups.
fn dims(definition: &Definition, pattern: &Pattern, rank: usize) -> Vec<Dim> {
    if pattern.axes.iter().filter(|axis| matches!(axis, Axis::Many { exact: false, .. })).count() > 1 {
        return vec![Dim::Any; rank];
    }
    let named = |slot: Option<Slot>, suffix: String| {
        slot.map_or(Dim::Any, |slot| Dim::Named(format!("{}{suffix}", definition.variables[slot])))
    };
    let spare: usize = rank - pattern.rank().0;
    let dims = |axis: &Axis| match *axis {
        Axis::Fixed(extent) => vec![Dim::Fixed(extent)],
        Axis::One(name) => vec![named(name, String::new())],
        Axis::Many { least, exact, shape, .. } => {
            (0..least + if exact { 0 } else { spare }).map(|axis| named(shape, format!(".{axis}"))).collect()
        }
    };
    pattern.axes.iter().flat_map(dims).collect()
}
