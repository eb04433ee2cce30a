//! The public face of the crate: it runs the stages in order.

mod explain;
mod figures;
mod kernel;
mod observe;
mod optimize;
mod options;
mod program;
mod stack;

use std::sync::Arc;
use std::time::Instant;

use crate::cover::{Action, Cover, Goal, Model, Target};
use crate::front::{self, Argument, Request};
use crate::ir::{self, Function, Instance, Math, Op, Routine, Type};
use crate::rewrite::rules::{Rule, RuleSet};
use crate::runtime::Library;
use crate::schedule::{Chosen, Meaning, Schedule, schedule};
use crate::source::{Error, Result, Source};
use crate::x86::Isa;
use figures::Figures;
pub use kernel::{Call, Emit, Kernel, Results};
use observe::{Observer, Watch};
use optimize::{Candidate, Optimizer};
pub use options::{Engine, Options};
pub use program::Program;
pub(crate) use program::{argument, bind, position};
pub(crate) use stack::{STACK_BYTES, declare_large_stack, with_large_stack};

/// Rules, a cost model and a library, loaded once for any number of programs. Cloning is cheap.
#[derive(Clone)]
pub struct Compiler(Arc<Setup>);

struct Setup {
    options: Options,
    rules: RuleSet,
    model: Model,
    library: Library,
    isa: Isa,
    engine: Engine,
    threads: usize,
    figures: Figures,
}

impl Compiler {
    /// Loads the rule files, the cost model and the library that `options` names.
    pub fn new(options: Options) -> Result<Compiler> {
        let threads: usize =
            options.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        if threads == 0 {
            return Err(Error::input("the number of threads must be at least 1"));
        }
        let (rules, model) = with_large_stack(|| {
            let mut rules: RuleSet = RuleSet::load(options.default_rules, &options.rules, &options.without)?;
            options.schedules.iter().try_for_each(|name| rules.force(name))?;
            Model::load(&options.cost, &rules.routines).map(|model| (rules, model))
        })?;
        let library: Library = Library::open(&options.blas, threads)?.with_routines(&rules.routines)?;
        let isa: Isa = options.isa.or(Isa::best()).unwrap_or(Isa::Scalar);
        let engine: Engine =
            options.engine.unwrap_or(if Isa::best().is_some() { Engine::Native } else { Engine::Interp });
        let target: Target =
            Target { math: options.math, vector_bytes: isa.vector_bytes(), threads, ..Target::default() };
        let figures: Figures = with_large_stack(|| Figures::of(&model, &rules, &options, &target))?;
        Ok(Compiler(Arc::new(Setup { options, rules, model, library, isa, engine, threads, figures })))
    }

    /// Reads a program in the language that the extension of the source's name picks.
    ///
    /// `entry` is a function's name, an FPCore's `:name`, or a position from 1. The default is `main`, else the last.
    pub fn read(&self, source: &Source, entry: Option<&str>) -> Result<Program> {
        self.read_typed(source, entry, &[])
    }

    /// [`Compiler::read`], with a type such as `double[.,3]` for each named input that could have any rank.
    pub fn read_typed(&self, source: &Source, entry: Option<&str>, types: &[(&str, &str)]) -> Result<Program> {
        self.read_for(source, self.request(entry), types)
    }

    pub(crate) fn read_for(&self, source: &Source, mut request: Request, types: &[(&str, &str)]) -> Result<Program> {
        let start: Instant = Instant::now();
        let mut stated: Vec<(&str, Vec<Option<usize>>)> = Vec::new();
        for &(name, text) in types {
            let (elem, extents) = front::parse_type(text)?;
            let (rank, shape) = (extents.len(), extents.iter().copied().collect());
            request.arguments.retain(|argument| argument.name != name);
            request.arguments.push(Argument { name: name.to_owned(), elem: Some(elem), rank, shape, value: None });
            stated.push((name, extents));
        }
        let mut program: Program = Program::new(with_large_stack(|| front::read(source, &request))?, start.elapsed());
        stated.into_iter().try_for_each(|(name, extents)| program.narrow(name, extents))?;
        Ok(program)
    }

    /// Optimizes and schedules a program.
    pub fn compile(&self, program: &Program) -> Result<Kernel> {
        let kernel: Kernel = self.compile_without(program, &|_| false)?;
        if program.core.entry().origin.is_none() || !self.0.options.optimize || kernel.is_in_place() {
            return Ok(kernel);
        }
        // Folding can move a read past a write. The terms as they were lifted may still work in place.
        let plain: Kernel = self.compile_without(program, &|rule| !rule.is_eager() || rule.is_for_input())?;
        Ok(if plain.is_in_place() { plain } else { kernel })
    }

    pub(crate) fn request(&self, entry: Option<&str>) -> Request {
        let (routines, c) = (self.0.rules.routines.clone(), self.0.options.c());
        Request { entry: entry.map(str::to_owned), routines, c, ..Request::default() }
    }

    /// Whether the library has this C function.
    pub(crate) fn offers(&self, symbol: &str) -> bool {
        self.0.library.offers(symbol)
    }

    /// What is doubtful in the files that were loaded.
    pub(crate) fn warnings(&self) -> &[Error] {
        &self.0.figures.warnings
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(crate) fn has_vectors(&self) -> bool {
        self.0.isa.vector_bytes() > 0
    }

    pub(crate) fn threads(&self) -> usize {
        self.0.threads
    }

    pub(crate) fn rules(&self) -> &RuleSet {
        &self.0.rules
    }

    /// Whether any of a routine's C functions can be called. This may load a library.
    pub(crate) fn provides(&self, routine: &Routine) -> bool {
        routine.instances.iter().any(|instance| self.0.library.offers(&instance.symbol))
    }

    pub(crate) fn compile_without(
        &self,
        program: &Program,
        without: &(dyn Fn(&Rule) -> bool + Sync),
    ) -> Result<Kernel> {
        self.compile_observed(program, without, None)
    }

    fn compile_observed(
        &self,
        program: &Program,
        without: &(dyn Fn(&Rule) -> bool + Sync),
        observer: Option<Observer>,
    ) -> Result<Kernel> {
        with_large_stack(|| {
            let setup: &Setup = &self.0;
            let is_unfused: bool = program.core.entry().origin.as_ref().is_some_and(|origin| origin.plain.is_unfused);
            // A library's routines may fuse.
            let is_off =
                |rule: &Rule| without(rule) || (is_unfused && rule.math > Math::Exact && !rule.routines().is_empty());
            let mut optimizer: Optimizer = Optimizer::new(setup, &is_off);
            optimizer.report.stages.push(("read", program.reading));
            let mut functions: Vec<Function> = Vec::new();
            let mut covers: Vec<Cover> = Vec::new();
            for (position, function) in program.core.functions.iter().enumerate() {
                let mut target: Target = Target { is_unfused, ..setup.target() };
                if position == 0 {
                    target.estimates = program.estimates();
                    target.overwritten = function.outputs.iter().filter_map(|output| output.into).collect();
                }
                optimizer.watch = observer.map(|observer| Watch::new(observer, position, function, &optimizer.report));
                let Candidate { function, cover } = optimizer.optimize(function, &target)?;
                optimizer.watch = None;
                functions.push(function);
                covers.push(cover);
            }
            // An installed library is loaded only once the cover wants a routine from it, and may then lack it.
            let is_missing = |instance: &&Instance| {
                setup.library.may_offer(&instance.symbol) && !setup.library.offers(&instance.symbol)
            };
            let missing: Vec<&Instance> = routines_in(&covers).into_iter().filter(is_missing).collect();
            let needs_missing = |rule: &Rule| {
                let mut instances = rule.routines().into_iter().flat_map(|routine| &routine.instances);
                instances.any(|instance| missing.iter().any(|&other| std::ptr::eq(other, instance)))
            };
            if !missing.is_empty() && setup.rules.rules.iter().any(|rule| !without(rule) && needs_missing(rule)) {
                return self.compile_observed(program, &|rule| without(rule) || needs_missing(rule), observer);
            }
            let mut precondition: Option<Cover> = None;
            let is_lifted: bool = functions[0].origin.is_some();
            if let Some(tests) = functions[0].precondition.take_if(|_| !is_lifted) {
                let Candidate { function, cover } = optimizer.precondition(&tests, &setup.target())?;
                (functions[0].precondition, precondition) = (Some(Arc::new(function)), Some(cover));
            }
            let meanings: Vec<Meaning> =
                routines_in(&covers).into_iter().map(|instance| optimizer.meaning(instance)).collect::<Result<_>>()?;

            let start: Instant = Instant::now();
            let offers = |symbol: &str| setup.library.offers(symbol);
            let chosen: Chosen = Chosen {
                functions: &functions,
                covers: &covers,
                precondition: precondition.as_ref(),
                meanings: &meanings,
                merges: setup.options.optimize && setup.options.default_rules,
            };
            let loops: Schedule = match schedule(&chosen, setup.options.math, setup.isa.vector_bytes(), &offers) {
                Ok(loops) => loops,
                Err(error) => return self.retreat(program, without, observer, error),
            };
            optimizer.report.spend("schedule", start);
            let optimized: ir::Program =
                ir::Program { functions, sites: program.core.sites.clone(), notes: program.core.notes.clone() };
            Ok(Kernel::new(self.clone(), program.clone(), optimized, covers, loops, optimizer.report))
        })
    }

    /// Splitting and unrolling multiply loops, so a program that is past the scheduler's limit may be within it under
    /// fewer rules.
    fn retreat(
        &self,
        program: &Program,
        without: &(dyn Fn(&Rule) -> bool + Sync),
        observer: Option<Observer>,
        error: Error,
    ) -> Result<Kernel> {
        type Filter = fn(&Rule) -> bool;
        let steps: [(&str, Filter); 2] = [("only the eager rules", |rule| !rule.is_eager()), ("no rule", |_| true)];
        let is_fewer = |drops: Filter| self.0.rules.rules.iter().any(|rule| drops(rule) && !without(rule));
        let step = steps.into_iter().find(|&(_, drops)| self.0.options.optimize && is_fewer(drops));
        let Some((kept, drops)) = step else { return Err(error) };
        Ok(self.compile_observed(program, &|rule| without(rule) || drops(rule), observer)?.retreated(kept))
    }
}

impl Setup {
    /// Covers the arithmetic between the loads and stores of a nest, under the rules that are about scalars alone.
    fn cover_scalars(&self, function: &Function, saturates: bool, is_unfused: bool) -> Option<Cover> {
        let is_scalar = |op: Op| matches!(op, Op::Const(_) | Op::Prim(_) | Op::Convert(_) | Op::If);
        let without = |rule: &Rule| {
            !(rule.left.all_ops(&is_scalar) && rule.right.all_ops(&is_scalar) && (saturates || rule.is_eager()))
        };
        Optimizer::new(self, &without)
            .optimize(function, &Target { is_unfused, ..self.target() })
            .ok()
            .map(|found| found.cover)
    }

    fn target(&self) -> Target {
        Target {
            math: self.options.math,
            vector_bytes: self.isa.vector_bytes(),
            threads: self.threads,
            ..Target::default()
        }
    }
}

impl Optimizer<'_> {
    fn meaning(&mut self, instance: &'static Instance) -> Result<Meaning> {
        let goal: Goal = if instance.meaning.result_type().rank() == 0 { Goal::Value } else { Goal::Fill };
        self.as_written(&instance.meaning, goal, &self.setup.target())
            .map(|written| Meaning { instance, cover: written.cover })
    }
}

fn routines_in(covers: &[Cover]) -> Vec<&'static Instance> {
    let mut found: Vec<&'static Instance> = Vec::new();
    for (cover, step) in covers.iter().flat_map(|cover| cover.steps.iter().map(move |step| (cover, step))) {
        let Action::Op(Op::Routine(routine)) = step.action else { continue };
        let types: Vec<Type> = step.operands.iter().map(|&operand| cover.steps[operand].ty).collect();
        found.extend(
            routine.instance(&types).filter(|&instance| !found.iter().any(|&other| std::ptr::eq(other, instance))),
        );
    }
    found
}
