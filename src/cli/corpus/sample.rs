//! Finds inputs on which a program's reference ends, from a fixed seed.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::header::Header;
use crate::front::Hint;
use crate::ir::{self, Const, Dim, Function, Param, Scalar, Tensor};
use crate::pipeline::position;
use crate::runtime::arguments;
use crate::source::{Error, ErrorKind, Result};

/// The steps that the reference interpreter gets for one input.
pub(super) const STEP_BUDGET: u64 = 20_000_000;
/// How many inputs are drawn to meet a precondition, and how many are then run.
const DRAWS: usize = 3_000;
const RUNS: usize = 24;
/// How many inputs may use up the budget before the program is given up.
const ENDLESS_RUNS: usize = 2;
/// The size of a memory whose addresses depend on what it holds.
const UNKNOWN_EXTENT: usize = 1_024;

pub(super) struct Sampler<'a> {
    program: &'a ir::Program,
    precondition: Option<ir::Program>,
    hints: Vec<Hint>,
    /// What the header gives, by parameter.
    given: Vec<Option<Tensor>>,
    shapes: Vec<Option<Vec<usize>>>,
    rng: Rng,
}

/// Arguments, and what the reference gives for them.
pub(super) struct Sample {
    pub args: Vec<Tensor>,
    pub outputs: Vec<Tensor>,
}

impl<'a> Sampler<'a> {
    pub fn new(
        program: &'a ir::Program,
        header: Header,
        precondition: Option<ir::Program>,
        hints: Vec<Hint>,
    ) -> Result<Sampler<'a>> {
        let entry: &Function = program.entry();
        let (mut given, mut shapes) = (vec![None; entry.params.len()], vec![None; entry.params.len()]);
        for (name, value) in header.args {
            let at: usize = position(entry, &name)?;
            given[at] = Some(value.into_tensor(&entry.params[at])?);
        }
        for (name, shape) in header.shapes {
            shapes[position(entry, &name)?] = Some(shape);
        }
        let precondition: Option<ir::Program> = precondition.filter(|test| test.entry().params == entry.params);
        Ok(Sampler { program, precondition, hints, given, shapes, rng: Rng::with_seed(1) })
    }

    /// The inner error says why there is no such input.
    pub fn find(&mut self) -> Result<std::result::Result<Sample, String>> {
        let is_given: bool = self.given.iter().all(Option::is_some);
        let (mut endless, mut last) = (0, None::<Error>);
        for run in 0..if is_given { 1 } else { RUNS } {
            let args: Vec<Tensor> = self.valid(run)?;
            match ir::interpret::run(self.program, &args, STEP_BUDGET) {
                Ok(outputs) => return Ok(Ok(Sample { args, outputs })),
                Err(error) if error.kind() == ErrorKind::Budget => endless += 1,
                Err(error) if is_given => return Err(error),
                Err(error) => last = Some(error),
            }
            if endless == ENDLESS_RUNS {
                break;
            }
        }
        Ok(Err(match last.filter(|_| endless == 0) {
            Some(error) => format!("the reference fails on every input that was tried: {}", error.brief()),
            None => format!("the reference does not end within {STEP_BUDGET} steps"),
        }))
    }

    /// Arguments that meet the precondition, or else the example, or else any within its bounds.
    pub fn valid(&mut self, run: usize) -> Result<Vec<Tensor>> {
        for _ in 0..if self.precondition.is_some() { DRAWS } else { 0 } {
            let args: Vec<Tensor> = self.draw(run, false)?;
            let verdict =
                self.precondition.as_ref().map(|test| ir::interpret::run(test, &args, STEP_BUDGET / DRAWS as u64));
            if verdict.is_some_and(|verdict| verdict.is_ok_and(|holds| holds[0].get(0).is_true())) {
                return Ok(args);
            }
        }
        self.draw(run, true)
    }

    /// Later runs try whole numbers too, which can serve as indices.
    fn draw(&mut self, run: usize, from_example: bool) -> Result<Vec<Tensor>> {
        let entry: &Function = self.program.entry();
        let mut args: Vec<Option<Tensor>> = self.given.clone();
        let mut sizes: BTreeMap<&str, usize> = BTreeMap::new();
        for (at, param) in entry.params.iter().enumerate() {
            let shape: &[usize] =
                args[at].as_ref().map(Tensor::shape).or(self.shapes[at].as_deref()).unwrap_or_default();
            sizes.extend(param.dims.iter().zip(shape).filter_map(|(dim, &extent)| {
                if let Dim::Named(name) = dim { Some((name.as_str(), extent)) } else { None }
            }));
            if param.dims.is_empty() && args[at].is_none() {
                args[at] = Some(Tensor::from_const(self.scalar(param, run, from_example)));
            }
        }
        let scalars: Vec<Option<Const>> =
            args.iter().map(|arg| arg.as_ref().filter(|arg| arg.shape().is_empty()).map(|arg| arg.get(0))).collect();
        let usual: usize = 8 + self.rng.usize(..24);
        let mut complete: Vec<Tensor> = Vec::new();
        for ((at, param), arg) in entry.params.iter().enumerate().zip(args) {
            let is_memory: bool = param.dims.len() == 1 && entry.outputs.iter().any(|output| output.into == Some(at));
            let extent = |dim: &'a Dim| match dim {
                Dim::Fixed(extent) => *extent as usize,
                Dim::Named(name) => *sizes.entry(name).or_insert_with(|| self.bounded(name, usual as f64) as usize),
                Dim::Any if is_memory => ir::reach::needed_extent(entry, at, &scalars).unwrap_or(UNKNOWN_EXTENT),
                Dim::Any => (usual >> (param.dims.len() / 3)).max(3),
            };
            complete.push(match arg {
                Some(arg) => arg,
                None => {
                    let declared = || entry.origin.as_ref()?.shape(at, &scalars);
                    let shape: Vec<usize> = self.shapes[at]
                        .clone()
                        .or_else(declared)
                        .unwrap_or_else(|| param.dims.iter().map(extent).collect());
                    Tensor::collect(param.elem, &shape, std::iter::repeat_with(|| self.element(param.elem, run)))?
                }
            });
        }
        arguments::check(entry, &complete).map(|()| complete)
    }

    fn bounded(&self, name: &str, value: f64) -> f64 {
        self.hints
            .iter()
            .find(|hint| hint.name == name)
            .map_or(value, |hint| value.min(hint.high.floor()).max(hint.low.ceil()))
    }

    fn element(&mut self, ty: Scalar, run: usize) -> Const {
        match ty {
            Scalar::Bool => Const::bool(self.rng.bool()),
            _ if ty.is_float() && run.is_multiple_of(2) => Const::float(ty, self.rng.f64() * 2.0 - 1.0),
            _ => Const::int(ty, self.rng.i128(0..8)),
        }
    }

    fn scalar(&mut self, param: &Param, run: usize, from_example: bool) -> Const {
        let hint: Option<&Hint> = self.hints.iter().find(|hint| hint.name == param.name);
        let (low, high) = hint.map_or((f64::NEG_INFINITY, f64::INFINITY), |hint| (hint.low, hint.high));
        // Without both bounds, sizes from a tenth to a hundred are all as likely.
        let size: f64 = 10f64.powf(self.rng.f64() * 3.0 - 1.0);
        let value: f64 = match (hint.and_then(|hint| hint.example), low.is_finite(), high.is_finite()) {
            (Some(example), ..) if from_example => example,
            (_, true, true) => low + (high / 2.0 - low / 2.0) * 2.0 * self.rng.f64(),
            (_, true, false) => low + size,
            (_, false, true) => high - size,
            _ if param.elem == Scalar::Bool => f64::from(self.rng.bool()),
            _ if !param.elem.is_float() || run % 2 == 1 => f64::from(self.rng.u8(1..=32 >> (run / 6))),
            _ if self.precondition.is_some() && self.rng.bool() => -size,
            _ => size.sqrt(),
        };
        ir::convert(Const::f64(value), param.elem)
    }
}
