//! A compiled program: running it, and showing it at each stage.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::{Compiler, Engine, Figures, Options, Program, Setup, bind, routines_in, with_large_stack};
use crate::cover::Cover;
use crate::export::{self, Libraries, Object};
use crate::front;
use crate::ir::boundary::Export;
use crate::ir::plain::Region;
use crate::ir::{self, Op, Prim, Tensor};
use crate::report::{self, Report};
use crate::rewrite::rules::Rule;
use crate::runtime::arguments::Given;
use crate::runtime::{Counts, Executable, Library, Prepared};
use crate::schedule::loops::LoopProgram;
use crate::schedule::trace::Nest;
use crate::schedule::{Caller, Copies, Schedule, Scheduled, Settings, split};
use crate::source::{Error, Result};
use crate::x86::{self, Code};

/// A form in which a [`Kernel`] can be printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Emit {
    /// The optimized terms, as a .core file
    #[default]
    Core,
    /// The residual program, in the dag notation
    Dag,
    /// Each chosen production, with its cost
    Cover,
    /// The scheduled loops
    Loops,
    /// The machine code
    Asm,
    /// The graph of choices, in the JSON format of egraph-serialize
    Egraph,
    /// The e-graph with the cover marked, for Graphviz
    Dot,
}

/// An optimized program. It can run on several threads at once.
pub struct Kernel {
    compiler: Compiler,
    source: Program,
    optimized: ir::Program,
    covers: Vec<Cover>,
    schedule: Schedule,
    /// For each kind of caller.
    versions: [OnceLock<Version>; 2],
    report: Report,
    /// Each is made when it is first needed.
    code: OnceLock<Result<(Code, Duration)>>,
    executable: OnceLock<Result<Executable>>,
}

/// The loops that run for one kind of caller, and how long it took to schedule them.
struct Version {
    threaded: Arc<LoopProgram>,
    nests: Vec<Nest>,
    is_lifted: bool,
    time: Duration,
}

/// The outputs of a run, in order. Indexing by name panics if there is no such output.
#[derive(Clone, Debug, PartialEq)]
pub struct Results {
    values: Vec<(String, Tensor)>,
    printed: String,
}

/// A kernel with its arguments, to be run again and again at the least cost.
pub struct Call<'a> {
    kernel: &'a Kernel,
    prepared: Prepared<'a>,
    /// The library, if the kernel calls it.
    library: Option<&'a Library>,
}

impl Kernel {
    pub(super) fn new(
        compiler: Compiler,
        source: Program,
        optimized: ir::Program,
        covers: Vec<Cover>,
        schedule: Schedule,
        report: Report,
    ) -> Kernel {
        Kernel {
            compiler,
            source,
            optimized,
            covers,
            schedule,
            versions: Default::default(),
            report,
            code: OnceLock::new(),
            executable: OnceLock::new(),
        }
    }

    /// Notes which rules were left when the program could be scheduled.
    pub(super) fn retreated(mut self, kept: &'static str) -> Kernel {
        self.report.retreat.get_or_insert(kept);
        self
    }

    /// Runs the program. Each argument is converted to its input's type if nothing is lost.
    pub fn run<'n>(&self, args: impl IntoIterator<Item = (&'n str, Tensor)>) -> Result<Results> {
        self.run_bound(self.bind(args)?)
    }

    /// Counts the work that the optimized program does on these arguments.
    pub fn count<'n>(&self, args: impl IntoIterator<Item = (&'n str, Tensor)>) -> Result<Counts> {
        self.count_bound(self.bind(args)?, u64::MAX).map(|(_, counts)| counts)
    }

    /// Takes arguments once for many runs.
    pub fn prepare<'n>(&self, args: impl IntoIterator<Item = (&'n str, Tensor)>) -> Result<Call<'_>> {
        self.prepare_bound(self.bind(args)?)
    }

    /// What the cost model gives for the program as it was written, and for this kernel.
    pub fn cost(&self) -> (f64, f64) {
        self.report.cost.into()
    }

    /// The program as text, at one of the stages.
    pub fn emit(&self, form: Emit) -> Result<String> {
        with_large_stack(|| match form {
            Emit::Core => Ok(ir::text::print(&self.optimized)),
            Emit::Dag => self.residual(),
            Emit::Cover => Ok(report::covers(&self.optimized, &self.covers)),
            Emit::Loops => Ok(report::loops(&self.optimized, self.loops())),
            Emit::Asm => Ok(self.code()?.listing()),
            Emit::Dot => self.compiler.picture(&self.source),
            Emit::Egraph => self.compiler.egraph(&self.source),
        })
    }

    /// What runs, as text. Two kernels of one program that agree in it take the same time.
    pub(crate) fn identity(&self) -> Result<String> {
        self.emit(if self.compiler.0.engine == Engine::Native { Emit::Asm } else { Emit::Loops })
    }

    /// The program as the C function that `export` describes.
    pub(crate) fn object(&self, export: &Export) -> Result<Object> {
        if self.optimized.entry().prints() {
            return Err(Error::input("an object that prints is not supported")
                .help("`run` can run this program")
                .unsupported());
        }
        let Setup { options, rules, isa, library, .. } = &*self.compiler.0;
        let code: Code = with_large_stack(|| x86::compile(&self.version(Caller::Pointers).threaded, *isa))?;
        let libraries: Libraries = Libraries { blas: &options.blas, loaded: library, routines: &rules.routines };
        export::object(export, code, &self.optimized.sites, options.math, &libraries)
    }

    /// The dag notation has no routines and no shifts, and cannot always say that several stores happen at once.
    /// What it cannot express is compiled again with fewer rules.
    fn residual(&self) -> Result<String> {
        let calls = |rule: &Rule| {
            !rule.right.all_ops(&|op| !matches!(op, Op::Routine(_) | Op::Prim(Prim::MulHigh | Prim::Shl | Prim::Shr)))
        };
        let splits_stores = |rule: &Rule| calls(rule) || !rule.right.all_ops(&|op| op != Op::Each);
        let retries: [&(dyn Fn(&Rule) -> bool + Sync); 4] =
            [&calls, &splits_stores, &|rule| !rule.is_eager(), &|_| true];
        retries.into_iter().fold(front::dag::print(&self.optimized), |printed, without| {
            printed.or_else(|error| {
                front::dag::print(&self.compiler.compile_without(&self.source, without)?.optimized).or(Err(error))
            })
        })
    }

    fn bind<'n>(&self, args: impl IntoIterator<Item = (&'n str, Tensor)>) -> Result<Vec<Tensor>> {
        bind(self.source.core.entry(), args.into_iter().map(|(name, value)| (name.to_owned(), Given::from(value))))
    }

    /// Whether no loop copies a whole array in each iteration.
    pub(super) fn is_in_place(&self) -> bool {
        self.schedule.copies < Copies::EachIteration
    }

    fn loops(&self) -> &Arc<LoopProgram> {
        &self.version(Caller::Tensors).threaded
    }

    /// Does something with the settings for this kernel's loops.
    fn with_settings<T>(&self, tunes: bool, work: impl FnOnce(&Settings) -> T) -> T {
        let (setup, origin): (&Setup, _) = (&self.compiler.0, self.optimized.entry().origin.as_deref());
        let is_unfused: bool = origin.is_some_and(|origin| origin.plain.is_unfused);
        let rules = |function: &ir::Function, saturates: bool| setup.cover_scalars(function, saturates, is_unfused);
        let Figures { nests: target, schedules, scanning, .. } = &setup.figures;
        let estimates = &self.source.estimates();
        work(&Settings { tunes, target, schedules, scanning: *scanning, estimates, rules: &rules, regions: &[] })
    }

    fn version(&self, caller: Caller) -> &Version {
        let make = |settings: &Settings| {
            let start: Instant = Instant::now();
            let regions: Vec<(Region, Scheduled)> =
                if caller == Caller::Pointers { self.regions() } else { Vec::new() };
            let Scheduled { loops, nests, is_lifted } = self.schedule.for_caller(
                self.optimized.entry(),
                caller,
                &Settings { regions: &regions, ..*settings },
                None,
            );
            let whole: Arc<LoopProgram> = Arc::new(loops);
            Version {
                threaded: split(&whole, &self.compiler.0.figures.threads),
                nests,
                is_lifted,
                time: start.elapsed(),
            }
        };
        self.versions[caller as usize].get_or_init(|| with_large_stack(|| self.with_settings(true, make)))
    }

    /// The parts that are worth lifting of a C function whose whole an object cannot use.
    fn regions(&self) -> Vec<(Region, Scheduled)> {
        let options: &Options = self.compiler.options();
        let origin =
            self.optimized.entry().origin.as_deref().filter(|it| it.fits_pointers.is_none() && options.optimize);
        let scheduled = |(region, core): (Region, ir::Program)| {
            let kernel: Kernel = self.compiler.compile(&self.source.with_core(core)).ok()?;
            let entry: &ir::Function = kernel.optimized.entry();
            let it: Scheduled = kernel
                .with_settings(true, |settings| kernel.schedule.for_caller(entry, Caller::Pointers, settings, None));
            (it.is_lifted && it.loops.procedures.len() == 1).then_some((region, it))
        };
        origin
            .into_iter()
            .flat_map(|it| front::c::regions(it, &self.optimized.sites, options.math))
            .filter_map(scheduled)
            .collect()
    }

    /// What became of each outermost loop, in what `run` runs or in an object.
    pub(crate) fn nests(&self, caller: Caller) -> Vec<Nest> {
        self.version(caller).nests.clone()
    }

    pub(crate) fn sites(&self) -> &ir::Sites {
        &self.optimized.sites
    }

    /// The loops or the machine code of an object.
    pub(crate) fn emit_object(&self, form: Emit) -> Result<String> {
        let loops: &LoopProgram = &self.version(Caller::Pointers).threaded;
        with_large_stack(|| match form {
            Emit::Loops => Ok(report::object_loops(&self.optimized, loops)),
            Emit::Asm => Ok(x86::compile(loops, self.compiler.0.isa)?.listing()),
            _ => self.emit(form),
        })
    }

    fn code(&self) -> Result<&Code> {
        let encode = || {
            let start: Instant = Instant::now();
            with_large_stack(|| x86::compile(self.loops(), self.compiler.0.isa)).map(|code| (code, start.elapsed()))
        };
        self.code.get_or_init(encode).as_ref().map(|(code, _)| code).map_err(Error::clone)
    }

    fn interpreter(&self, loops: impl Fn() -> Arc<LoopProgram> + Sync) -> Result<Executable> {
        with_large_stack(|| Executable::interpreted(loops(), &|symbol| self.compiler.0.library.resolve(symbol)))
    }

    pub(crate) fn executable(&self) -> Result<&Executable> {
        let setup = &self.compiler.0;
        let load = || match setup.engine {
            Engine::Interp => self.interpreter(|| self.loops().clone()),
            Engine::Native if setup.isa.is_supported() => {
                Executable::native(self.code()?, &|symbol| setup.library.resolve(symbol))
            }
            Engine::Native => Err(Error::input("this CPU cannot run code for that instruction set")
                .help("try another `--isa`, or `--engine interp`")),
        };
        self.executable.get_or_init(load).as_ref().map_err(Error::clone)
    }

    /// Runs on arguments that fit the signature.
    pub(crate) fn run_bound(&self, args: Vec<Tensor>) -> Result<Results> {
        let setup = &self.compiler.0;
        if setup.engine == Engine::Interp && !setup.options.optimize && self.optimized.entry().origin.is_none() {
            return ir::interpret::run(&self.source.core, &args, u64::MAX).map(|outputs| self.named(outputs));
        }
        let (executable, _threads) = (self.executable()?, setup.library.enter());
        executable.run(&self.optimized, args).map(|(outputs, _)| self.named(outputs))
    }

    /// Runs the counting interpreter, for at most `budget` steps. No loop is split, so counts do not depend on threads.
    pub(crate) fn count_bound(&self, args: Vec<Tensor>, budget: u64) -> Result<(Results, Counts)> {
        let (entry, caller): (&ir::Function, Caller) = (self.optimized.entry(), Caller::Tensors);
        // Terms that copy no array are counted even where the statements run faster, since rules act on them.
        let lifts: bool =
            self.schedule.copies == Copies::Nowhere || entry.origin.is_none() || self.version(caller).is_lifted;
        let whole =
            || self.with_settings(false, |it| Arc::new(self.schedule.for_caller(entry, caller, it, Some(lifts)).loops));
        let (interpreter, _threads) = (self.interpreter(whole)?, self.compiler.0.library.enter());
        let (outputs, counts) = interpreter.with_budget(budget).run(&self.optimized, args)?;
        Ok((self.named(outputs), counts.unwrap_or_default()))
    }

    pub(crate) fn prepare_bound(&self, args: Vec<Tensor>) -> Result<Call<'_>> {
        let library: Option<&Library> = (!routines_in(&self.covers).is_empty()).then_some(&self.compiler.0.library);
        Ok(Call { kernel: self, prepared: self.executable()?.prepare(&self.optimized, args), library })
    }

    pub(crate) fn named(&self, outputs: Vec<Tensor>) -> Results {
        let entry: &ir::Function = self.optimized.entry();
        let results = entry.outputs.iter().take(entry.outputs.len() - usize::from(entry.prints()));
        Results {
            values: results.map(|output| output.name.clone()).zip(outputs).collect(),
            printed: if entry.prints() { ir::output::text() } else { String::new() },
        }
    }

    /// How the compilation went, as far as it has gone.
    pub(crate) fn report(&self) -> Report {
        let mut report: Report = self.report.clone();
        for version in self.versions.iter().filter_map(OnceLock::get).take(1) {
            report.stages.push(("nests", version.time));
            report.add_schedules(&version.nests);
        }
        report.stages.extend(self.code.get().and_then(|code| code.as_ref().ok()).map(|&(_, time)| ("encode", time)));
        report
    }
}

impl Call<'_> {
    /// Runs the kernel. An argument that it overwrites, such as a dag's memory, keeps its new values for the next run.
    #[inline]
    pub fn run(&mut self) -> Result<()> {
        let _threads = self.library.map(Library::enter);
        self.prepared.call()
    }

    /// Gives the arguments that the kernel overwrites these values again, and says whether there are any.
    pub(crate) fn restore(&mut self, args: &[Tensor]) -> bool {
        self.prepared.restore(args)
    }

    /// A copy of the last run's outputs.
    pub fn results(&self) -> Result<Results> {
        self.prepared.outputs().map(|outputs| self.kernel.named(outputs))
    }
}

impl Results {
    /// The output of this name.
    pub fn get(&self, name: &str) -> Option<&Tensor> {
        self.iter().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    /// Each output with its name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Tensor)> {
        self.values.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// The text that the program printed.
    pub fn printed(&self) -> &str {
        &self.printed
    }
}

impl std::ops::Index<&str> for Results {
    type Output = Tensor;

    fn index(&self, name: &str) -> &Tensor {
        self.get(name).unwrap_or_else(|| panic!("there is no output named `{name}`"))
    }
}
