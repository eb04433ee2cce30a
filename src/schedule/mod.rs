//! From covers to a loop program: code motion, buffers, range checks, the vector axis and threads.

mod algebra;
mod clean;
mod code;
mod emit;
mod fetch;
mod filter;
mod flatten;
mod innermost;
pub(crate) mod loops;
mod memory;
mod merge;
mod narrow;
mod overlap;
mod place;
mod plain;
mod propagate;
mod raise;
mod reuse;
pub(crate) mod search;
mod share;
mod strategy;
mod stream;
mod terms;
mod threads;
pub(crate) mod trace;
mod walk;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::cover::{Action, Cover, Estimates};
use crate::ir::plain::Region;
use crate::ir::{Function, Instance, Math, Op, Param, Tensor};
use crate::nest::Target;
use crate::source::Result;
use loops::{LoopProgram, Procedure, Var};
use place::Placement;
pub(crate) use plain::Caller;
pub(crate) use threads::{Threads, split};
use trace::Nest;

/// The loops for a program's terms.
pub(crate) struct Schedule {
    loops: Arc<LoopProgram>,
    pub copies: Copies,
}

/// Where a whole array that is no temporary may be copied, in order to change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Copies {
    Nowhere,
    /// Outside all loops, or after a test that seldom asks for it.
    Seldom,
    EachIteration,
}

/// The figures of the cost file for loops that pass over long arrays.
#[derive(Clone, Copy)]
pub(crate) struct Scanning {
    /// The fewest bytes that a nest fills, in all and in each row, if its stores are to go past the caches.
    pub stream_bytes: f64,
    pub stream_row_bytes: f64,
    /// The fewest bytes that a loop's rows span if they are to be fetched ahead, and the most from one to the next.
    pub fetch_bytes: f64,
    pub fetch_step_bytes: f64,
}

/// An array that a procedure is given. No two of them overlap, unless both are only read.
struct Argument {
    pointer: Var,
    /// A shape that no access leaves, if one is known.
    lengths: Option<Vec<Var>>,
}

/// How loops are to be scheduled.
pub(crate) struct Settings<'a> {
    /// Without it, statements run as they were written and the loops of terms as they were emitted.
    pub tunes: bool,
    pub target: &'a Target,
    pub schedules: &'a search::Rules,
    pub scanning: Scanning,
    /// Those of the entry's arguments.
    pub estimates: &'a Estimates,
    pub rules: algebra::Rules<'a>,
    /// The parts of the entry's origin that run as functions of their own, each of one procedure.
    pub regions: &'a [(Region, Scheduled)],
}

/// All that runs when the entry is called.
pub(crate) struct Scheduled {
    pub loops: LoopProgram,
    /// Those of the statements if it has an origin, and else those of the terms.
    pub nests: Vec<Nest>,
    /// Whether the lifted terms are part of it.
    pub is_lifted: bool,
}

impl Settings<'_> {
    fn target(&self, signed_wraps: bool) -> Target {
        Target { signed_wraps, ..self.target.clone() }
    }

    /// Marks the vector loops of a procedure in which different pointers lead to different memory, and gives the names
    /// of the marks that give lanes to a loop.
    fn tune(&self, procedure: &mut Procedure, arguments: &[Argument]) -> Vec<&'static str> {
        let mut passes: Vec<&'static str> = Vec::new();
        if self.target.vector_bytes > 0 {
            stream::mark(procedure, arguments, &self.scanning);
            fetch::mark(procedure, &self.scanning);
            passes.extend(filter::mark(procedure, self.target.vector_bytes).then_some("compress"));
            overlap::mark(procedure);
        }
        narrow::narrow(procedure);
        passes
    }
}

impl Schedule {
    /// Only a function that was lifted from C depends on its caller. `lifts` says whether its terms are to run where
    /// they may. Without that, prices do.
    pub fn for_caller(&self, entry: &Function, caller: Caller, settings: &Settings, lifts: Option<bool>) -> Scheduled {
        let of_terms: RefCell<Vec<Nest>> = RefCell::default();
        let tuned = |rivals: Option<&[Nest]>| {
            let mut loops: LoopProgram = LoopProgram::clone(&self.loops);
            for (position, procedure) in loops.procedures.iter_mut().enumerate() {
                if entry.origin.is_some() && caller == Caller::Pointers {
                    plain::trust(&mut procedure.body);
                    clean::clean(procedure);
                }
                if settings.tunes {
                    let params: &[Param] = if position == 0 { &entry.params } else { &[] };
                    let arguments: Vec<Argument> = arguments(params, procedure);
                    propagate::propagate(procedure, &arguments.iter().map(|it| it.pointer).collect::<Vec<Var>>());
                    if position == 0 && rivals.is_some_and(|it| !terms::may_beat(procedure, params, settings, it)) {
                        return None;
                    }
                    of_terms.borrow_mut().extend(terms::schedule(procedure, params, settings));
                    settings.tune(procedure, &arguments);
                }
            }
            Some(loops)
        };
        let Some(origin) = entry.origin.as_deref() else {
            let loops: LoopProgram = tuned(None).expect("terms without rivals are scheduled");
            return Scheduled { loops, nests: of_terms.take(), is_lifted: true };
        };
        let lifted: plain::Lifted =
            plain::Lifted { function: entry, loops: &self.loops, tuned: &tuned, copies: self.copies, lifts };
        let mut scheduled: Scheduled = plain::dispatch(&lifted, origin, caller, settings);
        scheduled.nests.iter_mut().filter(|_| scheduled.is_lifted).for_each(|nest| nest.take_rules(&of_terms.borrow()));
        scheduled
    }
}

/// The arrays among the parameters of a procedure.
fn arguments(params: &[Param], procedure: &Procedure) -> Vec<Argument> {
    let (mut rest, mut arguments): (&[Var], Vec<Argument>) = (&procedure.params, Vec::new());
    for param in params {
        let words: &[Var] = rest.split_off(..1 + param.dims.len()).expect("each parameter has its words");
        arguments.extend((words.len() > 1).then(|| Argument { pointer: words[0], lengths: Some(words[1..].to_vec()) }));
    }
    arguments
}

/// The loops that stand in for a routine's C function.
pub(crate) struct Meaning {
    pub instance: &'static Instance,
    pub cover: Cover,
}

/// What holds for a whole program.
struct Setting<'a> {
    math: Math,
    vector_bytes: usize,
    merges: bool,
    offers: &'a dyn Fn(&str) -> bool,
    meanings: Vec<(&'static Instance, Unit<'a>)>,
    tables: Vec<Arc<Tensor>>,
    /// The table that holds each format's bytes.
    formats: FxHashMap<&'static str, u32>,
    copies: Cell<Copies>,
    /// How many functions there are, and the procedures that come after theirs.
    functions: usize,
    outlined: RefCell<Vec<Procedure>>,
}

/// The covers of a program.
pub(crate) struct Chosen<'a> {
    pub functions: &'a [Function],
    pub covers: &'a [Cover],
    /// That of the entry's precondition.
    pub precondition: Option<&'a Cover>,
    pub meanings: &'a [Meaning],
    /// Whether sibling loops may be merged.
    pub merges: bool,
}

/// A cover, where its steps go, and the position of its function's first table among the program's.
struct Unit<'a> {
    cover: &'a Cover,
    placement: Placement,
    first_table: u32,
}

/// Schedules each function by its cover. `offers` says which C functions can be called.
pub(crate) fn schedule<'a>(
    chosen: &Chosen<'a>,
    math: Math,
    vector_bytes: usize,
    offers: &dyn Fn(&str) -> bool,
) -> Result<Schedule> {
    let mut tables: Vec<Arc<Tensor>> = Vec::new();
    let mut unit = |function: &Function, cover: &'a Cover| -> Result<Unit<'a>> {
        let first_table: u32 = tables.len() as u32;
        tables.extend(function.tables.iter().cloned());
        Ok(Unit { cover, placement: place::place(cover, math)?, first_table })
    };
    let units: Vec<Unit> = chosen
        .functions
        .iter()
        .zip(chosen.covers)
        .map(|(function, cover)| unit(function, cover))
        .collect::<Result<_>>()?;
    let precondition = chosen.functions[0].precondition.as_deref().zip(chosen.precondition);
    let mut precondition: Option<Unit> = precondition.map(|(function, cover)| unit(function, cover)).transpose()?;
    let meanings =
        chosen.meanings.iter().map(|meaning| Ok((meaning.instance, unit(&meaning.instance.meaning, &meaning.cover)?)));
    let meanings: Vec<(&Instance, Unit)> = meanings.collect::<Result<_>>()?;
    let mut formats: FxHashMap<&str, u32> = FxHashMap::default();
    for step in chosen.covers.iter().flat_map(|cover| &cover.steps) {
        if let Action::Op(Op::Print(format)) = step.action
            && !formats.contains_key(format)
        {
            formats.insert(format, tables.len() as u32);
            tables.push(Arc::new(Tensor::new(&[format.len()], format.as_bytes())?));
        }
    }
    let setting: Setting = Setting {
        math,
        vector_bytes,
        merges: chosen.merges,
        offers,
        meanings,
        tables,
        formats,
        copies: Cell::new(Copies::Nowhere),
        functions: chosen.functions.len(),
        outlined: RefCell::default(),
    };
    let emit =
        |(function, unit): (&Function, &Unit)| emit::procedure(function, precondition.take().as_ref(), unit, &setting);
    let mut procedures: Vec<Procedure> = chosen.functions.iter().zip(&units).map(emit).collect();
    procedures.extend(setting.outlined.take());
    procedures.iter_mut().for_each(clean::clean);
    let loops: LoopProgram = LoopProgram { procedures, tables: setting.tables, math };
    Ok(Schedule { loops: Arc::new(loops), copies: setting.copies.get() })
}
