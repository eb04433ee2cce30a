//! A program that has been read, and what its user knows of its inputs.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cover::Estimates;
use crate::front::Argument;
use crate::ir::{self, Binding, Const, Dim, Function, Param, Scalar, Tensor};
use crate::runtime::arguments::{self, Given};
use crate::source::{Error, Result, one_of};

/// A program in the core language, not yet optimized.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) core: ir::Program,
    /// Typical values and shapes of parameters, by name.
    typical: BTreeMap<String, Typical>,
    pub(super) reading: Duration,
}

#[derive(Clone, Debug)]
enum Typical {
    Value(Const),
    Extents(Vec<Option<i64>>),
}

impl From<ir::Program> for Program {
    fn from(core: ir::Program) -> Program {
        Program::new(core, Duration::ZERO)
    }
}

impl Program {
    pub(super) fn new(core: ir::Program, reading: Duration) -> Program {
        Program { core, typical: BTreeMap::new(), reading }
    }

    /// Another program, of whose inputs the same is known by name.
    pub(super) fn with_core(&self, core: ir::Program) -> Program {
        Program { core, typical: self.typical.clone(), reading: Duration::ZERO }
    }

    /// The names of the inputs, in order.
    pub fn inputs(&self) -> impl Iterator<Item = &str> {
        self.core.entry().params.iter().map(|param| param.name.as_str())
    }

    /// Makes an input known at compile time. It leaves the signature, and the program is partially evaluated on it.
    pub fn fix(&mut self, name: &str, value: Tensor) -> Result<()> {
        self.fix_given(name, Given::from(value))
    }

    /// Says how large an integer input or a named extent usually is; for an array, each of its extents. This steers
    /// costs, and the program stays right for every size.
    pub fn assume(&mut self, name: &str, size: u64) -> Result<()> {
        let size: i64 = i64::try_from(size).unwrap_or(i64::MAX);
        let entry: &Function = self.core.entry();
        let is_named = |dim: &Dim| matches!(dim, Dim::Named(other) if other == name);
        let position: Option<usize> =
            if entry.axis_named(name).is_some() { None } else { Some(position(entry, name)?) };
        for (at, param) in entry.params.iter().enumerate() {
            if param.dims.is_empty() && position == Some(at) {
                self.typical.insert(param.name.clone(), Typical::Value(Const::int(param.elem, i128::from(size))));
            } else if let Typical::Extents(extents) =
                self.typical.entry(param.name.clone()).or_insert(Typical::Extents(vec![None; param.dims.len()]))
            {
                extents
                    .iter_mut()
                    .zip(&param.dims)
                    .filter(|(_, dim)| position == Some(at) || is_named(dim))
                    .for_each(|(extent, _)| *extent = Some(size));
            }
        }
        Ok(())
    }

    pub(crate) fn fix_given(&mut self, name: &str, value: Given) -> Result<()> {
        let entry: &Function = self.core.entry();
        let at: usize = position(entry, name)?;
        if entry.origin.is_some() && !entry.params[at].dims.is_empty() && is_written(entry, at) {
            return Err(Error::input(format!("`{name}` cannot be fixed: the function writes to it")));
        }
        let value: Tensor = value.into_tensor(&entry.params[at])?;
        arguments::check(
            &Function { params: vec![entry.params[at].clone()], ..Function::default() },
            std::slice::from_ref(&value),
        )?;
        let mut bindings: Vec<Binding> = vec![Binding::Unknown; entry.params.len()];
        bindings[at] = Binding::Value(value);
        self.core.functions[0] = entry.specialized(&bindings);
        Ok(())
    }

    /// Fixes the extents that a type states for an input.
    pub(super) fn narrow(&mut self, name: &str, extents: Vec<Option<usize>>) -> Result<()> {
        let entry: &Function = self.core.entry();
        let at: usize = position(entry, name)?;
        let fits = |(dim, extent): (&Dim, &Option<usize>)| !matches!((dim, extent), (Dim::Fixed(a), Some(b)) if *a as usize != *b);
        if entry.params[at].dims.len() != extents.len() || !entry.params[at].dims.iter().zip(&extents).all(fits) {
            return Err(Error::input(format!(
                "the type given for `{name}` does not fit the shape that the program declares"
            )));
        }
        let mut bindings: Vec<Binding> = vec![Binding::Unknown; entry.params.len()];
        bindings[at] = Binding::Shape(extents);
        self.core.functions[0] = entry.specialized(&bindings);
        Ok(())
    }

    /// Takes estimates from arguments that fit the signature. Unless `generic`, their shapes become part of it.
    pub(crate) fn expect(&mut self, args: &[Tensor], generic: bool) {
        for (param, arg) in self.core.entry().params.iter().zip(args) {
            let extents = || Typical::Extents(arg.shape().iter().map(|&extent| Some(extent as i64)).collect());
            let typical: Typical = if arg.shape().is_empty() { Typical::Value(arg.get(0)) } else { extents() };
            match self.typical.get(&param.name) {
                Some(Typical::Value(_)) => {}
                Some(Typical::Extents(assumed)) if assumed.iter().any(Option::is_some) => {}
                _ => drop(self.typical.insert(param.name.clone(), typical)),
            }
        }
        if !generic && args.iter().any(|arg| !arg.shape().is_empty()) {
            let bindings: Vec<Binding> =
                args.iter().map(|arg| Binding::Shape(arg.shape().iter().copied().map(Some).collect())).collect();
            self.core.functions[0] = self.core.entry().specialized(&bindings);
        }
    }

    pub(super) fn estimates(&self) -> Estimates {
        let mut estimates: Estimates = Estimates::default();
        for (at, param) in self.core.entry().params.iter().enumerate() {
            match self.typical.get(&param.name) {
                Some(Typical::Value(value)) => drop(estimates.values.insert(at, *value)),
                Some(Typical::Extents(extents)) => {
                    estimates
                        .extents
                        .extend(extents.iter().enumerate().filter_map(|(axis, &extent)| Some(((at, axis), extent?))));
                }
                None => {}
            }
        }
        // A C function's arrays are as large as its sizes make them.
        if let Some(origin) = &self.core.entry().origin {
            let typical = |(at, param): (usize, &Param)| {
                let guess: Option<Const> =
                    param.elem.is_int().then(|| Const::int(param.elem, param.elem.limits().1.min(1_000)));
                estimates.values.get(&at).copied().or(guess).filter(|_| param.dims.is_empty())
            };
            let scalars: Vec<Option<Const>> = self.core.entry().params.iter().enumerate().map(typical).collect();
            for at in 0..scalars.len() {
                for (axis, extent) in origin.shape(at, &scalars).into_iter().flatten().enumerate() {
                    estimates.extents.entry((at, axis)).or_insert(extent as i64);
                }
            }
        }
        estimates
    }
}

/// What a front end may know of an input: its type and shape, and its value if that is fixed and could be a shape.
pub(crate) fn argument(name: &str, given: &Given, is_fixed: bool) -> Argument {
    let shape: &[usize] = given.shape();
    let ints: Param = Param { name: name.to_owned(), elem: Scalar::I32, dims: vec![Dim::Any; shape.len()] };
    let is_short: bool = shape.len() <= 1 && shape.iter().all(|&extent| extent <= usize::from(ir::RANK_LIMIT));
    Argument {
        name: name.to_owned(),
        elem: given.natural_elem().or(given.has_fractions().then_some(Scalar::F64)),
        rank: shape.len(),
        shape: Some(shape.to_vec()),
        value: (is_fixed && is_short).then(|| given.convert(&ints).ok()).flatten(),
    }
}

/// The parameter of this name. Letter case matters only where it tells two apart.
pub(crate) fn position(function: &Function, name: &str) -> Result<usize> {
    let names = || function.params.iter().map(|param| param.name.as_str());
    let alike: Vec<usize> =
        names().enumerate().filter(|(_, other)| other.eq_ignore_ascii_case(name)).map(|(at, _)| at).collect();
    names().position(|other| other == name).or(alike.first().copied().filter(|_| alike.len() == 1)).ok_or_else(|| {
        let known: String = match function.params.len() {
            0 => "it has no inputs".to_owned(),
            1..=12 => format!("expected {}", one_of(names())),
            count => format!("it has {count} others"),
        };
        Error::input(format!("the program has no input named `{name}`: {known}")).suggest(name, names())
    })
}

/// Whether the parameter at this position is an array that the function changes.
fn is_written(function: &Function, at: usize) -> bool {
    function
        .origin
        .as_ref()
        .map_or_else(|| function.outputs.iter().any(|output| output.into == Some(at)), |origin| origin.writes(at))
}

/// The arguments of `function` in order, from values by name.
///
/// A vector that an output overwrites may be left out. It is then zeros, as many as the highest position needs. So
/// may any array that a C function writes, and a size that follows from the shapes of the others.
pub(crate) fn bind(function: &Function, given: impl IntoIterator<Item = (String, Given)>) -> Result<Vec<Tensor>> {
    let mut args: Vec<Option<Tensor>> = vec![None; function.params.len()];
    for (name, value) in given {
        let at: usize = position(function, &name)?;
        if args[at].replace(value.into_tensor(&function.params[at])?).is_some() {
            return Err(Error::input(format!("the input `{name}` is given twice")));
        }
    }
    let scalar = |arg: &Option<Tensor>| arg.as_ref().filter(|arg| arg.shape().is_empty()).map(|arg| arg.get(0));
    let mut scalars: Vec<Option<Const>> = args.iter().map(scalar).collect();
    if let Some(origin) = &function.origin {
        origin.infer(&mut scalars, &args.iter().map(|arg| arg.as_ref().map(Tensor::shape)).collect::<Vec<_>>());
        args.iter_mut().zip(&scalars).for_each(|(arg, value)| *arg = arg.take().or(value.map(Tensor::from_const)));
    }
    let is_optional =
        |at: usize| (function.params[at].dims.len() == 1 || function.origin.is_some()) && is_written(function, at);
    let missing: Vec<&Param> = function
        .params
        .iter()
        .enumerate()
        .filter(|&(at, _)| args[at].is_none() && !is_optional(at))
        .map(|(_, param)| param)
        .collect();
    if let Some(first) = missing.first() {
        let names: Vec<String> = missing.iter().map(|param| format!("`{}`", param.name)).collect();
        return Err(Error::input(format!("no value is given for {}", names.join(", ")))
            .help(format!("pass `--arg {}=...`", first.name)));
    }
    let zeros = |at: usize| {
        let Param { name, elem, dims } = &function.params[at];
        let fixed: Option<usize> = if let Dim::Fixed(extent) = dims[0] { Some(extent as usize) } else { None };
        let unknown = || {
            Error::input(format!("the size of `{name}` is not known before running"))
                .help(format!("pass `--arg {name}=...`"))
        };
        if let Some(origin) = &function.origin {
            return Tensor::zeros(*elem, &origin.shape(at, &scalars).ok_or_else(unknown)?);
        }
        Tensor::zeros(*elem, &[fixed.or_else(|| ir::reach::needed_extent(function, at, &scalars)).ok_or_else(unknown)?])
    };
    let args: Vec<Tensor> =
        args.into_iter().enumerate().map(|(at, arg)| arg.map_or_else(|| zeros(at), Ok)).collect::<Result<_>>()?;
    arguments::check(function, &args).map(|()| args)
}
